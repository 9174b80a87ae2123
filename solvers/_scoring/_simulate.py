"""The cost of any policy, from the Q-gaps along simulated episodes.

The cost of an episode has the same mean as V(start) plus the sum of Q(belief, action) - V(belief) over
its steps, whatever the policy remembers. Only mistakes add to that sum, so it varies far less. The costs that were
really paid are added up beside it, and must agree.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.solvers._scoring._audit import PEEKING
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._evaluation import Score
from anticq_gym.solvers._scoring._play import Step, play
from anticq_gym.solvers._scoring._read_env import EnvParts
from anticq_gym.solvers._solution import Solution

MAX_LANES = 1000
MAX_WRAPPED_LANES = 50
MAX_STEPS = 2_000_000
EPISODES_IN_TURN = 500
"""A policy that acts by chance may toss one coin for the whole batch, so its lanes play this many episodes each."""
BLOCKS = 32
_BATCH = 2_000_000
_SUMS = ("early", "late", "delay", "alarm", "paid", "truncated", "began", "problem")


def lanes_for(parts: EnvParts, episodes: int) -> int:
    return min(episodes, MAX_WRAPPED_LANES if parts.wrappers else MAX_LANES)


class _Ledger:
    """What each episode adds up to. Steps wait in a pile, since the solver is quicker on many beliefs at once."""

    def __init__(self, solutions: Sequence[Solution], count: int, quota: int) -> None:
        self.solutions, self.quota = solutions, quota
        self.costs = np.array([[each.problem.delay_cost, each.problem.false_alarm_cost] for each in solutions]).T
        self.sums = {name: np.zeros(count * quota) for name in _SUMS}
        self._pile: list[tuple[Step, Integers]] = []
        self._time = 0

    def add(self, step: Step, played: Integers) -> None:
        self._pile.append((step._replace(observations=None), played.copy()))
        if len(self._pile) * (len(played) + 100) >= (_BATCH if len(self.solutions) > 1 else _BATCH // 20):
            self.settle()

    def settle(self) -> None:
        if not self._pile:
            return
        steps, played = [step for step, _ in self._pile], np.array([played for _, played in self._pile])
        time, lane = np.nonzero(live := played < self.quota)
        episode, ends = lane * self.quota + played[live], np.array([step.ends for step in steps])[live]
        before, after = (np.array([step[field].view(np.uint8) for step in steps]).view(LANE) for field in (3, 4))
        went, last = after["steps"][live] > before["steps"][live], after[time[ends], lane[ends]]
        waits = {name: before[name][live][went] for name in ("belief", "bin", "problem")}
        self._credit("delay", episode[went], waits["belief"])
        self._credit("late", episode[went], self._gaps(waits, stop=False))
        delay_cost, alarm_cost = self.costs[:, last["problem"]]
        for name, values in {  # Truncation counts as a stop.
            "early": self._gaps(last, stop=True),
            "alarm": 1 - last["belief"],
            "paid": delay_cost * last["delay"] + alarm_cost * (last["changed"] == 0),
            "truncated": went[ends],
            "began": self._time + time[ends] - last["steps"],
            "problem": last["problem"],
        }.items():
            self.sums[name][episode[ends]] = values
        if after["steps"].max() > MAX_STEPS:
            raise ValueError(f"the policy has not stopped after {MAX_STEPS:,} steps; give the env a step limit")
        self._time, self._pile = self._time + len(steps), []

    def _credit(self, name: str, episodes: Integers, values: Floats) -> None:
        np.add.at(self.sums[name], episodes, values)

    def _gaps(self, lanes: Lanes | dict[str, Any], stop: bool) -> Floats:
        order, gaps = np.argsort(lanes["problem"], kind="stable"), np.zeros(len(lanes["problem"]))
        for rows in np.split(order, np.flatnonzero(np.diff(lanes["problem"][order])) + 1) if len(order) else ():
            solution, beliefs, bins = (
                self.solutions[lanes["problem"][rows[0]]],
                lanes["belief"][rows],
                lanes["bin"][rows],
            )
            values, stopping = solution.value(beliefs, bins), solution.problem.false_alarm_cost * (1 - beliefs)
            if stop:
                gaps[rows] = stopping - values
            elif (late := values >= stopping).any():  # Where it is best to continue, doing so has no gap.
                gaps[rows[late]] = np.maximum(solution.q(beliefs[late], bins[late])[:, 0] - values[late], 0.0)
        return gaps


def half_width(values: Floats, groups: Integers, unseen: float) -> float:
    """Of a 95% interval for the mean. Groups are independent; `unseen` allows for what was too rare to be drawn."""
    totals = np.bincount(groups, values - values.mean())[np.bincount(groups) > 0]
    freedom = max(len(totals) - 1, 1)
    student = 1.96 + 2.4 / freedom + 3 / freedom**2 + 5.4 / freedom**4
    return math.hypot(student * math.sqrt(totals @ totals * len(totals) / freedom) / len(values), unseen)


def sample_episodes(
    actor: Actor, parts: EnvParts, solutions: Sequence[Solution], episodes: int, seed: int, lanes: int | None
) -> Score:
    """Every lane plays the same number of whole episodes, so short ones are not favoured.

    `lanes` is None for a policy that acts by chance.
    """
    random, count = lanes is None, lanes or lanes_for(parts, max(episodes // EPISODES_IN_TURN, 1))
    quota = math.ceil(episodes / count)
    ledger, played = _Ledger(solutions, count, quota), np.zeros(count, np.int64)
    for step in play(actor, parts, count, seed):
        ledger.add(step, played)
        played += step.ends
        if played.min() >= quota:
            break
    ledger.settle()
    sums, total = ledger.sums, count * quota
    problems, each = sums["problem"].astype(np.int64), np.arange(total)
    if random and count > 1:  # Episodes that overlap in time may depend on each other, and distant ones cannot.
        groups = np.argsort(np.argsort(sums["began"], kind="stable")) * BLOCKS // total
    else:  # A wrapper may carry something from one episode of a lane to the next.
        groups = each // quota if parts.wrappers and count >= BLOCKS else each
    rare = 3.5 / (quota if random else total)
    optimal, (delay_cost, alarm_cost) = np.array([each.cost for each in solutions]), ledger.costs[:, problems]
    regrets, believed = sums["early"] + sums["late"], delay_cost * sums["delay"] + alarm_cost * sums["alarm"]
    worst = max(ledger.costs.max(), regrets.max())
    unseen = rare * worst
    if random and actor.remembers:  # One toss can make it wait out the episode.
        unseen = max(unseen, 3.5 / total * ledger.costs[0].max() * min(parts.setup.step_limit, MAX_STEPS))

    def disagree(one: Floats, two: Floats, allowed: float) -> bool:
        return abs((one - two).mean()) > 2.8 * half_width(one - two, each, 5 * worst / total) + allowed

    if disagree(sums["paid"], believed, 0.0):
        raise ValueError(PEEKING)
    if disagree(believed, optimal[problems] + regrets, 10 * max(each._error for each in solutions)):
        regrets = believed - optimal[problems]
    visits = np.bincount(problems, minlength=len(solutions))
    return Score(
        cost=float(optimal.mean() + regrets.mean()),
        delay=float(sums["delay"].mean()),
        false_alarm_rate=float(sums["alarm"].mean()),
        truncation_rate=float(sums["truncated"].mean()),
        error=half_width(regrets, groups, unseen),
        delay_error=half_width(sums["delay"], groups, rare * max(sums["delay"].max(), 1)),
        false_alarm_error=half_width(sums["alarm"], groups, rare),
        early_regret=float(sums["early"].mean()),
        problem_regrets=np.bincount(problems, regrets, len(solutions)) / np.where(visits, visits, np.nan),
    )
