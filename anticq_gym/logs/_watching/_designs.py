"""The ways in which a practitioner might design a CUSUM or Shiryaev's rule. A rival gets the best of them.

Both rules add up log-likelihood ratios, so a design is a choice of what "after the change" looks like. People may
react at once, for a while only, or late, so the actions are counted both in the first rows after the change and in all
of them. And the change that is best to look for is often smaller or larger than the one that was counted.
"""

import math

import numpy as np
from scipy.special import logsumexp

from anticq_gym._support._checks import Floats
from anticq_gym.baselines._likelihoods import AFTER_CHANGE, Evidence, chances_of, log_ratio
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import Problem

SIZES = 1.0, 0.5, 2.0
"""Of the change to look for, as multiples of the one that was counted."""
LONG_AFTER_CHANGE = 100
"""Simulated episodes have no end, so this many rows stand for all."""
_SHIFTS = 1e-6, 30.0
"""The least and the largest that a `Problem` takes."""


def designs_from_log(problem: Problem, part: Part, tracker: Tracker) -> list[Evidence]:
    """By counting the actions in a labelled log."""
    return _designs(problem, [_counted(problem, part, tracker, rows) for rows in (AFTER_CHANGE, NEVER)])


def designs_from_model(problem: Problem) -> list[Evidence]:
    """By counting the actions in simulated episodes. The first is the design that the baselines have."""
    return _designs(problem, [chances_of(problem, rows) for rows in (AFTER_CHANGE, LONG_AFTER_CHANGE)])


def _counted(problem: Problem, part: Part, tracker: Tracker, rows_after: int) -> Floats:
    layout, events = layout_of(problem), part.events
    counts = np.ones((2, layout.bins, layout.actions, max(layout.second_actions, 1)))  # So that no ratio is infinite.
    since_change = part.rows["step"] - tracker.changes[part.episodes]
    states = np.where(since_change >= 0, 1, part.log._changed())
    counted = (states != UNKNOWN) & (since_change < rows_after)
    places = states, events["bin"], events["first_action"], events["second_action"]
    np.add.at(counts, tuple(each[counted] for each in places), 1)
    return np.asarray(counts / counts.sum(axis=(2, 3), keepdims=True))


def _designs(problem: Problem, counted: list[Floats]) -> list[Evidence]:
    """`counted` has the chances of the actions, as `chances_of` lays them out, for each way to count."""
    if np.array_equal(counted[0], counted[1]):
        counted = counted[:1]
    return [_resized(problem, chances, size) for chances in counted for size in SIZES]


def _resized(problem: Problem, chances: Floats, size: float) -> Evidence:
    """The evidence of a change `size` times as large, after which the chances go as before × ratio ** size."""
    ratios = size * log_ratio(chances)
    if layout_of(problem).kind is PublicGaussian:
        shift = problem.signal_shift or 0.0
        problem = problem.replace(signal_shift=math.copysign(np.clip(abs(size * shift), *_SHIFTS), shift))
    elif size != 1:
        ratios -= logsumexp(ratios, axis=(1, 2), b=chances[0], keepdims=True)
    return Evidence(problem, ratios)
