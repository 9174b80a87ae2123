"""Search for the quickest rule that keeps within a false-alarm rate. docs/detectors.md describes the three families.

What the search makes least is a rule's *waiting*: its mean delay, plus what it pays for nudges, counted in steps of
delay. Nothing here is certified. A rule is accepted if its rate, with the estimated error added, keeps within the
wanted one. Work is counted in links between cells and not in seconds, so the result does not depend on the machine.

The rule that is optimal at some false-alarm cost touches the *trade-off curve*, of the least mean delay at each rate,
where its slope is minus that cost in steps of delay. So solving at a range of costs traces the curve.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from anticq_gym._support import _checks
from anticq_gym._support._checks import MAX_MAGNITUDE, Floats, warn
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._bellman import Bellman, Prices
from anticq_gym.solvers._pieces._cells import Cells
from anticq_gym.solvers._policy import IntervalPolicy, stopping_from
from anticq_gym.solvers._policy_cost import cost_and_parts, quadrature_rule
from anticq_gym.solvers._search._goal import Goal, first_cells, is_rare
from anticq_gym.solvers._search._rounds import Search
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import find_solution, solve_exactly
from anticq_gym.tasks._table import as_problem

LEAST_RATE = 1e-13
"""The belief must come this near to 1, where a float holds the chance of no change to three digits."""
PRECISION = 1e-6
"""A rule whose rate is within this share of the wanted one leaves nothing to gain."""
CELL_LIMITS = 400, 1600, 6400
"""A rule is rated on the fewest of these cells that show on which side of the wanted rate it lies."""
WAITING_CELLS, SOLVE_CELLS, COST_PRECISION = 5000, 2000, 1e-5
"""For a rule's waiting and for an optimal rule, whose edges need not be exact since the cost is flat around them."""
CAUTION = 4
"""The solver's estimate of an error adds up the worst case of every cell, though they mostly cancel. Where the finest
cells bear out those before them, it is divided by up to this."""
ALL_WORK, THRESHOLD_WORK, PRICE_WORK = 1_300_000, 1_050_000, 200_000
"""For the whole search, which is then about four seconds, and for its first two families. More buys a little delay."""
LEAST_WORK, LINKS_PER_SOLVED_CELL, RARE_WORK = 1000, 14, 2
"""What any call counts for; about what a cell of a solution does; and how much more a link does for a rare change."""
NARROWEST_BRACKET = 1e-12
"""In log-odds. Many histories lead to almost the same belief, so even so small a step can change the rate."""
NARROWEST_PRICES = 0.02
"""In their log. The rate can jump between two false-alarm costs, however near they are."""
GAP_IN_RATE, GAP_IN_WAITING = 2.0, 1.1
"""A warning tells of a rule whose rate is so many times too low, if it is also so many times slower than the next."""
UNSETTLED = 0.01
"""Another tells of a search that ran out of work while a threshold might still have saved this share of the waiting."""


class _Estimate(NamedTuple):
    """A policy's cost at some prices, without a step limit."""

    cost: float
    error: float
    """A cautious guess, and no bound."""
    cells: Cells | None = None


class _Rule(NamedTuple):
    policy: IntervalPolicy
    rate: float
    rate_error: float


def quickest_within(problem: Problem, rate: float) -> tuple[IntervalPolicy, float, str]:
    """Return the rule, the least false-alarm cost whose optimal rule keeps within the rate, and any warning."""
    if rate < LEAST_RATE:
        raise ValueError(
            f"a false-alarm rate of {rate:g} is out of reach. The least that can be vouched for is {LEAST_RATE:g}, "
            "since a float cannot hold a belief any nearer to 1"
        )
    if rate >= 1 - float(problem.initial_belief):
        return IntervalPolicy([[(0.0, 1.0)]] * problem.bins), 0.0, ""
    rater = _Rater(problem, rate)
    best = _lowest_threshold(rater, IntervalPolicy([[]] * problem.bins), THRESHOLD_WORK)
    assert best, "the first threshold tried keeps within the rate"
    cut_short, waiting = rater.work >= THRESHOLD_WORK, rater.waiting(best)
    false_alarm_cost, optimal = _lowest_price(rater, waiting.cost)
    if optimal and not _is_plain_threshold(optimal.policy):
        rival = _lowest_threshold(rater, optimal.policy, ALL_WORK) or optimal
        # Where the errors leave it in doubt, the threshold stays, so that no threshold is quicker.
        if (other := rater.waiting(rival)).cost + other.error < waiting.cost - waiting.error:
            best, waiting = rival, other
    return best.policy, false_alarm_cost, _warning(rater, best, waiting.cost, cut_short)


