"""Solvers that share nothing with the package's: trees of exact histories, and policy iteration on a grid."""

import bisect

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from support.protocol import NudgedWorld, world_of


class LotteryWorld:
    """An agent that has a chance of each action on each interval of its private belief, as a planner does."""

    def __init__(self, problem):
        self.problem, self.points, self.chances = problem, problem.agent.switch_points, np.array(problem.agent.chances)

    def outcomes(self, belief, bin):
        problem, found = self.problem, {}
        predicted = belief + (1 - belief) * problem.change_rate
        prior = np.array([[1 - predicted], [predicted]])
        if problem.signal_matrix is None:
            shift, edges = abs(problem.signal_shift), scipy.special.logit([0, *self.points, 1])
            means = scipy.special.logit(min(predicted, 1 - 1e-16)) + np.array([[-0.5], [0.5]]) * shift**2
            joint = prior * np.diff(scipy.special.ndtr((edges - means) / shift)) @ self.chances
        else:
            joint = prior * problem.signal_matrix
            joint = joint @ self.chances[[bisect.bisect_right(self.points, each) for each in joint[1] / joint.sum(0)]]
        for before, after in joint.T.tolist():
            if chance := before + after:
                found[after / chance, 0] = found.get((after / chance, 0), 0.0) + chance
        return found


def tree_bracket(problem, stops=None, depth=150, breadth=25, world=None):
    """Bounds on the optimal cost, or on that of `stops(belief, bin)`, from the likeliest histories.

    A history that is left out costs between 0 and an alarm; under a given policy, up to 1,000 delays more.
    """
    world, alarm, delay = world or world_of(problem), problem.false_alarm_cost, problem.delay_cost
    start = problem.initial_belief, problem.initial_bin
    must_stop = stops or (lambda belief, bin: delay * belief >= alarm * (1 - belief))
    layer, layers = {start: 1.0}, []
    for _ in range(depth):
        going = [node for node in layer if layer[node] > 1e-13 and not must_stop(*node)]
        layers.append({node: world.outcomes(*node) for node in sorted(going, key=layer.get)[-breadth:]})
        masses, layer = layer, {}
        for node, outcomes in layers[-1].items():
            for child, chance in outcomes.items():
                layer[child] = layer.get(child, 0.0) + masses[node] * chance

    def leaf(belief, bin):
        stopping = alarm * (1 - belief)
        return (stopping, stopping) if must_stop(belief, bin) else (0.0, alarm + 1000 * delay if stops else stopping)

    known = {}
    for expanded in reversed(layers):
        later, known = known, {}
        for node, outcomes in expanded.items():
            ahead = [(chance, later.get(child) or leaf(*child)) for child, chance in outcomes.items()]
            costs = [delay * node[0] + sum(chance * pair[side] for chance, pair in ahead) for side in (0, 1)]
            known[node] = tuple(costs if stops else (min(cost, alarm * (1 - node[0])) for cost in costs))
    return known.get(start) or leaf(*start)


def grid_cost(problem, points, world=None):
    """The optimal cost on a grid that is uniform in the log-odds."""
    world, bins = world or world_of(problem), problem.bins
    highest = max(8, np.log1p(problem.false_alarm_cost / problem.delay_cost))
    inner = 1 / (1 + np.exp(-np.linspace(np.log(problem.change_rate) - 5, highest, points)))
    grid = np.union1d(inner, [0, problem.initial_belief, 1])
    steps = [
        (bin * len(grid) + index, new_bin, new_belief, chance)
        for bin in range(bins)
        for index, belief in enumerate(grid.tolist())
        for (new_belief, new_bin), chance in world.outcomes(belief, bin).items()
    ]
    rows, new_bins, new_beliefs, chances = map(np.array, zip(*steps, strict=True))
    left = np.minimum(np.searchsorted(grid, new_beliefs, "right") - 1, len(grid) - 2)
    upper, columns = (new_beliefs - grid[left]) / np.diff(grid)[left], new_bins * len(grid) + left
    entries = np.r_[chances * (1 - upper), chances * upper], (np.r_[rows, rows], np.r_[columns, columns + 1])
    matrix = scipy.sparse.csr_array(entries, shape=(bins * len(grid),) * 2)
    beliefs = np.tile(grid, bins)
    running, stopping = problem.delay_cost * beliefs, problem.false_alarm_cost * (1 - beliefs)
    going = running < stopping
    for _ in range(2000):
        system = scipy.sparse.identity(len(beliefs)) - scipy.sparse.diags(1.0 * going) @ matrix
        values = scipy.sparse.linalg.spsolve(system.tocsc(), np.where(going, running, stopping))
        better = running + matrix @ values < stopping - 1e-11
        if (better == going).all():
            return values[problem.initial_bin * len(grid) + np.searchsorted(grid, problem.initial_belief)]
        for _ in range(300):  # These carry a change of plan along a herd.
            values = np.minimum(running + matrix @ values, stopping)
        going = running + matrix @ values < stopping - 1e-11
    raise AssertionError("policy iteration did not settle")


def nudged_bracket(problem, trials=60):
    """Bounds on the optimal cost with nudges, from a tree of exact histories that grows where its bounds differ most.

    Each trial follows the action with the least lower bound down to a new history, and backs both bounds up again.
    """
    world, alarm, delay = NudgedWorld(problem), problem.false_alarm_cost, problem.delay_cost
    start, children, known = (problem.initial_belief, problem.initial_bin), {}, {}

    def bracket(node):
        stopping = alarm * (1 - node[0])
        return known.get(node) or (min(stopping, delay * node[0]), stopping)

    def cost(node, action, side):
        ahead = sum(chance * bracket(child)[side] for child, chance in children[node][action].items())
        return delay * node[0] + world.prices[action] + ahead

    def doubt(node):
        return bracket(node)[1] - bracket(node)[0]

    for _ in range(trials):
        path, node, reach = [], start, 1.0
        while reach * doubt(node) > 1e-3 * doubt(start) and len(path) < 60:
            path.append(node)
            if node not in children:
                children[node] = {action: world.worlds[action].outcomes(*node) for action in world.prices}
            outcomes = children[node][min(children[node], key=lambda action: cost(path[-1], action, 0))]
            node = max(outcomes, key=lambda child: outcomes[child] * doubt(child))
            reach *= outcomes[node]
        for node in reversed(path):
            going = [min(cost(node, action, side) for action in children[node]) for side in (0, 1)]
            known[node] = tuple(min(each, alarm * (1 - node[0])) for each in going)
    return bracket(start)
