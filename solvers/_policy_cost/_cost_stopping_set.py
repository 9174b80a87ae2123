"""The cost of a policy that is given by regions of the belief, without sampling.

It is the solver's equation with one action allowed on each cell, so the same search and certificate serve.

Regret is the mean sum, over an episode, of what each action costs above the optimal value. Stops give the early regret.
Continuing in a wrong way where the optimum continues gives the nudge regret. The rest is late.
"""

import math
from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._nudge import STOP, way_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._certificate import _quadrature
from anticq_gym.solvers._pieces._bellman import Bellman, Prices, stopping_cost
from anticq_gym.solvers._pieces._cells import EPSILON, Cells, split, split_every_bin
from anticq_gym.solvers._policy import Regions, stopping_from, stopping_set_of
from anticq_gym.solvers._policy_cost._cost_to_step_limit import LONG_LIMIT, MAX_STEPS, PolicyCost, Walk, cost_to_limit
from anticq_gym.solvers._search._first_cells import first_cells
from anticq_gym.solvers._search._goal import HARMFUL, Goal, is_rare
from anticq_gym.solvers._search._iteration import policy_cost
from anticq_gym.solvers._search._rounds import MAX_PIECES, Search
from anticq_gym.solvers._solution import Solution
from anticq_gym.tasks._table import STEP_LIMIT

NO_REGRET = 1e-7
"""A regret under this share of the cost is not worth splitting."""
PART_SHARE, RARE_PART_SHARE, RARE_PART_PIECES = 1e-4, 1e-2, 20_000
"""The share of the cost to which its parts are bounded, and the same with its limit on pieces for a rare change. They
trade the wait against `delay_error` and `false_alarm_error`."""
PART_LOOSENESS = 10
"""Nor are the parts bounded more tightly than this multiple of the whole cost's error."""
CHEAP_ALARM = 1e-2
"""Under this many delay costs, false alarms hardly show in the cost, and are counted at a price of their own."""
SWAMPED = 1e-3
"""A delay that makes less than this share of the cost would be lost in the errors of the other parts."""
SHARP = 1e-3
"""A part that its bounds give to this share is taken from their middle. Otherwise the direct estimate is better."""
RATE_ACCURACY = 1e-6
"""That direct estimate is solved to this accuracy at least."""
LIMIT_MATTERS = 0.1
"""If the step limit may add this share of the acceptable error, the episode is followed up to it straight away."""
TINY_CHANCE = 1e-3
"""A bound on the chance of reaching the step limit may stand for that chance if it is no larger."""
MOST_INTERVALS_FOR_QUADRATURE = 20
"""Each interval takes a panel of nodes, so a policy with more goes to the cells."""
WINDOWS = 3, 10, 100
"""In mean delays. Each gives a bound on the chance of lasting long, and the best is kept."""


def score_policy(solution: Solution, regions: Sequence[Regions], step_limit: int, goal: Goal) -> PolicyCost:
    """As `cost_and_parts`, and also how much of the regret is from stopping early and from wrong nudges."""
    score = cost_and_parts(solution.problem, regions, step_limit, goal)
    if score.cost - solution.cost <= NO_REGRET * score.cost:
        return score._replace(early_regret=0.0, nudge_regret=0.0)
    early, nudge = split_regret(solution, regions, step_limit, score)
    return score._replace(early_regret=early, nudge_regret=nudge)


