"""What each simulated episode adds up to.

The gap of an action is Q(belief, action) - V(belief): how much more it costs than the best one, with optimal play
after both. Whatever a policy remembers, the mean cost of its episodes is V(start) plus the mean sum of its gaps. Only
mistakes add to that sum, so it varies far less than the cost does, and each gap shows what kind of mistake it was.
With several streams this holds for each, since no action in one changes the law of another.

Nothing here reads a reward. The sums come from the env's own records, so they are the same under every `reward=`.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.solvers._pieces._costs import stopping_cost
from anticq_gym.solvers._scoring._play import UNCOUNTED, Step
from anticq_gym.solvers._solution import Solution

MAX_STEPS = 2_000_000
"""In an env without a step limit, an episode this long is taken for one that never ends."""
PILE = 250_000
"""Steps of single lanes wait until there are so many, since a solution answers quickest for many beliefs at once."""
MOST_PILED_CALLS = 2000
"""However few the lanes, the pile holds no more steps of the whole batch than this."""
_READ_BY_A_MOVE = ("problem", "belief", "bin", "steps")


class Totals(NamedTuple):
    """Each has one entry for each episode. A stream that is truncated counts as stopping there.

    Attributes:
        problem: Which problem the episode had.
        lane: Which lane played it.
        truncated: Whether it reached the step limit.
        delay: A stream's expected delay, given its beliefs. This and the next are means over the streams.
        false_alarm: The chance that a stream's alarm was false, given its last belief.
        nudge_cost: What it paid for nudges. This and the rest are sums over the streams.
        realized_cost: Its cost, given the hidden state.
        expected_cost: Its cost, given its beliefs. That has the mean of `realized_cost` unless the policy knows more.
        gaps: The sum of all its gaps. Beside the next three, that holds what the solution's own values are off by.
        early: The gaps of its stops.
        late: The gaps of continuing where the optimum stops.
        wrong_way: The gaps of continuing in one way where the optimum continues in another.
    """

    problem: Integers
    lane: Integers
    truncated: Flags
    delay: Floats
    false_alarm: Floats
    nudge_cost: Floats
    realized_cost: Floats
    expected_cost: Floats
    gaps: Floats
    early: Floats
    late: Floats
    wrong_way: Floats


class Ledger:
    """Adds up steps to `Totals`. Until then, it keeps an account for each stream of each episode."""

    def __init__(self, solutions: Sequence[Solution], episodes: int, streams: int) -> None:
        self._solutions, self._streams, accounts = solutions, streams, episodes * streams
        self._delay_costs = np.array([each.problem.delay_cost for each in solutions])
        self._false_alarm_costs = np.array([each.problem.false_alarm_cost for each in solutions])
        self._lane, self._problem = np.zeros(episodes, np.int64), np.zeros(accounts, np.int64)
        self._stopped = np.zeros(accounts, bool)
        self._delay, self._false_alarm, self._nudge_cost, self._realized_cost = np.zeros((4, accounts))
        self._gaps, self._early, self._late, self._wrong_way = np.zeros((4, accounts))
        self._first_late = np.full(accounts, np.iinfo(np.int64).max)
        self._pile: list[Step] = []

    def add_up(self, steps: Iterator[Step]) -> Totals:
        for step in steps:
            self._pile.append(step._replace(observations=None))
            if len(self._pile) >= min(PILE / len(step.ends), MOST_PILED_CALLS):
                self._enter_pile()
        if self._pile:
            self._enter_pile()

        def by_episode(accounts: Any) -> Any:
            return accounts.reshape(-1, self._streams)

        expected_cost = self._cost(self._problem, self._delay, self._false_alarm) + self._nudge_cost
        costs = self._nudge_cost, self._realized_cost, expected_cost
        return Totals(
            by_episode(self._problem)[:, 0],
            self._lane,
            ~by_episode(self._stopped).all(axis=1),
            by_episode(self._delay).mean(axis=1),
            by_episode(self._false_alarm).mean(axis=1),
            *(by_episode(each).sum(axis=1) for each in (*costs, self._gaps, self._early, self._late, self._wrong_way)),
        )

    def _enter_pile(self) -> None:
        steps, self._pile = self._pile, []
        before, after = _joined([step.before for step in steps]), _joined([step.after for step in steps])
        episodes = np.concatenate([step.episodes for step in steps])
        accounts = episodes * self._streams + np.concatenate([step.streams for step in steps])
        counted, continued = episodes != UNCOUNTED, after["steps"] > before["steps"]
        if after["steps"][counted].max() > MAX_STEPS:
            raise ValueError(f"the policy has not stopped after {MAX_STEPS:,} steps; give the env a step limit")
        self._stopped[accounts[counted & ~continued]] = True
        moves = np.flatnonzero(counted & continued)
        # The way is read from the env, since a wrapper may have changed the policy's action.
        actions = action_of(after["way"][moves].astype(np.int64))
        self._enter_moves(accounts[moves], {name: before[name][moves] for name in _READ_BY_A_MOVE}, actions)

        ends = np.flatnonzero(np.concatenate([step.ends for step in steps]))
        last = _joined([step.last for step in steps])[counted[ends].repeat(self._streams)]
        ends = ends[counted[ends]]
        self._lane[episodes[ends]] = ends % len(steps[0].ends)
        self._enter_ends((episodes[ends, None] * self._streams + np.arange(self._streams)).ravel(), last)

    def _enter_moves(self, accounts: Integers, before: dict[str, Any], actions: Integers) -> None:
        """Enter steps that continue. `before` holds fields of the lanes' records, as they were at each decision."""
        problems, beliefs, bins, times = (before[name] for name in _READ_BY_A_MOVE)
        np.add.at(self._delay, accounts, beliefs)
        for solution, rows in self._by_problem(problems):
            late = solution.action(beliefs[rows], bins[rows]) == STOP
            if not solution.problem.nudges:
                # Until it is first late, a stream goes as the optimum's would, and has no gap. From there on it may
                # reach beliefs whose values the solver had no reason to refine, and its gaps make up for their errors.
                np.minimum.at(self._first_late, accounts[rows[late]], times[rows[late]])
                strayed = times[rows] >= self._first_late[accounts[rows]]
                rows, late = rows[strayed], late[strayed]
            values = solution.value(beliefs[rows], bins[rows])
            q = solution.q(beliefs[rows], bins[rows])
            taken = q[np.arange(len(rows)), actions[rows]]
            best_way = np.delete(q, STOP, axis=1).min(axis=1)
            np.add.at(self._gaps, accounts[rows], taken - values)
            np.add.at(self._late, accounts[rows[late]], np.maximum(taken - values, 0.0)[late])
            np.add.at(self._wrong_way, accounts[rows[~late]], (taken - best_way)[~late])

    def _enter_ends(self, accounts: Integers, last: Lanes) -> None:
        self._problem[accounts], self._nudge_cost[accounts] = last["problem"], last["paid"]
        self._false_alarm[accounts] = 1 - last["belief"]
        self._realized_cost[accounts] = self._cost(last["problem"], last["delay"], last["changed"] == 0) + last["paid"]
        for solution, rows in self._by_problem(last["problem"]):
            beliefs, bins = last["belief"][rows], last["bin"][rows]
            gaps = stopping_cost(solution.problem.false_alarm_cost, beliefs) - solution.value(beliefs, bins)
            self._early[accounts[rows]] = gaps
            self._gaps[accounts[rows]] += gaps

    def _cost(self, problems: Integers, delays: Floats, false_alarms: Floats) -> Floats:
        return self._delay_costs[problems] * delays + self._false_alarm_costs[problems] * false_alarms

    def _by_problem(self, problems: Integers) -> Iterator[tuple[Solution, Integers]]:
        """Each problem's solution, with the places in `problems` that have it."""
        order = np.argsort(problems, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(problems[order])) + 1):
            if len(rows):
                yield self._solutions[problems[rows[0]]], rows


def _joined(records: list[Lanes]) -> Lanes:
    return np.concatenate([each.view(np.uint8) for each in records]).view(LANE)  # As bytes, NumPy copies them at once.
