"""The best rule that a search finds on the last few events alone. It shows how much memory a task needs.

A *window* is a run of the last k events. The search simulates episodes, and then does policy iteration on which windows
to stop at. A window that is seen too seldom to be judged does as the rule on a shorter window does.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.baselines._tasks import EPISODES, copies_for, training_setup, warn_unfinished, watch
from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_task, fair_step_limit

MAX_EVENTS = 32
MAX_SIMULATED_STEPS = 2_000_000
"""Over all episodes. It limits the search's time and memory."""
EPISODE_LENGTHS = 100, 4000
"""The least and the most steps for which an episode is simulated."""
MEAN_TIMES_TO_CHANGE = 8
"""Within those limits it runs for so many mean times to the change, after which all but 0.03% have changed."""
MOST_UNFINISHED = 0.05
"""If more than this share of the episodes had no change, a warning says so."""
FEWEST_VISITS = 20
"""A window needs this many visits to get a choice of its own."""
CLEAR_GAIN = 1.5
"""A window's choice is turned around if that gains this many standard errors. Less would fit the noise."""
MAX_ITERATIONS = 12
SURE_BELIEF, STEPS_ONCE_SURE = 0.999, 3
"""This many steps after its belief has come so high, an episode says nothing more about where to stop."""
STARTING_LEVELS = 1 - np.geomspace(0.9, 0.01, 12)
"""The search starts from the best rule that stops on the windows whose mean belief reaches one of these."""

# An event's number adds up its parts. Each part is multiplied by more than the parts before it can add up to.
_SECOND_ACTION_UNIT, _BIN_UNIT, _SIGNAL_UNIT = 2**7, 2**10, 2**20
_SIGNAL_LEVELS = 8
"""A public Gaussian signal is rounded to so many levels on each side of zero: about one standard deviation each."""
_HASH_MULTIPLIER = np.int64(0x5851F42D4C957F2D)


@dataclasses.dataclass(frozen=True)
class LastEvents:
    """A policy for Memory tasks that looks the last `k` events up in a table.

    It ignores a family's context, and never nudges.
    """

    k: int
    _weights: Floats
    """They turn an observation into the number of its event. 0 is no event, as before the start."""
    _reading: int
    """The column of a public Gaussian signal, or 0 if there is none."""
    _tables: tuple[tuple[int, Integers, Flags], ...]
    """From short windows to long: their length, their sorted hashes, and whether to stop on each."""
    _one_stream = True

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Integers]:
        """Act on one observation or a batch. The state is the window, with the newest event first."""
        events = self._events(observation)[..., None]
        older = np.zeros((*events.shape[:-1], self.k), np.int64) if state is None else state
        windows = np.where(events > 0, np.concatenate([events, older[..., :-1]], axis=-1), 0)
        return self._stops(windows).astype(np.int64), windows

    def _events(self, observation: Any) -> Integers:
        seen = np.asarray(observation, float)[..., : len(self._weights)]
        numbers = seen @ self._weights
        if self._reading:
            level = np.rint(_SIGNAL_LEVELS * seen[..., self._reading]) + _SIGNAL_LEVELS + 1
            numbers = numbers + _SIGNAL_UNIT * level * seen[..., 0]  # Column 0 says whether there is an event.
        return np.asarray(np.rint(numbers), np.int64)

    def _stops(self, windows: Integers) -> Flags:
        """The longest window that is in a table decides."""
        stops = np.zeros(windows.shape[:-1], bool)
        for length, known, choices in self._tables:
            hashes = _hash([windows[..., back] for back in range(length)])
            places = np.minimum(np.searchsorted(known, hashes), len(known) - 1)
            stops = np.where(known[places] == hashes, choices[places], stops)
        return stops


def _hash(events: Sequence[Integers]) -> Integers:
    with np.errstate(over="ignore"):
        return np.asarray(functools.reduce(lambda hashes, event: hashes * _HASH_MULTIPLIER + event, events))


def last_events(problem: Problem | Family | str, k: int) -> LastEvents:
    """Search, by policy iteration on simulated episodes, for the best rule on the last `k` events."""
    rule, unfinished = _search(as_task(problem), _checks.integer("k", k, 1, MAX_EVENTS))
    if unfinished > MOST_UNFINISHED:
        warn_unfinished("last_events", unfinished)
    return copies_for(problem, rule, "memory")


def _rule_that_never_stops(setup: Setup) -> LastEvents:
    layout, options = setup.layout, setup.options
    weights = np.zeros(len(setup.bounds[0]) - setup.pool.contexts.shape[1])
    weights[: layout.actions] = 1 + np.arange(layout.actions)
    weights[layout.actions :][: layout.second_actions] = _SECOND_ACTION_UNIT * np.arange(layout.second_actions)
    if options.bin_column:
        weights[options.bin_column :][: layout.bins] = _BIN_UNIT * np.arange(layout.bins)
    return LastEvents(0, weights, 0 if layout.physical else options.reading_column, ())


class _Sample(NamedTuple):
    """Simulated episodes that nobody stopped. Each array is by step and episode."""

    events: Integers
    beliefs: Floats
    costs: Floats
    """What the whole episode costs if it stops at that step."""


