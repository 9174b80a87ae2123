"""Protocol 1 in plain Python, from the paper's formulas. It reads a problem's fields and shares no code with it."""

import functools
import itertools
import math
from statistics import NormalDist

cdf = NormalDist().cdf
ROUNDING = 1e-14
"""A belief this close to a switch point is on it, and so has reached it."""


def investor_takes_risk(agent, belief):
    best = agent.alpha / (2 * (1 + agent.alpha) * belief) if belief else math.inf
    stake, wealth = min(best, agent.wealth), agent.wealth
    later = sum(final - belief * final**2 for final in (wealth + stake, wealth - stake)) / 2
    safe = wealth + agent.interest
    return agent.alpha * (agent.u_A + stake - belief * stake**2) + later > agent.g + safe - belief * safe**2


def deposit_utility(beta, deposit, eta, chances):
    known = good_and_new = reward = 0.0
    for bin, chance in enumerate(chances):
        low, high = bin / len(chances), (bin + 1) / len(chances)
        cut = min(max((2 + deposit) / (3 * eta), low), high) if eta else high
        stays = (cut - low) / (high - low)
        known += chance * stays
        good_and_new += chance * (1 - stays) * (cut + high) / 2
        reward += chance * (4 * stays + (1 - stays) * (6 * eta * (cut + high) / 2 - 2 * deposit))
    return beta * max(4 * known, 6 * good_and_new) + reward


def day_of_the_chore(agent, belief):
    """From the last day back, each self weighs acting now against the wait that it expects."""

    def cost(wait):
        lost, bias = belief * agent.loss, agent.present_bias
        return bias * agent.effort + lost * (1 + bias * (wait - 1)) + agent.beta * lost * wait**agent.dread_power

    day = agent.days - 1
    for today in reversed(range(agent.days - 1)):
        waits = range(1, agent.days - today) if agent.naive else [day - today]
        if agent.effort <= min(map(cost, waits)) * (1 + ROUNDING):
            day = today
    return day