class _Rater:
    """Rates rules against the wanted rate, keeps them all, and counts the work."""

    def __init__(self, problem: Problem, rate: float) -> None:
        self.problem, self.rate = problem, rate
        self.rules: list[_Rule] = []
        self.work = 0

    def keeps_within(self, rule: _Rule) -> bool:
        return rule.rate + rule.rate_error <= self.rate

    def excess(self, rule: _Rule) -> float:
        """The log of the rule's rate over the wanted one. It is 0 if the rule keeps within with little to spare."""
        highest, little = rule.rate + rule.rate_error, rule.rate_error / 2 + PRECISION * self.rate
        return 0.0 if 0 <= self.rate - highest <= little else math.log((highest + little / 2) / self.rate)

    def rate_of(self, policy: IntervalPolicy, cell_limits: Sequence[int] = CELL_LIMITS) -> _Rule:
        prices, found = Prices(0.0, 1.0, (0.0,) * len(self.problem._ways)), None
        for cells in cell_limits:
            coarser, found = found, self._estimate(policy, prices, PRECISION, found, cells)
            rate, error = found.cost, found.error
            if coarser and cells == CELL_LIMITS[-1]:
                error = min(error, max(2 * abs(rate - coarser.cost), error / CAUTION))
            if error <= max(PRECISION * rate, abs(rate - self.rate) / 2):
                break
        # At an alarm the chance that it is false is 1 - belief, so the rate cannot be above this.
        most = 1 - min(intervals[0][0] for intervals in policy.intervals)
        self.rules.append(_Rule(policy, min(rate, most), min(error, max(most - rate, 0.0))))
        return self.rules[-1]

    def waiting(self, rule: _Rule) -> _Estimate:
        in_steps = tuple(cost / self.problem.delay_cost for cost in self.problem._way_costs)
        return self._estimate(rule.policy, Prices(1.0, 0.0, in_steps), COST_PRECISION, None, WAITING_CELLS)

    def optimal_at(self, false_alarm_cost: float) -> _Rule:
        problem = self.problem.replace(false_alarm_cost=min(false_alarm_cost, MAX_MAGNITUDE))
        solution = find_solution(problem, Goal.share_of_cost(COST_PRECISION), SOLVE_CELLS, certify=False)
        self._spend(LINKS_PER_SOLVED_CELL * solution.pieces)
        # A rough rate will do, since a threshold is added to the last of these rules to close what is left.
        return self.rate_of(solution.policy, CELL_LIMITS[:-1])

    def _estimate(
        self, policy: IntervalPolicy, prices: Prices, share: float, start: _Estimate | None, most_cells: int
    ) -> _Estimate:
        """Refine cells, from those of `start`, until the estimated error is under this share of the cost.

        Prices can pick out one part of the cost, such as the false-alarm rate. Cells that suit one part can be far too
        coarse for another, so each needs a call of its own.
        """
        if rule := quadrature_rule(self.problem, policy.regions):
            found, links = _Estimate(*rule.at_start().at_prices(prices.delay, prices.false_alarm)), 0
        else:
            cells = first_cells(self.problem) if start is None or start.cells is None else start.cells
            bellman = Bellman(self.problem, cells, policy.regions, prices)
            last = Search(bellman, Goal.share_of_cost(share), most_cells).estimated()
            found, links = _Estimate(last.cost, last.estimate, last.bellman.cells), last.bellman.size
        if not math.isfinite(found.cost + found.error):
            raise ValueError(f"rules with a false-alarm rate near {self.rate:g} cannot be rated; ask for a higher one")
        self._spend(links)
        return found

    def _spend(self, links: int) -> None:
        self.work += max(links * (RARE_WORK if is_rare(self.problem) else 1), LEAST_WORK)