@functools.lru_cache(maxsize=1)
def _simulate(task: Problem | Family) -> _Sample:
    setup = training_setup(task)
    reader, problems = _rule_that_never_stops(setup), setup.packed.problems
    steps = int(np.clip(math.ceil(MEAN_TIMES_TO_CHANGE / problems["change_rate"].min()), *EPISODE_LENGTHS))
    watched = watch(task, seed=2, episodes=min(EPISODES, MAX_SIMULATED_STEPS // steps))
    rows = [
        (reader._events(observations), lanes["belief"].copy(), lanes["problem"].copy())
        for observations, lanes in itertools.islice(watched, steps)
    ]
    events, beliefs, drawn = map(np.array, zip(*rows, strict=True))
    delays = problems["delay_cost"][drawn] * beliefs
    costs = delays.cumsum(axis=0) - delays + problems["false_alarm_cost"][drawn] * (1 - beliefs)
    # A rule that has not stopped by the last step may never, so it pays up to the step limit.
    costs[-1] += delays[-1] * max(fair_step_limit(task) - len(costs), 0)
    return _Sample(events, beliefs, costs)


@functools.lru_cache(maxsize=32)
def _search(task: Problem | Family, k: int) -> tuple[LastEvents, float]:
    """Return the rule, and the share of the simulated episodes that had no change."""
    events, beliefs, costs = _simulate(task)
    if k == 1:
        shorter = _rule_that_never_stops(training_setup(task))
    else:  # The lengths 1, 2, 3, 5, 8 and so on share their searches.
        shorter, _ = _search(task, k - 1 if k <= 3 else k * 2 // 3)

    padded = np.vstack([np.zeros((k, events.shape[1]), np.int64), events])
    earlier = [padded[k - back : len(padded) - back] for back in range(k)]
    hashes, first, windows, visits = np.unique(
        _hash(earlier), return_index=True, return_inverse=True, return_counts=True
    )
    windows = windows.reshape(events.shape)  # Which of the distinct windows each step of each episode shows.
    inherited = shorter._stops(np.stack([each.ravel()[first] for each in earlier], axis=-1))

    judged, mean_beliefs = visits >= FEWEST_VISITS, _mean_beliefs(windows, beliefs, len(hashes))
    starts = [inherited, *(np.where(judged, mean_beliefs >= level, inherited) for level in STARTING_LEVELS)]
    stops = _improve(min(starts, key=lambda start: _cost(start, windows, costs)), judged, windows, costs)

    kept = judged | (k == 1)
    tables = (*shorter._tables, (k, hashes[kept], stops[kept])) if kept.any() else shorter._tables
    return dataclasses.replace(shorter, k=k, _tables=tables), float(1 - beliefs[-1].mean())


def _mean_beliefs(windows: Integers, beliefs: Floats, count: int) -> Floats:
    """The belief that each window stands for while an alarm is in question; 1 for one that is seen only later."""
    unsure = np.maximum.accumulate(beliefs, axis=0) < SURE_BELIEF
    counted = np.vstack([np.ones_like(unsure[:STEPS_ONCE_SURE]), unsure[:-STEPS_ONCE_SURE]])
    visits = np.bincount(windows[counted], minlength=count)
    totals = np.bincount(windows[counted], beliefs[counted], count)
    return np.divide(totals, visits, out=np.ones(count), where=visits > 0)


def _stopping_steps(stops: Flags, windows: Integers) -> Flags:
    """By step and episode, whether the rule stops. At the last step it must."""
    stopping = stops[windows]
    stopping[-1] = True
    return stopping


def _cost(stops: Flags, windows: Integers, costs: Floats) -> float:
    first_stops = _stopping_steps(stops, windows).argmax(axis=0)
    return float(costs[first_stops, np.arange(costs.shape[1])].mean())


def _improve(stops: Flags, judged: Flags, windows: Integers, costs: Floats) -> Flags:
    """Turn the choices around where that clearly pays, as many of them at once as still lowers the cost."""
    for _ in range(MAX_ITERATIONS):
        gains, errors = _gains_from_turning(stops, windows, costs)
        turned = np.flatnonzero(judged & (gains > CLEAR_GAIN * errors))
        turned, cost = turned[np.argsort(-gains[turned])], _cost(stops, windows, costs)
        while len(turned):
            trial = stops.copy()
            trial[turned] = ~trial[turned]
            if _cost(trial, windows, costs) < cost:
                break
            turned = turned[: len(turned) // 2]
        else:
            return stops
        stops = trial
    return stops


def _gains_from_turning(stops: Flags, windows: Integers, costs: Floats) -> tuple[Floats, Floats]:
    """For each window, what the other choice would have saved over all its visits, and that total's standard error."""
    steps = np.arange(len(costs))[:, None]
    own_stop = np.where(_stopping_steps(stops, windows), steps, len(costs))
    next_stop = np.minimum.accumulate(own_stop[::-1], axis=0)[::-1]
    step, episode = np.nonzero(steps[:-1] <= next_stop[0])
    window = windows[step, episode]
    saved_by_stopping = costs[next_stop[step + 1, episode], episode] - costs[step, episode]
    gains = np.where(stops[window], -saved_by_stopping, saved_by_stopping)
    totals: Any = np.bincount(window, gains, len(stops))
    return totals, np.sqrt(np.bincount(window, gains**2, len(stops)))
