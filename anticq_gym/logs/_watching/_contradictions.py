"""Check a model against a log as it streams in.

There is one check. A *fact* is something that may be true of a row, such as "action 1 is taken". How often it came true
is set against the model's chances of it, given the rows above. The check speaks only when the gap is both beyond luck
and large enough to matter, since no model of real people is exactly true.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, rel_entr

from anticq_gym._support._checks import Flags, Floats
from anticq_gym.logs._events import signals_in_units
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._watching._tracker import Part
from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import TRACK, follow_lanes
from anticq_gym.model._packing import PublicGaussian, layout_of, packed_of
from anticq_gym.model._problem import Problem

BEYOND_LUCK = 11.0
"""A log-likelihood ratio against the model. A true model reaches it for about one fact of 30,000 at most."""
LEAST_GAP = 0.004
"""The same ratio for each row. It is what 45% in place of 50% comes to."""
LEAST_RATE_GAP = 0.06
"""Changes are rare, so their least gap is this share of the change rate. It is what a rate 40% off comes to."""
FULLY_CHECKED = 200_000
"""Once the rows times the possible actions pass this, ever fewer rows are checked."""
SIGNAL_LEVELS = -5, -1.5, 0, 1.5, 5
"""A Gaussian signal is set against these levels, in standard deviations from each of its two means."""
_CHANGE = "the change comes", "that follow an unchanged one"
Facts = Iterator[tuple[str, Flags, Floats]]
"""Each fact in words, whether it is true of each row, and the model's chance of that."""


class Contradictions:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._layout, self._packed = problem, layout_of(problem), packed_of(problem)
        self._scratch = make_scratch(self._packed, self._layout.actions, 1)
        self._shape, self._rows = (self._layout.actions, max(self._layout.second_actions, 1)), 0
        self._tallies: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(3))
        """By fact and kind of row: the rows, the times that it came true, and the times that it should have."""

    def take(self, part: Part) -> None:
        rows, known, rate = part.rows, part.log._changed(), self._problem.change_rate
        at_risk = (known != UNKNOWN) & (rows["step"] > 1) & (rows["last_unchanged"] == rows["step"] - 1)
        self._tallies[_CHANGE] += at_risk.sum(), known[at_risk].sum(), rate * at_risk.sum()

        stride = 1 + self._rows * math.prod(self._shape) // FULLY_CHECKED
        checked = np.arange(-self._rows % stride, len(rows), stride)
        self._rows, known = self._rows + len(rows), np.where(rows["changed"], 1, known)
        # The belief knows nothing of `changed`, so it gives the chance of the change only until that column speaks.
        checked = checked[((known != UNKNOWN) | (rows["last_unchanged"] == 0))[checked]]
        events, rows, known = part.events[checked], rows[checked], known[checked]
        changed = np.where(known == UNKNOWN, rows["last_belief"] + (1 - rows["last_belief"]) * rate, known)
        if self._layout.kind is PublicGaussian:
            facts = self._of_signals(events["reading"], changed)
        else:
            facts = self._of_actions(events, rows, changed, part.log._words)
        # In one sum, the errors of the two sides could cancel.
        sides = {"that it puts before the change": changed <= 0.5, "that it puts after the change": changed > 0.5}
        for fact, came, chances in facts:
            for side, own in sides.items():
                self._tallies[fact, side] += own.sum(), came @ own.astype(float), chances @ own

    def _of_signals(self, readings: Floats, changed: Floats) -> Facts:
        shift = abs(signed_shift := self._problem.signal_shift or 0)
        way = "below" if signed_shift < 0 else "above"
        for level in np.union1d(SIGNAL_LEVELS, np.add(SIGNAL_LEVELS, shift)):
            fact = f"the signal is {way} {signals_in_units(level, self._problem):.12g}"
            yield fact, readings > level, (1 - changed) * ndtr(-level) + changed * ndtr(shift - level)

    def _of_actions(self, events: Any, rows: Any, changed: Floats, words: Any) -> Facts:
        chances = self._chances_of_actions(events, rows, changed)
        firsts, seconds, taken = chances.sum(axis=2), chances.sum(axis=1), events["first_action"]
        for action in range(self._layout.actions):
            yield f"action {words.get(action, action)!r} is taken", taken == action, firsts[:, action]
        for action in range(self._layout.second_actions):
            yield f"second action {action} is taken", events["second_action"] == action, seconds[:, action]
        is_later, last = rows["step"] > 1, rows["last_action"]
        yield "the action repeats the last", is_later & (taken == last), is_later * firsts[np.arange(len(rows)), last]

    def _chances_of_actions(self, events: Any, rows: Any, changed: Floats) -> Floats:
        """By row, first action and second action; given the row's physical state."""
        chances, no_starts = np.empty((len(rows), *self._shape)), np.zeros(len(rows), bool)
        tracks, others = np.zeros(len(rows), TRACK), events.copy()
        for first, second in np.ndindex(self._shape):
            others["first_action"], others["second_action"] = first, second
            tracks["belief"], tracks["bin"], tracks["sure_log_odds"] = rows["last_belief"], rows["last_bin"], 0
            follow_lanes(self._packed, tracks, self._scratch, others, no_starts, np.empty(len(rows)))
            chances[:, first, second] = (1 - changed) * tracks["before"] + changed * tracks["after"]
        return chances / np.maximum(chances.sum(axis=(1, 2), keepdims=True), 1e-30)

    def worst(self) -> str:
        """The clearest contradiction so far in words, if there is one."""
        least = [LEAST_RATE_GAP * self._problem.change_rate if key == _CHANGE else LEAST_GAP for key in self._tallies]
        rows, came, expected = np.reshape(list(self._tallies.values()), (-1, 3)).T
        came, expected = came / np.maximum(rows, 1), np.clip(expected / np.maximum(rows, 1), 1e-12, 1 - 1e-12)
        gaps = rel_entr(came, expected) + rel_entr(1 - came, 1 - expected)
        evidence = rows * gaps * (gaps > least)
        if evidence.max(initial=0) <= BEYOND_LUCK:
            return ""
        fact, side = list(self._tallies)[place := evidence.argmax()]
        return f"{fact} in {came[place]:.2%} of the rows {side}, where it expects {expected[place]:.2%}"