def cost_and_parts(problem: Problem, regions: Sequence[Regions], step_limit: int, goal: Goal) -> PolicyCost:
    """The cost of a policy with these regions in each bin, and its delay and false-alarm rate with bounds of their own.

    Cost is linear in the prices. So the cost without a price on false alarms or nudges is that of the delay, and the
    difference that a price on false alarms makes gives their rate.
    """
    whole = cost_of_policy(problem, regions, step_limit, goal)
    if not math.isnan(whole.delay_error):
        return whole
    own, free, rare = Prices.of(problem), (0.0,) * len(problem._ways), is_rare(problem)
    share, pieces = (RARE_PART_SHARE, RARE_PART_PIECES) if rare else (PART_SHARE, MAX_PIECES)
    rough = Goal(max(share * max(whole.cost, share * own.delay), PART_LOOSENESS * whole.error))

    def cost_at(false_alarm: float, ways: tuple[float, ...], goal: Goal = rough) -> PolicyCost:
        return cost_of_policy(problem, regions, step_limit, goal, Prices(own.delay, false_alarm, ways), pieces)

    no_alarms = cost_at(0.0, own.ways)
    price = own.false_alarm if own.false_alarm > CHEAP_ALARM * own.delay else own.delay
    with_alarms = whole if price == own.false_alarm else cost_at(price, own.ways)
    rate, rate_error = _within(
        with_alarms.false_alarm_rate,
        (with_alarms.cost - no_alarms.cost) / price,
        (with_alarms.error + no_alarms.error) / price,
        most=1.0,
    )
    pays = any(own.ways[way_of(action)] for in_bin in regions for _, _, action in in_bin)
    delay_only, nudge_cost = cost_at(0.0, free) if pays else no_alarms, 0.0
    if pays:
        spread = no_alarms.error + delay_only.error
        nudge_cost, _ = _within(whole.nudge_cost, no_alarms.cost - delay_only.cost, spread, most=whole.cost)
    # The delay is what is left, so that the parts add up to the cost, unless the other parts swamp it.
    for_delay = max(whole.cost - own.false_alarm * rate - nudge_cost, 0.0)
    if delay_only.cost < SWAMPED * whole.cost:
        of_its_own = Goal(share * max(delay_only.cost, own.delay))
        delay_only = cost_at(0.0, free, of_its_own) if delay_only.error > of_its_own.aim else delay_only
        for_delay = delay_only.cost
    off = delay_only.error + abs(for_delay - delay_only.cost)
    if not pays:
        left = whole.cost - own.false_alarm * rate
        off = min(off, whole.error + own.false_alarm * rate_error + abs(for_delay - left))
    return whole._replace(
        delay=for_delay / own.delay,
        false_alarm_rate=rate,
        nudge_cost=nudge_cost,
        delay_error=off / own.delay,
        false_alarm_error=rate_error,
    )


def _within(estimate: float, middle: float, spread: float, most: float) -> tuple[float, float]:
    """The best value for a part from 0 to `most` that lies within `spread` of `middle`, and a bound on its error."""
    low, high = max(middle - spread, 0.0), min(middle + spread, most)
    value = min(max(middle if spread <= SHARP * middle else estimate, low), most, max(high, 0.0))
    return value, max(high - value, value - low, 0.0)


def cost_of_policy(
    problem: Problem,
    regions: Sequence[Regions],
    step_limit: int,
    goal: Goal,
    prices: Prices | None = None,
    pieces: int = MAX_PIECES,
) -> PolicyCost:
    """The cost with a bound, and its parts without. An episode that reaches the step limit stops there.

    Where the limit provably does not matter it is ignored, which is far quicker than stepping up to it.
    """
    only_a_part, prices, rate = prices is not None, prices or Prices.of(problem), problem.change_rate
    surely_ends = all(in_bin[-1][2] == STOP for in_bin in regions)
    typical_cost = prices.delay + min(prices.false_alarm, prices.delay / rate) / 2
    limit_matters = prices.false_alarm * (1 - rate) ** step_limit > LIMIT_MATTERS * goal.acceptable(typical_cost)
    if not surely_ends or (limit_matters and step_limit <= LONG_LIMIT):
        return cost_to_limit(Bellman(problem, first_cells(problem), regions, prices), step_limit, goal)
    quick, owed_to_limit = _without_limit(problem, regions, prices, step_limit, goal, pieces)
    enough = goal.width(quick.cost, 0)
    if not goal.fixed and step_limit > STEP_LIMIT:  # Stepping so far is slow, and is not worth it for a harmless error.
        enough = max(enough, HARMFUL * quick.cost / 2)
    seldom_truncated = quick.truncation_rate <= TINY_CHANCE or only_a_part or step_limit > LONG_LIMIT
    if seldom_truncated and (quick.error <= enough or 2 * owed_to_limit < quick.error):
        return quick
    stepped = cost_to_limit(Bellman(problem, first_cells(problem), regions, prices), step_limit, goal)
    return min(stepped, quick, key=lambda score: score.error)._replace(truncation_rate=stepped.truncation_rate)


