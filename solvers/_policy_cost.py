"""The cost of a policy that is given by regions of the belief, without sampling.

It is the solver's equation with one action allowed on each cell, so the same search and certificate serve. That
equation has no step limit, so a bound on what the limit can change is added to the error.

Regret is the mean sum, over an episode, of what each action costs above the optimal value. Stops give the early regret.
Continuing in a wrong way where the optimum continues gives the nudge regret. The rest is late.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from anticq_gym._support._checks import Floats
from anticq_gym._support._uncompiled import uncompiled_while_small
from anticq_gym.model._nudge import STOP, way_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._certificate import _quadrature
from anticq_gym.solvers._pieces._bellman import Bellman, Prices, stopping_cost
from anticq_gym.solvers._pieces._cells import Cells, split, split_every_bin
from anticq_gym.solvers._policy import Regions, stopping_from, stopping_set_of
from anticq_gym.solvers._search._goal import HARMFUL, Goal, first_cells, is_rare
from anticq_gym.solvers._search._iteration import policy_cost
from anticq_gym.solvers._search._rounds import MAX_PIECES, Search
from anticq_gym.solvers._solution import Solution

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
TINY_CHANCE, NO_CHANCE = 1e-3, 1e-6
"""The step limit is ignored only if a bound on the chance of reaching it is under the first. A bound that is under the
second is not worth tightening."""
WINDOWS = 3, 10, 100
"""In mean delays. Each gives a bound on the chance of lasting long, and the best is kept."""


class PolicyCost(NamedTuple):
    """A policy's cost and its parts, by any method, named as in `Evaluation`. NaN marks what was not found."""

    cost: float
    delay: float
    false_alarm_rate: float
    truncation_rate: float
    error: float
    delay_error: float = math.nan
    false_alarm_error: float = math.nan
    early_regret: float = math.nan
    nudge_cost: float = 0.0
    nudge_regret: float = 0.0
    cells: Cells | None = None
    """The cells that were refined to bound `cost`, where it was found on cells."""
    problem_regrets: Any = None
    """Here they are not relative."""
    regions: list[Regions] | None = None
    episodes: int = 0
    limit_matters: bool = False
    """Whether the step limit, which a cost without sampling ignores, may move it by more than a harmless error."""


_ENDLESS = PolicyCost(math.inf, math.nan, math.nan, math.nan, math.inf, limit_matters=True)
"""For a policy that may never stop by itself."""


@functools.partial(uncompiled_while_small, allowance=5)  # Splitting the regret takes many cells, but only briefly.
def score_policy(solution: Solution, regions: Sequence[Regions], step_limit: int, goal: Goal) -> PolicyCost | None:
    """As `cost_and_parts`, with the regret from stopping early and from wrong nudges. None if the limit matters."""
    if any(in_bin[-1][2] != STOP for in_bin in regions):  # A network does anything at beliefs that it never meets.
        if _may_go_on_at_the_top(solution.problem, regions):
            return None
        regions = [stopping_from(in_bin[-1][0], in_bin) for in_bin in regions]
    score = cost_and_parts(solution.problem, regions, step_limit, goal)
    if score.limit_matters:
        return None
    if score.cost - solution.cost <= NO_REGRET * score.cost:
        return score._replace(early_regret=0.0, nudge_regret=0.0)
    early, nudge = split_regret(solution, regions, score)
    return score._replace(early_regret=early, nudge_regret=nudge)


def _may_go_on_at_the_top(problem: Problem, regions: Sequence[Regions]) -> bool:
    """Whether an episode may reach the highest region of a bin and continue there, by the links between cells."""
    bellman = Bellman(problem, first_cells(problem), regions, Prices.of(problem))
    actions, cells, chain, reached = bellman.actions, bellman.cells, bellman.chain, bellman.start.sum(axis=1) > 0
    assert actions is not None
    waiting = np.flatnonzero(reached & (actions != STOP)).tolist()
    for cell in waiting:  # The list grows as cells are reached.
        row = way_of(actions[cell]) * len(actions) + cell
        if cells.low[cell] >= regions[cells.bin[cell]][-1][0] or chain.loose[row] > 0:
            return True
        for low, high in np.sort(chain.target[chain.first[row] : chain.first[row + 1]]):
            waiting += [each for each in range(low, high + 1) if not reached[each] and actions[each] != STOP]
            reached[low : high + 1] = True
    return False