class World:
    def __init__(self, problem):
        self.problem, self.agent = problem, problem.agent
        self.moves = problem.bin_matrices or [[[1.0]], [[1.0]]]

    def first_action(self, belief, bin):
        agent = self.agent
        if agent.kind == "reward_matrix":
            rewards = [(1 - belief) * one + belief * two for one, two in zip(*agent.reward_matrix, strict=True)]
            return rewards.index(max(rewards))
        if agent.kind == "threshold":
            return agent.actions[sum(belief >= point * (1 - ROUNDING) for point in agent.switch_points)]
        if agent.kind == "deadline":
            return day_of_the_chore(agent, belief)
        if agent.kind == "investor":
            return int(investor_takes_risk(agent, belief))
        before, after = self.moves[0][bin], self.moves[1][bin]
        chances = [(1 - belief) * one + belief * two for one, two in zip(before, after, strict=True)]
        paying, not_paying = (deposit_utility(agent.beta, deposit, 1 - belief, chances) for deposit in (1, 0))
        return int(agent.beta > 0 and paying >= not_paying - 1e-12)

    def actions(self, predicted, bin, physical, signal):
        """What the agent does in public on a finite signal."""
        if self.agent.kind == "signal":
            return (signal,)
        before, after = (row[signal] for row in self.problem.signal_matrix)
        chance = predicted * after + (1 - predicted) * before
        belief = predicted * after / chance if chance else 1.0
        first = self.first_action(belief, bin)
        return (first, int(3 * (1 - belief) * physical > 2 + first)) if self.agent.kind == "deposit" else (first,)

    @functools.cached_property
    def intervals(self):
        """For Gaussian signals: each interval of the private log-odds, and its action."""
        grid, edges, actions = [step / 50 for step in range(-1000, 1001)], [-math.inf], []

        def act(log_odds):
            return self.first_action(1 / (1 + math.exp(-log_odds)), 0)

        for low, high in itertools.pairwise(grid):
            if act(low) != act(high):
                actions.append(act(low))
                for _ in range(50):
                    low, high = (
                        ((low + high) / 2, high) if act((low + high) / 2) == actions[-1] else (low, (low + high) / 2)
                    )
                edges.append(high)
        return list(zip(edges, [*edges[1:], math.inf], [*actions, act(20)], strict=True))

    def likelihoods(self, predicted, bin, new_bin, physical, actions):
        if self.problem.signal_matrix is None:
            shift, prior = abs(self.problem.signal_shift), math.log(predicted / (1 - predicted))
            return [
                sum(
                    cdf((high - mean) / shift) - cdf((low - mean) / shift)
                    for low, high, action in self.intervals
                    if (action,) == actions
                )
                for mean in (prior - shift**2 / 2, prior + shift**2 / 2)
            ]
        matrix = self.problem.signal_matrix
        alike = [
            signal for signal in range(len(matrix[0])) if self.actions(predicted, bin, physical, signal) == actions
        ]
        return [self.moves[state][bin][new_bin] * sum(matrix[state][signal] for signal in alike) for state in (0, 1)]

    def predict(self, belief):
        return belief + (1 - belief) * self.problem.change_rate

    def update(self, belief, bin, new_bin, physical, actions):
        predicted = self.predict(belief)
        if predicted >= 1:
            return 1.0
        before, after = self.likelihoods(predicted, bin, new_bin, physical, actions)
        return predicted * after / (predicted * after + (1 - predicted) * before)

    def read(self, observation):
        """The new bin, the physical state and the actions in a Memory observation."""
        values = observation.tolist()
        if self.agent.kind != "deposit":
            return 0, 0.0, (values.index(1),)
        return (values[5:] or [1]).index(1), values[4], (values[:2].index(1), values[2:4].index(1))

    def act(self, predicted, bin, physical, state, random):
        problem = self.problem
        if problem.signal_matrix is None:
            signal = random.gauss(problem.signal_shift * state, 1)
            before, after = (math.exp(-((signal - mean) ** 2) / 2) for mean in (0, problem.signal_shift))
            return (self.first_action(predicted * after / (predicted * after + (1 - predicted) * before), bin),)
        row = problem.signal_matrix[state]
        return self.actions(predicted, bin, physical, random.choices(range(len(row)), row)[0])

    def step(self, belief, bin, state, random):
        """One agent acts in the hidden `state`. Return the new belief and bin."""
        bins = len(self.moves[0])
        new_bin = random.choices(range(bins), self.moves[state][bin])[0]
        physical = (new_bin + random.random()) / bins
        actions = self.act(self.predict(belief), bin, physical, state, random)
        return self.update(belief, bin, new_bin, physical, actions), new_bin

    def episode(self, stops, random):
        """Play until `stops(belief, bin)`. Return the realized cost, the last belief and the hidden state."""
        problem = self.problem
        belief, bin, cost = problem.initial_belief, problem.initial_bin, 0.0
        state = int(random.random() < belief)
        while not stops(belief, bin):
            cost += problem.delay_cost * state
            state = int(state or random.random() < problem.change_rate)
            belief, bin = self.step(belief, bin, state, random)
        return cost + problem.false_alarm_cost * (1 - state), belief, state

    def outcomes(self, belief, bin):
        """The chance of each next belief and bin."""
        predicted, bins, found = self.predict(belief), len(self.moves[0]), {}
        matrix = self.problem.signal_matrix
        if matrix is None:
            events = [
                (0, 1.0, self.likelihoods(min(predicted, 1 - 1e-16), 0, 0, 0, (action,)))
                for action in {each[2] for each in self.intervals}
            ]
        else:
            events, cuts = [], set()
            if self.agent.kind == "deposit":
                etas = [
                    (1 - predicted) * one / ((1 - predicted) * one + predicted * two)
                    for one, two in zip(*matrix, strict=True)
                    if one * (1 - predicted)
                ]
                cuts = {2 / (3 * eta) for eta in etas}
            for new_bin in range(bins):
                low, high = new_bin / bins, (new_bin + 1) / bins
                edges = [low, *sorted(cut for cut in cuts if low < cut < high), high]
                for start, end in itertools.pairwise(edges):
                    if new_bin == 0 or cuts:
                        taken = [
                            self.actions(predicted, bin, (start + end) / 2, signal) for signal in range(len(matrix[0]))
                        ]
                        sums = [
                            [
                                sum(chance for chance, each in zip(row, taken, strict=True) if each == actions)
                                for row in matrix
                            ]
                            for actions in set(taken)
                        ]
                    events += [
                        (
                            new_bin,
                            (end - start) * bins,
                            [self.moves[state][bin][new_bin] * pair[state] for state in (0, 1)],
                        )
                        for pair in sums
                    ]
        for new_bin, share, (before, after) in events:
            if chance := (1 - predicted) * before + predicted * after:
                key = predicted * after / chance, new_bin
                found[key] = found.get(key, 0.0) + share * chance
        return found