def _without_limit(
    problem: Problem, regions: Sequence[Regions], prices: Prices, step_limit: int, goal: Goal, pieces: int
) -> tuple[PolicyCost, float]:
    """Also return the part of the error that is owed to ignoring the limit."""
    if (rule := quadrature_rule(problem, regions)) is not None:
        (delay, rate, delay_error, rate_error), longest = rule.at_start(problem), rule.longest_delay()
        truncated = _outlasts(step_limit, problem.change_rate, longest)
        delay_error, rate_error = delay_error + truncated * longest, rate_error + truncated
        cost = prices.delay * delay + prices.false_alarm * rate
        error = prices.delay * delay_error + prices.false_alarm * rate_error
        owed = truncated * (prices.delay * longest + prices.false_alarm)
        return PolicyCost(cost, delay, rate, truncated, error, delay_error, rate_error), owed
    found = Search(Bellman(problem, first_cells(problem), regions, prices), goal, pieces).certified()
    cost, (lower, upper, ceiling) = found.cost, found.bounds
    if math.isinf(upper):
        return PolicyCost(cost, math.nan, math.nan, 1.0, math.inf), math.inf
    truncated = _outlasts(step_limit, problem.change_rate, ceiling / prices.delay)
    owed = truncated * max(ceiling, prices.false_alarm)
    error, free = max(cost - lower, upper - cost) + owed, (0.0,) * len(prices.ways)
    accuracy = min(error / (prices.false_alarm or prices.delay), RATE_ACCURACY)
    rate = policy_cost(found.bellman.at(Prices(0.0, 1.0, free)), accuracy)
    nudge_cost = policy_cost(found.bellman.at(Prices(0.0, 0.0, prices.ways)), error) if any(prices.ways) else 0.0
    delay = (cost - prices.false_alarm * rate - nudge_cost) / prices.delay
    score = PolicyCost(cost, delay, rate, truncated, error, error_above=upper - cost + owed, nudge_cost=nudge_cost)
    return score._replace(cells=found.bellman.cells), owed


def quadrature_rule(problem: Problem, regions: Sequence[Regions]) -> _quadrature.Rule | None:
    """The policy as a rule for quadrature, if it is one."""
    stops = stopping_set_of(regions[0])
    if len(stops) < MOST_INTERVALS_FOR_QUADRATURE and _quadrature.applies(problem, stops[-1][0]):
        return _quadrature.rule_of(problem, stops)
    return None


