"""The cost of any policy, from simulated episodes.

The gap of an action is Q(belief, action) - V(belief): how much more it costs than the best one, with optimal play
after both. Whatever a policy remembers, the mean cost of its episodes is V(start) plus the mean sum of its gaps. Only
mistakes add to that sum, so it varies far less than the cost does, and each gap shows what kind of mistake it was.
With several streams this holds for each, since no action in one changes the law of another.

Nothing here reads a reward. The sums come from the env's own records, so they are the same under every `reward=`.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers, warn
from anticq_gym.envs._setup import NO_LIMIT, Setup
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.solvers._pieces._bellman import stopping_cost
from anticq_gym.solvers._policy_cost import PolicyCost
from anticq_gym.solvers._scoring._audit import AUDIT_SEED, PEEKING, Audit
from anticq_gym.solvers._scoring._confidence import BLOCKS, UNSEEN, Budget, Design, growth_until_sharp, half_width
from anticq_gym.solvers._scoring._play import UNCOUNTED, Step, play
from anticq_gym.solvers._solution import AccuracyWarning, Solution

MAX_STEPS = 2_000_000
"""A longer episode is taken to be endless."""
WRAPPED_STEP, STEP_IN_ROUNDS = 8, 4
"""Against a budget, a step counts so many times where it is made in Python, and where most lanes only wait for it."""
PILE, MOST_PILED_CALLS = 250_000, 2000
"""Steps of single lanes wait until there are so many, or so many of the whole batch, since a solution answers quickest
for many beliefs at once."""
BEYOND_CHANCE = 2.8
"""Two means differ beyond chance if they are this many half-widths apart, which is 5.5 standard errors."""
UNSEEN_IN_A_COMPARISON = 5
"""So many of the dearest mistakes may be missing from one of the two."""
SOLVER_ERRORS = 10
"""Where the optimum seldom goes, its values may be off by several times the error at the start."""


class Totals(NamedTuple):
    """Each has one entry for each episode, which is a sum over its streams. At the step limit, every stream stops.

    Attributes:
        problem: Which problem the episode had.
        lane: Which lane played it.
        steps: How many actions the policy took.
        stops: How many of them were stops. If that is fewer than the streams, it ran to the limit.
        delay: The expected delay, given the beliefs.
        false_alarms: The expected number of false alarms, given the last beliefs.
        nudge_cost: What it paid for nudges.
        realized_cost: What its delays and false alarms cost, given the hidden state.
        gaps: The sum of all its gaps. Beside the next three, that holds what the solution's own values are off by.
        early: The gaps of its stops.
        late: The gaps of continuing where the optimum stops.
        wrong_way: The gaps of continuing in one way where the optimum continues in another.
    """

    problem: Integers
    lane: Integers
    steps: Integers
    stops: Integers
    delay: Floats
    false_alarms: Floats
    nudge_cost: Floats
    realized_cost: Floats
    gaps: Floats
    early: Floats
    late: Floats
    wrong_way: Floats


def cost_by_simulation(audit: Audit, solutions: Sequence[Solution], budget: Budget, seed: int) -> PolicyCost:
    """Play batches of episodes until the budget asks for no more."""
    setup, design = audit.parts.setup, Design.of(audit, budget.first_episodes)
    weight = (WRAPPED_STEP if design.wrapped else 1) * (STEP_IN_ROUNDS if audit.actor.needs_rounds else 1)
    batches: list[Totals] = []
    played = 0
    while design.episodes > played:
        missing, own_seed = design.episodes - played, seed + len(batches) * (AUDIT_SEED + 1)  # It is no other's seed.
        steps = audit.watch(play(audit.actor, audit.parts, design.lanes, own_seed, missing), missing)
        batches.append(Ledger(solutions, missing, setup.streams).add_up(steps))
        if not audit.confirm():
            return cost_by_simulation(audit, solutions, budget, seed)
        totals, played = Totals(*map(np.concatenate, zip(*batches, strict=True))), design.episodes
        score, growth = _estimate(totals, design, setup, solutions)
        design = Design.of(audit, budget.next_size(played, weight * totals.steps.sum(), growth), may_add=False)
    _warn_of_drift(totals.gaps, design, _dearest_mistake(totals, setup))
    return score


class Ledger:
    """Adds up steps to `Totals`."""

    def __init__(self, solutions: Sequence[Solution], episodes: int, streams: int) -> None:
        self._solutions, self._streams = solutions, streams
        self._totals = Totals(*np.zeros((4, episodes), np.int64), *np.zeros((8, episodes)))
        self._first_late = np.full(episodes * streams, np.iinfo(np.int64).max)

    def add_up(self, steps: Iterator[Step]) -> Totals:
        steps = (step._replace(observations=None) for step in steps)  # A wrapper's observations may be large.
        for first in steps:
            self._enter([first, *itertools.islice(steps, min(PILE // len(first.ends), MOST_PILED_CALLS))])
        return self._totals

    def _enter(self, steps: list[Step]) -> None:
        before, after = _joined([step.before for step in steps]), _joined([step.after for step in steps])
        episodes, totals = np.concatenate([step.episodes for step in steps]), self._totals
        counted, continued = episodes != UNCOUNTED, after["steps"] > before["steps"]
        if after["steps"][counted].max() > MAX_STEPS:
            raise ValueError(f"the policy has not stopped after {MAX_STEPS:,} steps; give the env a step_limit")
        np.add.at(totals.steps, episodes[counted], 1)
        np.add.at(totals.stops, episodes[counted & ~continued], 1)
        streams, moves = np.concatenate([step.streams for step in steps]), np.flatnonzero(counted & continued)
        for solution, rows in self._by_problem(before["problem"], moves):
            # The way is read from the env, since a wrapper may have changed the policy's action.
            actions = action_of(after["way"][rows].astype(np.int64))
            beliefs, bins, times = (before[name][rows] for name in ("belief", "bin", "steps"))
            strayed = self._has_strayed(solution, episodes[rows] * self._streams + streams[rows], beliefs, bins, times)
            np.add.at(totals.delay, episodes[rows], beliefs)
            self._enter_moves(solution, episodes[rows[strayed]], beliefs[strayed], bins[strayed], actions[strayed])

        ends = np.flatnonzero(np.concatenate([step.ends for step in steps]))
        totals.lane[episodes[ends[counted[ends]]]] = ends[counted[ends]] % len(steps[0].ends)
        last, ended = _joined([step.last for step in steps]), episodes[ends].repeat(self._streams)
        for solution, rows in self._by_problem(last["problem"], np.flatnonzero(ended != UNCOUNTED)):
            self._enter_ends(solution, ended[rows], last[rows])

    def _has_strayed(
        self, solution: Solution, streams: Integers, beliefs: Floats, bins: Integers, times: Integers
    ) -> Integers:
        """Which of these moves may have a gap. `streams` numbers the streams of all episodes.

        Without nudges, a stream goes as the optimum's would until it is first late. From there on it may reach beliefs
        whose values the solver had no reason to refine, and its gaps make up for their errors.
        """
        late = (solution.action(beliefs, bins) == STOP) | bool(solution.problem.nudges)
        np.minimum.at(self._first_late, streams[late], times[late])
        return np.flatnonzero(times >= self._first_late[streams])

    def _enter_moves(
        self, solution: Solution, episodes: Integers, beliefs: Floats, bins: Integers, actions: Integers
    ) -> None:
        """Enter the gaps of steps that continue."""
        values, q = solution.value(beliefs, bins), solution.q(beliefs, bins)
        late = solution.action(beliefs, bins) == STOP
        taken, best_way = q[np.arange(len(q)), actions], np.delete(q, STOP, axis=1).min(axis=1)
        np.add.at(self._totals.gaps, episodes, taken - values)
        np.add.at(self._totals.late, episodes[late], np.maximum(taken - values, 0.0)[late])
        np.add.at(self._totals.wrong_way, episodes[~late], (taken - best_way)[~late])

    def _enter_ends(self, solution: Solution, episodes: Integers, last: Lanes) -> None:
        """Enter the last record of each stream."""
        problem, totals = solution.problem, self._totals
        gaps = stopping_cost(problem.false_alarm_cost, last["belief"]) - solution.value(last["belief"], last["bin"])
        realized = problem.delay_cost * last["delay"] + problem.false_alarm_cost * (last["changed"] == 0)
        totals.problem[episodes] = last["problem"]
        np.add.at(totals.false_alarms, episodes, 1 - last["belief"])
        np.add.at(totals.nudge_cost, episodes, last["paid"])
        np.add.at(totals.realized_cost, episodes, realized)
        np.add.at(totals.early, episodes, gaps)
        np.add.at(totals.gaps, episodes, gaps)

    def _by_problem(self, problems: Integers, rows: Integers) -> Iterator[tuple[Solution, Integers]]:
        """Each problem's solution, with those of the `rows` of `problems` that have it."""
        rows = rows[np.argsort(problems[rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(problems[rows])) + 1):
            if len(own):
                yield self._solutions[problems[own[0]]], own


def _joined(records: list[Lanes]) -> Lanes:
    return np.concatenate([each.view(np.uint8) for each in records]).view(LANE)  # As bytes, NumPy copies them at once.


def _estimate(totals: Totals, design: Design, setup: Setup, solutions: Sequence[Solution]) -> tuple[PolicyCost, float]:
    """The cost, as the optimum plus the mean regret; and by what factor a sharp score needs more episodes."""
    optimal = setup.streams * float(np.mean([each.cost for each in solutions]))
    regrets = _regrets(totals, setup, solutions)
    regret, visits = float(regrets.mean()), np.bincount(totals.problem, minlength=len(solutions))
    delays, false_alarms = totals.delay / setup.streams, totals.false_alarms / setup.streams

    # Any policy may, too seldom to be seen, wait out the limit. Without one no sample could bound what that costs.
    longest = setup.fair_limit if setup.step_limit == NO_LIMIT else setup.step_limit
    step = max(each.delay_cost + max(each._way_costs) for each in setup.pool.problems)
    alarms = setup.streams * max(each.false_alarm_cost for each in setup.pool.problems)
    unseen = design.unseen(regrets, max(step, alarms), longest * step + alarms)
    error = design.error(regrets, totals.lane, unseen)

    # The gaps by cause add up to about the regret, and share it out.
    by_cause = float((totals.early + totals.late + totals.wrong_way).mean())
    scale = regret / by_cause if by_cause > 0 else 0.0
    score = PolicyCost(
        cost=optimal + regret,
        delay=float(delays.mean()),
        false_alarm_rate=float(false_alarms.mean()),
        truncation_rate=float(np.mean(totals.stops < setup.streams)),
        error=error,
        delay_error=design.error(delays, totals.lane, design.unseen(delays, 1, longest / setup.streams)),
        false_alarm_error=design.error(false_alarms, totals.lane, design.unseen(false_alarms, 1, 1)),
        nudge_cost=float(totals.nudge_cost.mean()),
        early_regret=scale * float(totals.early.mean()),
        nudge_regret=scale * float(totals.wrong_way.mean()),
        # A wrapper that seeds the env itself can keep a problem from ever being drawn.
        problem_regrets=np.bincount(totals.problem, regrets) / visits if visits.all() else None,
        episodes=design.episodes,
    )
    return score, growth_until_sharp(optimal, regret, error, unseen)


def _regrets(totals: Totals, setup: Setup, solutions: Sequence[Solution]) -> Floats:
    """The regret of each episode: its gaps, if they bear out the costs that were really paid."""
    figures = np.array([(each.cost, each.problem.delay_cost, each.problem.false_alarm_cost) for each in solutions])
    (optimal, delay_cost, false_alarm_cost), dearest = figures[totals.problem].T, _dearest_mistake(totals, setup)
    # The cost given the beliefs has the mean of the realized cost, unless the policy knows more than they do.
    expected_cost = delay_cost * totals.delay + false_alarm_cost * totals.false_alarms
    if _differ(totals.realized_cost, expected_cost, dearest):
        raise ValueError(PEEKING)
    plain = expected_cost + totals.nudge_cost - setup.streams * optimal  # These spread more, but need no values.
    allowed = SOLVER_ERRORS * setup.streams * max(each._error for each in solutions)
    return plain if _differ(totals.gaps, plain, dearest, allowed) else totals.gaps


def _dearest_mistake(totals: Totals, setup: Setup) -> float:
    """For the checks: a false alarm in each stream, or the worst episode that was seen."""
    price = max(max(each.delay_cost, each.false_alarm_cost) for each in setup.pool.problems)
    return max(setup.streams * price, float(totals.gaps.max()))


def _differ(one: Floats, two: Floats, dearest: float, allowed: float = 0.0) -> bool:
    """Whether two measures of each episode have different means, beyond chance and beyond what is `allowed`."""
    differences, episodes = one - two, len(one)
    error = np.hypot(half_width(differences, np.arange(episodes)), UNSEEN_IN_A_COMPARISON * dearest / episodes)
    return bool(abs(differences.mean()) > BEYOND_CHANCE * error + allowed)


def _warn_of_drift(regrets: Floats, design: Design, dearest: float) -> None:
    """A policy that acts by chance cannot be asked to repeat itself, so compare its first half with its second."""
    blocks = design.blocks()
    if not design.by_chance or blocks[-1] + 1 < BLOCKS:
        return
    first, second = np.split(np.bincount(blocks, regrets) / np.bincount(blocks), 2)
    if _differ(first, second, dearest=0.0, allowed=UNSEEN * dearest * design.lanes / design.episodes):
        warn(
            f"the policy changed while it was scored, as with an ε that decays by the call: its regret was "
            f"{first.mean():.3g} in the first half of the episodes, and {second.mean():.3g} in the second",
            AccuracyWarning,
        )
