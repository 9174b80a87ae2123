"""A bank of filters: each kind's belief and chance after any events, and the mean gaps that follow from them.

A gap is that under one kind: what an action costs beyond the best action of one who is told that kind.
"""

from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._events import make_scratch
from anticq_gym.model._filter import interval_of
from anticq_gym.model._follow import TRACK, require_known_start, take_as_unseen, take_record
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._packing import pack
from anticq_gym.solvers._gaps import Advantages

_KEPT = ("belief", "sure_log_odds", "peak", "peak_step", "steps", "bin")
FILTER = np.dtype([("chance", "f8"), *((name, TRACK[name]) for name in _KEPT)], align=True)
"""A kind's chance, and what lasts of its track. A bank is a row of these. A kind that is ruled out stands still."""
_WEIGHED_TRACK = np.dtype([*((name, TRACK[name]) for name in TRACK.names or ()), ("weight", "f8")], align=True)
SUMMARY = np.dtype(
    [
        ("belief", "f8"),
        ("stopping_gap", "f8"),  # These two, like the belief, are means over the kinds.
        ("waiting_gap", "f8"),
        ("kind", "i8"),  # The likeliest.
        ("kind_chance", "f8"),
        ("peak_step", "i8"),  # The likeliest time of the change under that kind.
        ("event_chance", "f8"),  # Of the last event; 0 if every kind ruled it out.
        ("fingerprint", "f8"),  # Equal for banks with the same chances, beliefs and bins.
    ]
)


class Banks:
    """Starts and updates the banks of one mixture. Without `advantages`, all gaps are given as 0."""

    def __init__(self, mixture: Mixture, advantages: Advantages | None = None) -> None:
        for kind in mixture.kinds:
            require_known_start(kind)
        self.mixture, rows = mixture, len(mixture.kinds) * mixture._layout.bins
        self.advantages = advantages or Advantages(np.arange(rows + 1), *np.zeros((3, rows)))
        self._packed, self._first = pack(mixture.kinds), np.zeros((1, len(mixture.kinds)), FILTER)
        self._first["chance"], self._first["bin"] = mixture.shares, self._packed.problems["initial_bin"]
        self._first["belief"] = self._first["peak"] = self._packed.problems["initial_belief"]
        self.first_summary = self.summaries(self._first)

    def start(self, count: int) -> Any:
        """So many banks before any event."""
        return self._first.repeat(count, axis=0)

    def follow(self, banks: Any, places: Integers, events: Any) -> Any:
        """Give each `EVENT` in turn to the bank at its place, and return a `SUMMARY` after each."""
        summaries, scratch = np.zeros(len(events), SUMMARY), make_scratch(self._packed, self.mixture._layout.actions, 1)
        tracks = np.zeros(banks.shape[1], _WEIGHED_TRACK)
        _follow(self._packed, self.advantages, banks, tracks, scratch, places, events, summaries)
        return summaries

    def summaries(self, banks: Any) -> Any:
        """A `SUMMARY` of each bank as it stands. It runs uncompiled, and so is for a few."""
        summaries = np.zeros(len(banks), SUMMARY)
        for bank, summary in zip(banks, summaries, strict=True):
            _summarise(self.advantages, bank, summary)
        return summaries


@inline
def _copy(source: Any, target: Any) -> None:
    target["belief"], target["sure_log_odds"] = source["belief"], source["sure_log_odds"]
    target["peak"], target["peak_step"] = source["peak"], source["peak_step"]
    target["steps"], target["bin"] = source["steps"], source["bin"]


@inline
def _take(packed: Any, bank: Any, tracks: Any, scratch: Any, event: Any) -> float:
    """Bayes' rule over the kinds. Return the event's chance. If it is 0, its actions are taken as unseen."""
    total = 0.0
    for kind in range(len(bank)):
        track = tracks[kind]
        if bank[kind]["chance"] > 0.0:
            _copy(bank[kind], track)
            track["problem"] = kind
            track["weight"] = bank[kind]["chance"] * take_record(packed, track, scratch, event)
            total += track["weight"]
    for kind in range(len(bank)):
        if bank[kind]["chance"] > 0.0:
            if total > 0.0:
                bank[kind]["chance"] = tracks[kind]["weight"] / total
            else:
                _copy(bank[kind], tracks[kind])
                take_as_unseen(packed, tracks[kind], event["bin"])
            _copy(tracks[kind], bank[kind])
    return total


@inline
def _summarise(advantages: Advantages, bank: Any, summary: Any) -> None:
    """Into a summary that holds zeros."""
    bins = (len(advantages.first) - 1) // len(bank)
    for kind in range(len(bank)):
        chance, belief, row = bank[kind]["chance"], bank[kind]["belief"], kind * bins + bank[kind]["bin"]
        if chance > 0.0:
            piece = interval_of(advantages.lows, advantages.first[row], advantages.first[row + 1], belief)
            advantage = advantages.values[piece] + advantages.slopes[piece] * (belief - advantages.lows[piece])
            summary["belief"] = min(summary["belief"] + chance * belief, 1.0)
            summary["stopping_gap"] += chance * max(-advantage, 0.0)
            summary["waiting_gap"] += chance * max(advantage, 0.0)
            summary["fingerprint"] += chance * np.sqrt(row + 2.0 + belief)
            if chance > summary["kind_chance"]:
                summary["kind"], summary["kind_chance"], summary["peak_step"] = kind, chance, bank[kind]["peak_step"]


@kernel
def _follow(
    packed: Any,
    advantages: Advantages,
    banks: Any,
    tracks: Any,
    scratch: Any,
    places: Integers,
    events: Any,
    summaries: Any,
) -> None:
    for index in range(len(events)):
        summaries[index]["event_chance"] = _take(packed, banks[places[index]], tracks, scratch, events[index])
        _summarise(advantages, banks[places[index]], summaries[index])