def _lowest_threshold(rater: _Rater, base: IntervalPolicy, work_limit: int) -> _Rule | None:
    """Among the rules that follow `base` but also stop from some threshold on, find the lowest that keeps within.

    On any one episode a lower threshold stops no later. So it waits no longer, and has no fewer false alarms.
    """

    def rule_at(log_odds: float) -> _Rule:
        threshold = float(scipy.special.expit(log_odds))
        return rater.rate_of(IntervalPolicy.from_regions([stopping_from(threshold, own) for own in base.regions]))

    # A rule that stops only from 1 - rate on keeps within the rate. A few floats more allow for rounding.
    highest = _surely_stopping_from(base) if any(base.intervals) else 1 - rater.rate + 4 * math.ulp(1)
    start = float(scipy.special.logit(min(highest, 1 - math.ulp(1))))
    if not (within := _descend(rater, rule_at, start, start, NARROWEST_BRACKET, work_limit)):
        return None
    # Thresholds with the same rate make the same rule. The middle one is the least open to rounding in the belief.
    rate = within[min(within)].rate
    alike = [rule for _, rule in sorted(within.items()) if abs(rule.rate - rate) <= PRECISION * rate]
    return alike[len(alike) // 2]


def _lowest_price(rater: _Rater, waiting: float) -> tuple[float, _Rule | None]:
    """The least false-alarm cost whose optimal rule keeps within the rate, and that rule, if there is one."""

    def rule_at(log_price: float) -> _Rule:
        return rater.optimal_at(math.exp(log_price))

    # The best threshold's `waiting` grows about as the log of 1 / rate, and the price is the slope of that curve.
    guess = rater.problem.delay_cost * (1 + waiting) / (rater.rate * (1 - math.log(rater.rate)))
    start, highest = math.log(min(guess, MAX_MAGNITUDE)), math.log(MAX_MAGNITUDE)
    within = _descend(rater, rule_at, start, highest, NARROWEST_PRICES, rater.work + PRICE_WORK)
    lowest = min(within, default=highest)
    return min(math.exp(lowest), MAX_MAGNITUDE), within.get(lowest)


def _descend(
    rater: _Rater, rule_at: Callable[[float], _Rule], point: float, highest: float, narrowest: float, work_limit: int
) -> dict[float, _Rule]:
    """Close in on the lowest point, up to `highest`, whose rule keeps within the rate. Return those found that do.

    The rate is about proportional to the odds against at a threshold, and to one over a price. So its excess falls
    with a slope of about one in the log of either.
    """
    within: dict[float, _Rule] = {}

    @functools.cache
    def excess(point: float) -> float:
        if rater.keeps_within(rule := rule_at(point)):
            within[point] = rule
        return 0.0 if within and rater.work >= work_limit else rater.excess(rule)  # A zero ends the search.

    step = narrowest
    while excess(point) < 0 or (excess(point) > 0 and point < highest):
        step = max(abs(excess(point)), 2 * step)
        last, point = point, min(point + math.copysign(step, excess(point)), highest)
        if excess(last) * excess(point) < 0:
            scipy.optimize.brentq(excess, last, point, xtol=narrowest, maxiter=200, disp=False)
            break
    return within


def _surely_stopping_from(policy: IntervalPolicy) -> float:
    """The belief from which the policy stops in every bin."""
    return max(intervals[-1][0] for intervals in policy.intervals)


def _is_plain_threshold(policy: IntervalPolicy) -> bool:
    return policy.regions == IntervalPolicy([[(_surely_stopping_from(policy), 1.0)]] * len(policy.regions)).regions


def _warning(rater: _Rater, best: _Rule, waiting: float, cut_short: bool) -> str:
    """Compare the best rule with the next one, which has too many false alarms, if the two may lie far apart."""
    too_hasty = [rule for rule in rater.rules if rule.rate > rater.rate]
    rate_is_far = GAP_IN_RATE * best.rate < rater.rate
    if not too_hasty or not (rate_is_far or cut_short):
        return ""
    following = min(too_hasty, key=lambda rule: rule.rate)
    next_waiting = rater.waiting(following).cost
    slower = (waiting + 1) / (next_waiting + 1)  # The step of the alarm counts, since a delay can be 0.
    if cut_short and slower > 1 + UNSETTLED:
        cause = f"the search for a false-alarm rate of {rater.rate:g} reached its limit, so a quicker rule may keep it"
    elif rate_is_far and slower > GAP_IN_WAITING:
        cause = f"no rule has a false-alarm rate near {rater.rate:g}, as happens when agents herd"
    else:
        return ""
    nudges = " counting its nudges" if rater.problem.nudges else ""
    return (
        f"{cause}. This one has a rate of {best.rate:.3g}, with a mean delay of {waiting:.4g}{nudges}; "
        f"the next has {following.rate:.3g}, with {next_waiting:.4g}"
    )


ACCURACY = 2e-3
"""The share of its cost to which each point is solved and costed."""
LOWEST_PRICE, HIGHEST_PRICE = 0.5, 100
"""Beside 0, the false-alarm costs run from this multiple of the delay cost to this multiple of the problem's own."""
SMALLEST_COST = 1e-3
"""In steps of delay. The error of a cost below this is judged against this."""


def tradeoff_curve(problem: Problem | str, points: int = 25) -> tuple[Floats, Floats]:
    """Return false-alarm rates, rising, and the least mean delay at each, from `points` solves.

    Each point is the optimal rule for some false-alarm cost from 0 to 100 times the problem's. Tossing a coin between
    two neighbours gives the line between them, so the curve is convex. A point's cost is good to 0.2%, or a warning
    says that it is not. A problem with nudges is refused.
    """
    problem, points = as_problem(problem), _checks.integer("points", points, 3, 1000)
    if problem.nudges:
        raise ValueError(
            "tradeoff_curve does not support nudges, since their price is a third thing to trade. For the curve "
            "without them, give problem.replace(nudges=[])"
        )
    usual_price = max(problem.false_alarm_cost, problem.delay_cost)
    cheaper = np.geomspace(usual_price, LOWEST_PRICE * problem.delay_cost, points // 2)
    dearer = np.geomspace(HIGHEST_PRICE * usual_price, usual_price, (points - 1) // 2, endpoint=False)
    prices = np.minimum([0, *cheaper, *dearer], MAX_MAGNITUDE)
    rates, delays, errors = np.transpose(sorted(_point_at(problem, price) for price in prices.tolist()))
    # Their small errors can put some points above the convex curve through the rest. Those are the best at no price.
    kept = np.unique((problem.delay_cost * delays + np.outer(prices, rates)).argmin(axis=1))
    if (error := errors[kept].max()) > ACCURACY:
        warn(f"the solver reached its limit: a point's cost holds only to {error:.1%}", AccuracyWarning)
    return rates[kept], delays[kept]


def _point_at(problem: Problem, price: float) -> tuple[float, float, float]:
    """The rate and the delay of the optimal rule at a false-alarm cost, and their error as a share of its cost."""
    problem = problem.replace(false_alarm_cost=price)
    goal = Goal.of(problem, None)._replace(aim=ACCURACY)
    solution = solve_exactly(problem, goal)
    score = cost_and_parts(problem, solution.policy.regions, NO_LIMIT, goal)
    if not math.isfinite(score.false_alarm_rate + score.delay):
        raise ValueError(
            f"the optimal rule at a false-alarm cost of {price:g} could not be costed; lower the problem's own "
            f"false_alarm_cost, since the curve runs to {HIGHEST_PRICE} times that"
        )
    error = (score.error + solution._error) / max(score.cost, SMALLEST_COST * problem.delay_cost)
    return score.false_alarm_rate, score.delay, error
