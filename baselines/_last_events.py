"""The best rule that a search finds on the last few events alone. It shows how much memory a task needs."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.baselines._likelihoods import EPISODES, training_setup, watch
from anticq_gym.baselines._tuning import warn_unconverged
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_task, fair_step_limit

MAX_EVENTS = 32
MAX_CELLS = 2_000_000
"""Episodes times steps."""
FEWEST_VISITS = 20
_MIX = np.int64(0x5851F42D4C957F2D)


@dataclass(frozen=True)
class LastEvents:
    """A policy for Memory tasks that looks the last `k` events up in a table. It ignores a family's context."""

    k: int
    _weights: Floats
    """Turn an observation into the number of its event. 0 is no event, as before the start."""
    _reading: int
    _tables: tuple[tuple[int, Integers, Flags], ...]
    """Length, windows and whether to stop on each, from short to long. A long window overrules a short one."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Integers]:
        events = self._events(observation)
        older = np.zeros((*events.shape, self.k), np.int64) if state is None else state
        state = np.concatenate([events[..., None], older[..., :-1]], axis=-1) * (events > 0)[..., None]
        stops = np.zeros(events.shape, bool)
        for length, windows, choices in self._tables:
            codes = _encode([state[..., back] for back in range(length)])
            places = np.minimum(np.searchsorted(windows, codes), len(windows) - 1)
            stops = np.where(windows[places] == codes, choices[places], stops)
        return stops.astype(np.int64), state

    def _events(self, observation: Any) -> Integers:
        """A Gaussian signal that is public counts in steps of about one standard deviation."""
        seen = np.asarray(observation, float)[..., : len(self._weights)]
        levels = 2**20 * (np.rint(8 * seen[..., self._reading]) + 9) * seen[..., 0] if self._reading else 0
        return np.asarray(np.rint(seen @ self._weights + levels), np.int64)


def _encode(events: list[Any]) -> Integers:
    with np.errstate(over="ignore"):
        return np.asarray(functools.reduce(lambda code, event: code * _MIX + event, events))


def last_events(problem: Problem | Family | str, k: int) -> LastEvents:
    """Search, by policy iteration on simulated episodes, for the best rule on the last `k` events."""
    rule, unfinished = _search(as_task(problem), _checks.integer("k", k, 1, MAX_EVENTS))
    if unfinished > 0.05:
        warn_unconverged("last_events", unfinished)
    return rule


@functools.lru_cache(maxsize=1)
def _episodes(task: Problem | Family) -> tuple[LastEvents, Integers, Floats, Floats, float]:
    """An empty rule; events, beliefs and costs of stopping, by time and episode; and the share left unchanged."""
    setup, limit = training_setup(task), fair_step_limit(task)
    layout, options, numbers = setup.layout, setup.options, setup.packed.problems
    weights = np.zeros(len(setup.bounds[0]) - setup.pool.contexts.shape[1])
    weights[: layout.actions] = 1 + np.arange(layout.actions)
    weights[layout.actions :][: layout.second_actions] = 2**7 * np.arange(layout.second_actions)
    if options.bin_column:
        weights[options.bin_column :] = 2**10 * np.arange(layout.bins)
    rule = LastEvents(0, weights, 0 if layout.physical else options.reading_column, ())
    steps = min(max(math.ceil(8 / numbers["change_rate"].min()), 100), 4000)
    rows = [
        (rule._events(seen), lanes["belief"].copy(), lanes["problem"].copy())
        for seen, lanes in itertools.islice(watch(task, 2, min(EPISODES, MAX_CELLS // steps)), steps)
    ]
    events, beliefs, problems = map(np.array, zip(*rows, strict=True))
    delays = numbers["delay_cost"][problems] * beliefs
    costs = delays.cumsum(axis=0) - delays + numbers["false_alarm_cost"][problems] * (1 - beliefs)
    costs[-1] += delays[-1] * max(limit - len(costs), 0)  # A rule that has not stopped by now may never.
    return rule, events, beliefs, costs, float(1 - beliefs[-1].mean())


@functools.lru_cache(maxsize=32)
def _search(task: Problem | Family, k: int) -> tuple[LastEvents, float]:
    blank, events, beliefs, costs, unfinished = _episodes(task)
    shorter = _search(task, k - 1 if k <= 3 else k * 2 // 3)[0] if k > 1 else blank
    padded = np.vstack([np.zeros((k, events.shape[1]), np.int64), events])
    codes = _encode([padded[k - back : len(padded) - back] for back in range(k)])
    windows, first, index, visits = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    time, episode = np.unravel_index(first, events.shape)
    history = np.stack([padded[k + time - back, episode] for back in range(k)], axis=-1)
    inherited = np.zeros(len(windows), bool)
    for length, known, choices in shorter._tables:
        codes = _encode([history[:, back] for back in range(length)])
        places = np.minimum(np.searchsorted(known, codes), len(known) - 1)
        inherited = np.where(known[places] == codes, choices[places], inherited)
    index, free = index.reshape(events.shape), visits >= FEWEST_VISITS
    # Windows are ranked by the belief that they stand for while an alarm is still in question.
    early = np.maximum.accumulate(beliefs, axis=0) < 0.999
    early = np.vstack([np.ones_like(early[:3]), early[:-3]])
    suspicion = (np.bincount(index[early], beliefs[early], len(windows)) + 1e-9) / (
        np.bincount(index[early], minlength=len(windows)) + 1e-9
    )
    starts = [inherited, *(np.where(free, suspicion >= level, inherited) for level in 1 - np.geomspace(0.9, 0.01, 12))]
    stops = _improve(min(starts, key=lambda each: _cost(each, index, costs)), free, index, costs)
    kept = free | (k == 1)
    return LastEvents(
        k, blank._weights, blank._reading, (*shorter._tables, *[(k, windows[kept], stops[kept])] * int(kept.any()))
    ), unfinished


def _stopping(stops: Flags, index: Integers) -> Flags:
    chosen = stops[index]
    chosen[-1] = True
    return chosen


def _cost(stops: Flags, index: Integers, costs: Floats) -> float:
    return float(costs[_stopping(stops, index).argmax(axis=0), np.arange(costs.shape[1])].mean())


def _improve(stops: Flags, free: Flags, index: Integers, costs: Floats) -> Flags:
    """Turn the windows around where that clearly pays, as many of them at once as still lowers the cost."""
    times = np.arange(len(costs))[:, None]
    for _ in range(12):
        ends = np.minimum.accumulate(np.where(_stopping(stops, index), times, len(costs))[::-1], axis=0)[::-1]
        time, episode = np.nonzero(times[:-1] <= ends[0])
        window = index[time, episode]
        gains = (costs[ends[time + 1, episode], episode] - costs[time, episode]) * np.where(stops[window], -1, 1)
        totals, squares = (np.bincount(window, each, len(stops)) for each in (gains, gains**2))
        turned = np.flatnonzero(free & (totals > 1.5 * np.sqrt(squares)))
        turned, least = turned[np.argsort(-totals[turned])], _cost(stops, index, costs)
        while len(turned) and _cost(trial := stops ^ np.isin(np.arange(len(stops)), turned), index, costs) >= least:
            turned = turned[: len(turned) // 2]
        if not len(turned):
            break
        stops = trial
    return stops
