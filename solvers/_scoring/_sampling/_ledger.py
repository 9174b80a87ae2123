"""What each simulated episode adds up to.

The gap of an action is Q(belief, action) - V(belief): how much more it costs than the best one, with optimal play
after both. Whatever a policy remembers, the mean cost of its episodes is V(start) plus the mean sum of its gaps. Only
mistakes add to that sum, so it varies far less than the cost does, and each gap shows what kind of mistake it was.

Nothing here reads a reward. The sums come from the env's own records, so they are the same under every `reward=`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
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


class Ledger:
    """Each attribute but `solutions` has one entry for each episode. A truncated episode counts as stopping there.

    Attributes:
        solutions: The optimum of each problem.
        problem: Which problem the episode had.
        lane: Which lane played it.
        truncated: Whether it reached the step limit.
        delay: Its expected delay, given its beliefs.
        false_alarm: The chance that its alarm was false, given its last belief.
        nudge_cost: What it paid for nudges.
        realized_cost: Its cost, given the hidden state.
        gaps: The sum of all its gaps. Beside the next three, that holds what the solution's own values are off by.
        early: The gap of its stop.
        late: The gaps of continuing where the optimum stops.
        wrong_way: The gaps of continuing in one way where the optimum continues in another.
    """

    def __init__(self, solutions: Sequence[Solution], episodes: int) -> None:
        self.solutions = solutions
        self.problem, self.lane = np.zeros((2, episodes), np.int64)
        self.truncated = np.zeros(episodes, bool)
        self.delay, self.false_alarm, self.nudge_cost, self.realized_cost = np.zeros((4, episodes))
        self.gaps, self.early, self.late, self.wrong_way = np.zeros((4, episodes))
        self.delay_costs = np.array([each.problem.delay_cost for each in solutions])
        self.false_alarm_costs = np.array([each.problem.false_alarm_cost for each in solutions])
        self._first_late = np.full(episodes, np.iinfo(np.int64).max)
        self._pile: list[Step] = []

    @property
    def expected_cost(self) -> Floats:
        """Each episode's cost, given its beliefs. It has the mean of `realized_cost` unless the policy knows more."""
        return self._cost(self.problem, self.delay, self.false_alarm) + self.nudge_cost

    def add(self, step: Step) -> None:
        self._pile.append(step._replace(observations=None))
        if len(self._pile) >= min(PILE / len(step.ends), MOST_PILED_CALLS):
            self.settle()

    def settle(self) -> None:
        """Enter the steps that wait in the pile."""
        steps, self._pile = self._pile, []
        if not steps:
            return
        before, after = _joined([step.before for step in steps]), _joined([step.after for step in steps])
        episodes = np.concatenate([step.episodes for step in steps])
        counted, continued = episodes != UNCOUNTED, after["steps"] > before["steps"]
        if after["steps"][counted].max() > MAX_STEPS:
            raise ValueError(f"the policy has not stopped after {MAX_STEPS:,} steps; give the env a step limit")
        moves = np.flatnonzero(counted & continued)
        # The way is read from the env, since a wrapper may have changed the policy's action.
        actions = action_of(after["way"][moves].astype(np.int64))
        self._enter_moves(episodes[moves], {name: before[name][moves] for name in _READ_BY_A_MOVE}, actions)
        ends = np.flatnonzero(counted & np.concatenate([step.ends for step in steps]))
        self._enter_ends(episodes[ends], after[ends])
        self.truncated[episodes[ends]], self.lane[episodes[ends]] = continued[ends], ends % len(steps[0].ends)

    def _enter_moves(self, episodes: Integers, before: dict[str, Any], actions: Integers) -> None:
        """Enter steps that continue. `before` holds fields of the lanes' records, as they were at each decision."""
        problems, beliefs, bins, times = (before[name] for name in _READ_BY_A_MOVE)
        np.add.at(self.delay, episodes, beliefs)
        for solution, rows in self._by_problem(problems):
            late = solution.action(beliefs[rows], bins[rows]) == STOP
            if not solution.problem.nudges:
                # Until it is first late, an episode goes as the optimum's would, and has no gap. From there on it may
                # reach beliefs whose values the solver had no reason to refine, and its gaps make up for their errors.
                np.minimum.at(self._first_late, episodes[rows[late]], times[rows[late]])
                strayed = times[rows] >= self._first_late[episodes[rows]]
                rows, late = rows[strayed], late[strayed]
            values = solution.value(beliefs[rows], bins[rows])
            q = solution.q(beliefs[rows], bins[rows])
            taken = q[np.arange(len(rows)), actions[rows]]
            best_way = np.delete(q, STOP, axis=1).min(axis=1)
            np.add.at(self.gaps, episodes[rows], taken - values)
            np.add.at(self.late, episodes[rows[late]], np.maximum(taken - values, 0.0)[late])
            np.add.at(self.wrong_way, episodes[rows[~late]], (taken - best_way)[~late])

    def _enter_ends(self, episodes: Integers, last: Lanes) -> None:
        self.problem[episodes], self.nudge_cost[episodes] = last["problem"], last["paid"]
        self.false_alarm[episodes] = 1 - last["belief"]
        self.realized_cost[episodes] = self._cost(last["problem"], last["delay"], last["changed"] == 0) + last["paid"]
        for solution, rows in self._by_problem(last["problem"]):
            beliefs, bins = last["belief"][rows], last["bin"][rows]
            gaps = stopping_cost(solution.problem.false_alarm_cost, beliefs) - solution.value(beliefs, bins)
            self.early[episodes[rows]] = gaps
            self.gaps[episodes[rows]] += gaps

    def _cost(self, problems: Integers, delays: Floats, false_alarms: Floats) -> Floats:
        return self.delay_costs[problems] * delays + self.false_alarm_costs[problems] * false_alarms

    def _by_problem(self, problems: Integers) -> Iterator[tuple[Solution, Integers]]:
        """Each problem's solution, with the places in `problems` that have it."""
        order = np.argsort(problems, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(problems[order])) + 1):
            if len(rows):
                yield self.solutions[problems[rows[0]]], rows


def _joined(records: list[Lanes]) -> Lanes:
    return np.concatenate([each.view(np.uint8) for each in records]).view(LANE)  # As bytes, NumPy copies them at once.
