"""What `evaluate` returns, and how it is made from the score that a method has found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from anticq_gym._support._checks import warn
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._mixture._bounds import MixtureSolution
from anticq_gym.solvers._policy import Intervals, Regions, stopping_set_of
from anticq_gym.solvers._policy_cost import PolicyCost
from anticq_gym.solvers._search._goal import HARMFUL, Goal
from anticq_gym.solvers._solution import AccuracyWarning, Solution

LEAST_SHOWN = 5e-7
"""Under one episode of the largest default sample. A smaller share is a tiny bound in a stored exact score."""
_TAKEN_OVER = ("cost", "delay", "delay_error", "false_alarm_rate", "false_alarm_error", "truncation_rate", "nudge_cost")


@dataclass(frozen=True)
class Evaluation:
    """How a policy does. An episode that runs to the step limit stops there. On a family, means over its problems.

    With several streams, costs and regrets are those of the whole episode. `delay` and `false_alarm_rate` are those of
    one stream. On a mixture, regret is measured from the middle of the bounds on its optimum, and `error` reaches both.

    Attributes:
        cost: The expected cost of an episode: its delay, its false alarm and its nudges, each at its price.
        regret: The cost less the optimal cost.
        relative_regret: The regret over the optimal cost. It is infinite if the optimum is free and the policy is not.
        delay: The mean number of steps continued after the change.
        false_alarm_rate: The chance of stopping before the change.
        truncation_rate: The share of episodes that run to the step limit. If `exact` it is given as 0: provably fewer
            than 1 in 1,000 do, and `error` allows for them.
        error: For `cost` and `regret`: a bound if `exact`, and else half a 95% confidence interval.
        exact: Whether the result was computed without sampling, from regions that real episodes bore out.
        stopping_sets: If so, and for one problem, the intervals of the belief on which the policy stops, by bin.
        delay_error: As `error`, for `delay`.
        false_alarm_error: As `error`, for `false_alarm_rate`.
        early_regret: About how much of the regret comes from stopping where the optimum goes on.
        late_regret: About how much comes from going on where the optimum stops.
        problem_regrets: On a family, the relative regret on each of its problems.
        nudge_cost: The mean that an episode pays for nudges. It is a part of `cost`.
        nudge_regret: About how much of the regret comes from going on in another way than the optimum does: with a
            needless nudge, with the wrong one, or without one. With `early_regret` and `late_regret` it adds up to
            `regret`.
        regions: Where there are `stopping_sets`, the policy's action at every belief: by bin, a list of closed
            intervals `(low, high, action)`.
        episodes: How many simulated episodes the result rests on; 0 if it is `exact`.
    """

    # Pickles of earlier releases lack the later fields, and find their defaults on the class.
    cost: float
    regret: float
    relative_regret: float
    delay: float
    false_alarm_rate: float
    truncation_rate: float
    error: float
    exact: bool
    stopping_sets: list[Intervals] | None = field(repr=False)
    delay_error: float = math.nan
    false_alarm_error: float = math.nan
    early_regret: float = math.nan
    late_regret: float = math.nan
    problem_regrets: tuple[float, ...] | None = field(default=None, repr=False)
    nudge_cost: float = 0.0
    nudge_regret: float = 0.0
    regions: list[Regions] | None = field(default=None, repr=False)
    episodes: int = 0


def share_at_limit(truncation_rate: float | None) -> str:
    """The share of episodes that ran to the step limit, as every output shows it. It is empty if there are none."""
    if truncation_rate is None or not truncation_rate >= LEAST_SHOWN:
        return ""
    digits = 4 if truncation_rate > 0.99 else 2
    return np.format_float_positional(100 * truncation_rate, digits, fractional=False, trim="-") + "%"


def relative(regret: float, optimal: float) -> float:
    if optimal > 0:
        return regret / optimal
    return math.inf if regret > 0 else 0.0


def report(
    score: PolicyCost, solutions: Sequence[Solution], setup: Setup, mixture: MixtureSolution | None
) -> Evaluation:
    """Set the score against the optimum: the mean of the `solutions`, unless they are the kinds of a `mixture`."""
    optimal, exact = setup.streams * float(np.mean([each.cost for each in solutions])), score.episodes == 0
    error, early = score.error + _error_of(solutions, setup), score.early_regret
    if mixture:  # Only a policy that is told the kind can reach the optima of the kinds.
        early = early / (score.cost - optimal) * (score.cost - mixture.cost) if score.cost > optimal else 0.0
        optimal, error = mixture.cost, error + mixture._error
    regret = score.cost - optimal
    early = float(np.clip(early, 0, max(regret, 0)))
    wrong_way = float(np.clip(score.nudge_regret, 0, max(regret - early, 0)))
    numbers = {name: getattr(score, name) for name in _TAKEN_OVER} | {"regret": regret, "error": error}
    numbers |= {"early_regret": early, "nudge_regret": wrong_way, "late_regret": regret - early - wrong_way}
    if lost := [name for name, value in numbers.items() if not math.isfinite(value)]:
        way_out = "Try simulate=True, or" if exact else "Try"
        raise ValueError(f"scoring failed to find a finite {', '.join(lost)}. {way_out} costs and rates nearer to 1")
    problem_regrets = None
    if setup.family and not mixture and score.problem_regrets is not None:
        pairs = zip(score.problem_regrets, solutions, strict=True)
        problem_regrets = tuple(relative(float(own), solution.cost) for own, solution in pairs)
    return Evaluation(
        **numbers,
        relative_regret=relative(regret, optimal),
        problem_regrets=problem_regrets,
        exact=exact,
        regions=score.regions,
        stopping_sets=None if score.regions is None else [stopping_set_of(in_bin) for in_bin in score.regions],
        episodes=score.episodes,
    )


def _error_of(solutions: Sequence[Solution], setup: Setup) -> float:
    return setup.streams * float(np.mean([each._error for each in solutions]))


def warn_if_inaccurate(
    result: Evaluation, solutions: Sequence[Solution], setup: Setup, tolerance: float | None
) -> None:
    """Of a short step limit that episodes reach, or else of a large error that more episodes would not reduce."""
    lasting_error = result.error if result.exact else _error_of(solutions, setup)
    harmless = tolerance or max(Goal.of(problem, None).harmless for problem in setup.pool.problems)
    if setup.step_limit < setup.fair_limit and result.truncation_rate >= LEAST_SHOWN:
        message = (
            f"the step limit of {setup.step_limit:,} biases this result: {share_at_limit(result.truncation_rate)} of "
            "episodes reach it and count as stopping there, while the optimum has no limit. "
            f"Use step_limit={setup.fair_limit}, and with no shorter max_episode_steps"
        )
    elif lasting_error > 2 * max(HARMFUL * result.cost, harmless):
        message = f"the limit on work was reached: the cost of {result.cost:.6g} holds only to ±{result.error:.2g}"
    else:
        return
    warn(message, AccuracyWarning)