def cost_and_parts(problem: Problem, regions: Sequence[Regions], step_limit: int, goal: Goal) -> PolicyCost:
    """The cost of a policy with these regions in each bin, and its delay and false-alarm rate with bounds of their own.

    Cost is linear in the prices. So the cost without a price on false alarms or nudges is that of the delay, and the
    difference that a price on false alarms makes gives their rate.
    """
    whole = cost_of_policy(problem, regions, step_limit, goal)
    if whole.limit_matters or not math.isnan(whole.delay_error):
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
        of_its_own = Goal(share * max(delay_only.cost, share * own.delay))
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
    """The cost with a bound, and its parts without. The bound holds if an episode stops at the step limit."""
    prices = prices or Prices.of(problem)
    if any(in_bin[-1][2] != STOP for in_bin in regions):
        return _ENDLESS
    if rule := quadrature_rule(problem, regions):
        results, longest = rule.at_start(), rule.longest_delay
        truncated = _outlasts(step_limit, problem.change_rate, longest)
        cost, error = results.at_prices(prices.delay, prices.false_alarm)
        owed_to_limit = truncated * (prices.delay * longest + prices.false_alarm)
        errors = error + owed_to_limit, results.delay_error + truncated * longest, results.false_alarm_error + truncated
        score = PolicyCost(cost, results.delay, results.false_alarm_rate, 0.0, *errors)
    else:
        found = Search(Bellman(problem, first_cells(problem), regions, prices), goal, pieces).certified()
        cost, (lower, upper, ceiling), cells = found.cost, found.bounds, found.bellman.cells
        if math.isinf(upper):
            return _ENDLESS._replace(cost=cost)
        truncated = _outlasts(step_limit, problem.change_rate, ceiling / prices.delay)
        error, free = max(cost - lower, upper - cost), (0.0,) * len(prices.ways)
        if truncated > NO_CHANCE and prices.false_alarm:  # False alarms may be most of that ceiling on the delay.
            delays = Bellman(problem, first_cells(problem), regions, Prices(1.0, 0.0, free))
            _, _, longest = Search(delays, Goal.share_of_cost(RARE_PART_SHARE), RARE_PART_PIECES).certified().bounds
            truncated = _outlasts(step_limit, problem.change_rate, min(longest, ceiling / prices.delay))
        owed_to_limit = truncated * max(ceiling, prices.false_alarm)
        accuracy = min(error / (prices.false_alarm or prices.delay), RATE_ACCURACY)
        rate = policy_cost(found.bellman.at(Prices(0.0, 1.0, free)), accuracy)
        nudge_cost = policy_cost(found.bellman.at(Prices(0.0, 0.0, prices.ways)), error) if any(prices.ways) else 0.0
        delay = (cost - prices.false_alarm * rate - nudge_cost) / prices.delay
        score = PolicyCost(cost, delay, rate, 0.0, error + owed_to_limit, nudge_cost=nudge_cost, cells=cells)
    harmless = max(HARMFUL * cost, goal.acceptable(cost))
    return score._replace(limit_matters=truncated > TINY_CHANCE or owed_to_limit > harmless)


def quadrature_rule(problem: Problem, regions: Sequence[Regions]) -> _quadrature.Threshold | None:
    """The policy, which stops at the top, as a threshold on a public Gaussian signal, if it is one."""
    (lowest, _), *others = stopping_set_of(regions[0])
    if others or not _quadrature.applies(problem, lowest):
        return None
    return _quadrature.Threshold(problem, float(scipy.special.logit(lowest)))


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


CELLS, PUBLIC_GAUSSIAN_CELLS = 3000, 200
"""How many cells are added to those of the policy's cost, and fewer where each links to all. More make the split of
the regret slower and more accurate."""
ODDS_MARGIN = 100
"""The even grid reaches this factor below the change rate, and above the odds at which the optimum surely stops."""
ACCURACY = 1e-7
"""The share of the cost that the split may leave out."""


def split_regret(solution: Solution, regions: Sequence[Regions], score: PolicyCost) -> tuple[float, float]:
    """About how much regret comes from stopping early, and how much from wrong nudges. `score` is the policy's."""
    problem, accuracy = solution.problem, ACCURACY * score.cost
    cells = _cells_for(solution, score)
    bellman = Bellman(problem, cells, regions, Prices(0.0, 0.0, (0.0,) * len(problem._ways)))
    beliefs, bins = bellman.beliefs, bellman.cells.bin[:, None]
    for_stops, for_steps = bellman.at(bellman.prices), bellman.at(bellman.prices)
    for_stops.stopping += stopping_cost(problem.false_alarm_cost, beliefs) - solution.value(beliefs, bins)
    for_steps.running += _wrong_way(solution, bellman) if problem.nudges else 0.0
    return policy_cost(for_stops, accuracy), policy_cost(for_steps, accuracy) if problem.nudges else 0.0


def _cells_for(solution: Solution, score: PolicyCost) -> Cells:
    """Cells on which episodes go where they really do, and on which the optimal value is about linear.

    The cells of the policy's cost have the jumps that its regions make, and the optimum's have the shape of its value.
    But each are wide where their own value is linear, and a belief in a wide cell is smeared over it. So half of the
    added cells are an even grid in the log-odds.
    """
    problem, optimum = solution.problem, solution._cells
    added = PUBLIC_GAUSSIAN_CELLS if problem._reveals_signal and problem.signal_shift else CELLS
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