class MixedWorld(World):
    """A population, with one bin. Each member is asked in a world of its own."""

    def __init__(self, problem):
        super().__init__(problem)
        self.worlds = [World(problem.replace(agent=member)) for member in self.agent.members]
        self.staged = self.agent.members[0].kind == "deposit"
        self.outcomes_of_a_lapse = list(itertools.product((0, 1), repeat=1 + self.staged))

    def likelihoods(self, predicted, bin, new_bin, physical, actions):
        each = [world.likelihoods(min(predicted, 1 - 1e-16), 0, 0, physical, actions) for world in self.worlds]
        lapse, shares = self.agent.lapse, self.agent.shares
        return [
            lapse / len(self.outcomes_of_a_lapse)
            + (1 - lapse) * sum(share * pair[state] for share, pair in zip(shares, each, strict=True))
            for state in (0, 1)
        ]

    def act(self, predicted, bin, physical, state, random):
        if random.random() < self.agent.lapse:
            return random.choice(self.outcomes_of_a_lapse)
        return random.choices(self.worlds, self.agent.shares)[0].act(predicted, bin, physical, state, random)

    def outcomes(self, belief, bin):
        predicted, found, edges = self.predict(belief), {}, {0, 1}
        for one, two in zip(*self.problem.signal_matrix, strict=True) if self.staged and predicted < 1 else ():
            edges.add(min(2 * ((1 - predicted) * one + predicted * two) / (3 * (1 - predicted) * one), 1))
        for (low, high), actions in itertools.product(itertools.pairwise(sorted(edges)), self.outcomes_of_a_lapse):
            before, after = self.likelihoods(predicted, 0, 0, (low + high) / 2, actions)
            if chance := (1 - predicted) * before + predicted * after:
                key = predicted * after / chance, 0
                found[key] = found.get(key, 0.0) + (high - low) * chance
        return found


def world_of(problem):
    return (MixedWorld if problem.agent.kind == "population" else World)(problem)


class NudgedWorld:
    """A problem with nudges: one world for each way to continue, by the detector's action."""

    def __init__(self, problem):
        self.problem = problem
        self.worlds, self.prices = {0: world_of(problem.replace(nudges=[]))}, {0: 0.0}
        for action, nudge in enumerate(problem.nudges, 2):
            self.worlds[action] = world_of(problem.replace(agent=nudge.agent, nudges=[]))
            self.prices[action] = nudge.cost

    def outcomes(self, belief, action):
        """The chance of each next belief."""
        return {after: chance for (after, _), chance in self.worlds[action].outcomes(belief, 0).items()}

    def episode(self, decide, random, by_bin=False):
        """Play until `decide(belief)` is 1, or `decide(belief, bin)` with `by_bin`.

        Return the realized cost, and the part of it that went on nudges.
        """
        problem, belief, cost, paid = self.problem, self.problem.initial_belief, 0.0, 0.0
        state, bin = int(random.random() < belief), problem.initial_bin
        while (action := decide(belief, bin) if by_bin else decide(belief)) != 1:
            cost, paid = cost + problem.delay_cost * state, paid + self.prices[action]
            state = int(state or random.random() < problem.change_rate)
            belief, bin = self.worlds[action].step(belief, bin, state, random)
        return cost + paid + problem.false_alarm_cost * (1 - state), paid
