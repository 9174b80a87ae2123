"""Fixed likelihoods of the public events, as a practitioner would get them: by counting."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.baselines._tasks import training_setup, typical, watch
from anticq_gym.model._family import Family
from anticq_gym.model._packing import SIGNAL_MARGIN
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of

AFTER_CHANGE = 10
"""How many steps after the change the baselines count. In our tasks, later ones come too late to matter."""
LONG_AFTER_CHANGE = 100
"""Real people may react late, so a second design counts so many."""
SIZES = 1.0, 0.5, 2.0
"""The change that is best to look for is often smaller or larger than the one that was counted, by these factors."""
_SHIFTS = 1e-6, 30.0
"""The least and the largest that a `Problem` takes."""
CERTAIN = 50.0
"""The log-likelihood ratio of an event that only one state allows."""


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Gives the log-likelihood ratio of an event, after the change against before it."""

    problem: Problem
    by_event: Floats
    """The ratios of the actions, by bin, first action and second action."""
    context: int = 0
    """How many numbers of a family's context end an observation."""
    second_column: int = 0
    bin_column: int = 0
    """Where the second action and the bin begin in an observation, if nudges have moved them, and otherwise 0."""

    def of_observations(self, observations: Any, last_bin: Integers) -> tuple[Floats, Integers]:
        """For Memory observations without their context. It also returns the new bin."""
        tables, (bins, firsts, seconds) = tables_of(self.problem), self.by_event.shape
        if tables.public_gaussian:
            signals = observations[..., 1] * (tables.shift + SIGNAL_MARGIN)
            return _gaussian_log_ratio(signals, self.problem.signal_shift or 0.0), last_bin
        first = observations[..., :firsts].argmax(axis=-1)
        second = observations[..., self.second_column or firsts :][..., :seconds].argmax(axis=-1) if seconds > 1 else 0
        bin = observations[..., self.bin_column or -bins :][..., :bins].argmax(axis=-1) if bins > 1 else last_bin
        return self._of_actions(first, second, last_bin, bin), bin

    def of_events(self, events: Any, last_bin: Integers) -> Floats:
        """For the rows of a log, whose Gaussian signals are turned so that the change raises them."""
        if (tables := tables_of(self.problem)).public_gaussian:
            return _gaussian_log_ratio(events["reading"], tables.shift)
        return self._of_actions(events["first_action"], events["second_action"], last_bin, events["bin"])

    def _of_actions(self, first: Integers, second: Any, last_bin: Integers, bin: Integers) -> Floats:
        return self.by_event[bin, first, second] + log_ratio(tables_of(self.problem).moves)[last_bin, bin]


@functools.lru_cache(maxsize=8)
def evidence_of(task: Problem | Family) -> Evidence:
    """A family's problems are counted together."""
    setup = training_setup(task)
    moved = (setup.options.second_column, setup.options.bin_column) if setup.layout.ways > 1 else ()
    task = task._ways[0] if isinstance(task, Problem) else task  # The detectors that use it never nudge.
    return Evidence(typical(task), log_ratio(chances_of(task, AFTER_CHANGE)), setup.pool.contexts.shape[1], *moved)


@functools.lru_cache(maxsize=8)
def chances_of(task: Problem | Family, steps_after: int) -> Floats:
    """The chances of the actions, by hidden state, bin, first action and second action.

    Where agents show their signal, these are its true likelihoods. Otherwise they are counted in simulated episodes,
    before the change and in so many steps after it. Every count starts at 1, so that no ratio is infinite.
    """
    tables, layout = tables_of(typical(task)), training_setup(task).layout
    if tables.public_gaussian:
        return np.ones((2, 1, 1, 1))
    if tables.reveals_signal and isinstance(task, Problem):
        return np.repeat(tables.signal_matrix[:, None, :, None], layout.bins, axis=1)
    counts = np.ones((2, layout.bins, layout.actions, max(layout.second_actions, 1)))
    for _, lanes in watch(task, seed=0):
        if lanes["delay"].min() >= steps_after:
            break
        counted = (lanes["steps"] > 0) & (lanes["delay"] < steps_after)
        events = [lanes[name][counted] for name in ("changed", "bin", "first_action", "second_action")]
        counts += np.bincount(np.ravel_multi_index(events, counts.shape), minlength=counts.size).reshape(counts.shape)
    return np.asarray(counts / counts.sum(axis=(2, 3), keepdims=True))


def designs_of(problem: Problem | Family) -> list[Evidence]:
    """What a practitioner might take "after the change" to look like on a real log. The first is the baselines' own."""
    soon, late = (chances_of(problem, steps) for steps in (AFTER_CHANGE, LONG_AFTER_CHANGE))
    counted = [soon] if np.array_equal(soon, late) else [soon, late]
    return [_resized(typical(problem), chances, size) for chances in counted for size in SIZES]


def _resized(problem: Problem, chances: Floats, size: float) -> Evidence:
    """The evidence of a change `size` times as large, after which the chances go as before × ratio ** size."""
    ratios = size * log_ratio(chances)
    if tables_of(problem).public_gaussian:
        shift = problem.signal_shift or 0.0
        problem = problem.replace(signal_shift=math.copysign(np.clip(abs(size * shift), *_SHIFTS), shift))
    elif size != 1:
        ratios -= logsumexp(ratios, axis=(1, 2), b=chances[0], keepdims=True)
    return Evidence(problem, ratios)


def _gaussian_log_ratio(signals: Floats, shift: float) -> Floats:
    return shift * (signals - shift / 2)


def log_ratio(chances: Floats) -> Floats:
    """`chances` has the hidden state as its first axis."""
    before, after = np.log(np.maximum(chances, 1e-300))
    return np.clip(after - before, -CERTAIN, CERTAIN)