def _outlasts(steps: int, rate: float, delay: float) -> float:
    """A bound on the chance of lasting `steps`, if from any state the mean delay still to come is at most `delay`."""
    # The mean time is then at most this, E[T^k] <= k! mean^k (Khasminskii's lemma), and Chernoff's bound applies.
    mean = 1 + 1 / rate + delay
    bounds = [steps / mean * math.exp(1 - steps / mean) if steps > mean else 1.0]
    # Over the next w steps an episode runs for at most w × the chance of no change, plus its delay. So the chance
    # s(t) of lasting t obeys s(t + w) <= (1 - rate)^t + s(t) delay / w.
    for window in (math.ceil(factor * (delay + 1)) for factor in WINDOWS):
        decay, carried = (1 - rate) ** window, delay / window
        if decay > carried:
            bounds.append(carried ** (steps // window) + decay ** (steps // window) / (decay - carried))
    return min(bounds)


CELLS, PUBLIC_GAUSSIAN_CELLS, CELL_STEPS = 3000, 200, 1e8
"""How many cells are added to those of the policy's cost; fewer where each links to all; and the most that their
number times the steps may be. They trade the wait against the accuracy of the split."""
ODDS_MARGIN = 100
"""The even grid reaches this factor below the change rate, and above the odds at which the optimum surely stops."""
ACCURACY = 1e-7
"""The share of the cost, and of the episodes, that the split may leave out."""


def split_regret(
    solution: Solution, regions: Sequence[Regions], step_limit: int, score: PolicyCost
) -> tuple[float, float]:
    """About how much regret comes from stopping early, and how much from wrong nudges. `score` is the policy's."""
    problem, accuracy = solution.problem, ACCURACY * score.cost
    # Reaching the limit is early only by the false alarms that it makes.
    at_limit = problem.false_alarm_cost * min(score.truncation_rate, (1 - problem.change_rate) ** step_limit)
    endless = step_limit > LONG_LIMIT and at_limit <= max(accuracy, score.error)
    steps = min(step_limit, MAX_STEPS)
    if endless:  # No regret of these two kinds is left to come once a false alarm is this unlikely.
        sure = 1 - max(accuracy / max(problem.false_alarm_cost, 2 * accuracy), EPSILON)
        regions = [stopping_from(sure, in_bin) for in_bin in regions]
    added = PUBLIC_GAUSSIAN_CELLS if problem._reveals_signal and problem.signal_shift else CELLS
    cells = _cells_for(solution, score, added if endless else int(min(added, CELL_STEPS / steps)))
    bellman = Bellman(problem, cells, regions, Prices(0.0, 0.0, (0.0,) * len(problem._ways)))
    beliefs, bins = bellman.beliefs, bellman.cells.bin[:, None]
    early = stopping_cost(problem.false_alarm_cost, beliefs) - solution.value(beliefs, bins)
    wrong_way = _wrong_way(solution, bellman) if problem.nudges else np.zeros_like(early)
    if not endless:
        flow = Walk(bellman).forward(steps, ACCURACY)
        return float(np.vdot(flow.stops, early)), float(np.vdot(flow.visits, wrong_way))
    for_stops, for_steps = bellman.at(bellman.prices), bellman.at(bellman.prices)
    for_stops.stopping += early
    for_steps.running += wrong_way
    return policy_cost(for_stops, accuracy), policy_cost(for_steps, accuracy) if problem.nudges else 0.0


def _cells_for(solution: Solution, score: PolicyCost, added: int) -> Cells:
    """Cells on which episodes go where they really do, and on which the optimal value is about linear.

    The cells of the policy's cost have the jumps that its regions make, and the optimum's have the shape of its value.
    But each are wide where their own value is linear, and a belief in a wide cell is smeared over it. So half of the
    added cells are an even grid in the log-odds.
    """
    problem, optimum = solution.problem, solution._cells
    every = 1 + 2 * solution.pieces // added
    cells = split(score.cells or first_cells(problem), optimum.low[::every], optimum.bin[::every])
    surely_stops = max(problem.false_alarm_cost / problem.delay_cost, 1.0)
    odds = np.geomspace(problem.change_rate / ODDS_MARGIN, surely_stops * ODDS_MARGIN, added // (2 * problem.bins))
    return split_every_bin(cells, odds / (1 + odds))


def _wrong_way(solution: Solution, bellman: Bellman) -> Floats:
    """At each end of a cell where the optimum continues, what the policy's way costs above the best."""
    assert bellman.actions is not None
    costs = solution.q(bellman.beliefs, bellman.cells.bin[:, None])
    taken = costs[np.arange(len(costs)), :, bellman.actions]
    return (taken - costs.min(axis=-1)) * (costs.min(axis=-1) < costs[..., STOP])
