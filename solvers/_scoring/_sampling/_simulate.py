"""The cost of any policy, from simulated episodes."""

import math
from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._scoring._audit._audit import AUDIT_SEED, PEEKING, Audit
from anticq_gym.solvers._scoring._evaluation import Score
from anticq_gym.solvers._scoring._play import play
from anticq_gym.solvers._scoring._sampling._confidence import BLOCKS, Design, half_width
from anticq_gym.solvers._scoring._sampling._ledger import MAX_STEPS, Ledger, Totals
from anticq_gym.solvers._scoring._warn import warn
from anticq_gym.solvers._solution import AccuracyWarning, Solution

BEYOND_CHANCE = 2.8
"""Two means differ beyond chance if they are this many half-widths apart, which is 5.5 standard errors."""
UNSEEN_IN_A_COMPARISON = 5
"""So many of the dearest mistakes may be missing from one of the two."""
SOLVER_ERRORS = 10
"""Where the optimum seldom goes, its values may be off by several times the error at the start."""


class Simulation:
    """A sample of a policy's episodes, which can grow. The policy always acts on the same number of lanes."""

    def __init__(self, audit: Audit, solutions: Sequence[Solution], episodes: int, seed: int) -> None:
        self._audit, self.solutions, self._episodes, self._seed = audit, solutions, episodes, seed
        self.setup = audit.parts.setup
        self._start_afresh()

    def score(self, multiple: float = 1) -> Score:
        """Play on until the sample has this multiple of its episodes. Each problem of a family gets the same number."""
        problems = len(self.solutions)
        while (missing := math.ceil(multiple * self._design.episodes) - self._played) > 0:
            self._batches.append(self._play(problems * math.ceil(missing / problems)))
            if not self._audit.confirm():
                self._start_afresh()
        totals = Totals(*map(np.concatenate, zip(*self._batches, strict=True)))
        return _estimate(totals, self._design._replace(episodes=self._played), self._audit, self.solutions)

    @property
    def _played(self) -> int:
        return sum(len(totals.lane) for totals in self._batches)

    def _start_afresh(self) -> None:
        self._design = Design.of(self._audit, self._episodes)
        self._batches: list[Totals] = []

    def _play(self, episodes: int) -> Totals:
        audit = self._audit
        seed = self._seed + len(self._batches) * (AUDIT_SEED + 1)  # Later batches share no episode with another seed.
        steps = play(audit.actor, audit.parts, self._design.lanes, seed, episodes)
        return Ledger(self.solutions, episodes, self.setup.streams).add_up(audit.watch(steps, episodes))


def _estimate(totals: Totals, design: Design, audit: Audit, solutions: Sequence[Solution]) -> Score:
    """Estimate the cost as the optimum plus the mean regret of an episode, and hold that to the costs really paid."""
    setup = audit.parts.setup
    optimal = setup.streams * np.array([each.cost for each in solutions])
    delay_cost = max(each.problem.delay_cost for each in solutions)
    false_alarm_cost = max(each.problem.false_alarm_cost for each in solutions)
    dearest = max(setup.streams * max(delay_cost, false_alarm_cost), totals.gaps.max())
    if _differ(totals.realized_cost, totals.expected_cost, dearest):
        raise ValueError(PEEKING)
    regrets, plain_regrets = totals.gaps, totals.expected_cost - optimal[totals.problem]
    if _differ(regrets, plain_regrets, dearest, SOLVER_ERRORS * setup.streams * max(each._error for each in solutions)):
        regrets = plain_regrets  # These spread more, but do not rest on the solution's values.
    _warn_of_drift(regrets, design, dearest)

    unseen = design.unseen_chance * dearest
    if design.by_chance and audit.actor.remembers:  # One toss can make it wait out the episode.
        unseen = max(unseen, design.unseen_chance / design.lanes * (delay_cost * min(setup.step_limit, MAX_STEPS)))
    early_regret, nudge_regret = _regret_by_cause(totals, float(regrets.mean()))
    visits = np.bincount(totals.problem, minlength=len(solutions))
    return Score(
        cost=float(optimal.mean() + regrets.mean()),
        delay=float(totals.delay.mean()),
        false_alarm_rate=float(totals.false_alarm.mean()),
        truncation_rate=float(totals.truncated.mean()),
        error=design.error(regrets, totals.lane, unseen),
        delay_error=design.error(totals.delay, totals.lane, design.unseen_chance * max(totals.delay.max(), 1)),
        false_alarm_error=design.error(totals.false_alarm, totals.lane, design.unseen_chance),
        nudge_cost=float(totals.nudge_cost.mean()),
        early_regret=early_regret,
        nudge_regret=nudge_regret,
        # A wrapper that seeds the env itself can keep a problem from ever being drawn.
        problem_regrets=np.bincount(totals.problem, regrets) / visits if visits.all() else None,
        episodes=design.episodes,
    )


def _differ(one: Floats, two: Floats, dearest: float, allowed: float = 0.0) -> bool:
    """Whether two measures of each episode have different means, beyond chance and beyond what is `allowed`."""
    differences, episodes = one - two, len(one)
    error = half_width(differences, np.arange(episodes), UNSEEN_IN_A_COMPARISON * dearest / episodes)
    return bool(abs(differences.mean()) > BEYOND_CHANCE * error + allowed)


def _regret_by_cause(totals: Totals, regret: float) -> tuple[float, float]:
    """The early regret and the nudge regret, in the shares of their gaps, which add up to about `regret`."""
    early, late, wrong_way = (float(gaps.mean()) for gaps in (totals.early, totals.late, totals.wrong_way))
    scale = regret / total if (total := early + late + wrong_way) > 0 else 0.0
    return scale * early, scale * wrong_way


def _warn_of_drift(regrets: Floats, design: Design, dearest: float) -> None:
    """A policy that acts by chance cannot be asked to repeat itself, so compare its first half with its second."""
    blocks = design.blocks()
    if not design.by_chance or blocks[-1] + 1 < BLOCKS:
        return
    first, second = np.split(np.bincount(blocks, regrets) / np.bincount(blocks), 2)
    if _differ(first, second, dearest=0.0, allowed=design.unseen_chance * dearest):
        warn(
            f"the policy changed while it was scored, as with an ε that decays by the call: its regret was "
            f"{first.mean():.3g} in the first half of the episodes, and {second.mean():.3g} in the second",
            AccuracyWarning,
        )
