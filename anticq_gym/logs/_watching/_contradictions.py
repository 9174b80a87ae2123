"""Check a model against a log as it streams in: its change rate, what people do, and a public Gaussian signal.

Each check sets what the model expected of a row, given the rows above it, against what came. It speaks only when the
gap is both beyond luck and large enough to matter, since no model of real people is exactly true.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, rel_entr

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.logs._events import signals_in_units
from anticq_gym.logs._likelihood import ALMOST_ONE, weigh_row
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._watching._tracker import Part, grown
from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import TRACK, follow_lanes
from anticq_gym.model._packing import PublicGaussian, layout_of, packed_of
from anticq_gym.model._problem import Problem

BEYOND_LUCK = 11.0
"""A log-likelihood ratio against the model. A true model reaches it in about one check of 60,000 at most."""
LEAST_GAP = 0.004
"""The same ratio for each row. It is what 45% in place of 50% comes to, or a tenth of a standard deviation."""
RATE_FACTORS = 2.0 ** np.array([0, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6])
"""The other change rates that are tried, after the model's own. The nearest wins if the model's is off by about 40%."""
FULLY_CHECKED = 200_000
"""Once the rows times the possible actions pass this, ever fewer rows have their actions checked."""
_LARGEST_SCORE = 8.0
_LEAST_CHANCE = 1e-30
_WHEN = {UNKNOWN: "", 0: " before the change", 1: " after the change"}


class Contradictions:
    def __init__(self, problem: Problem) -> None:
        self._rates = np.minimum(problem.change_rate * RATE_FACTORS, 1)
        changed = min(float(problem.initial_belief), ALMOST_ONE)
        self._start, self._chances = (1 - changed, changed), np.zeros((0, len(self._rates), 2))
        self._log_likelihoods = np.zeros(len(self._rates))
        self._events = _Signals(problem) if layout_of(problem).kind is PublicGaussian else _Actions(problem)

    def take(self, part: Part, episode_count: int) -> None:
        self._chances, expected = grown(self._chances, episode_count, self._start), np.empty(len(part.rows))
        known = part.log._changed()
        _weigh_rates(self._rates, part.episodes, part.rows, known, self._chances, self._log_likelihoods, expected)
        self._events.take(part, known, expected)

    def found(self) -> Iterator[tuple[str, str]]:
        """The topic and the text of each contradiction so far."""
        yield from self._events.found()
        gains = self._log_likelihoods - self._log_likelihoods[0]
        if gains.max() > BEYOND_LUCK:
            ours, theirs = self._rates[0], self._rates[gains.argmax()]
            yield (
                "rate",
                f"the change comes at a rate nearer {theirs:.2g} a row than the model's change_rate of {ours:.3g}",
            )


@kernel
def _weigh_rates(
    rates: Floats,
    episodes: Integers,
    rows: Any,
    known: Integers,
    chances: Floats,
    log_likelihoods: Floats,
    expected: Floats,
) -> None:
    """Run the forward algorithm at each rate. `expected` gets the model's chance that a row lies after the change."""
    for index in range(len(rows)):
        own, before, after = chances[episodes[index]], rows[index]["before"], rows[index]["after"]
        expected[index] = own[0, 1] + own[0, 0] * rates[0] if known[index] == UNKNOWN else known[index]
        for place in range(len(rates)):
            own[place, 0], own[place, 1], chance = weigh_row(
                own[place, 0], own[place, 1], rates[place], before, after, known[index]
            )
            log_likelihoods[place] += math.log(max(chance, _LEAST_CHANCE))


class _Actions:
    """How often each action is taken, and how often one repeats the last, beside how often the model expects it."""

    def __init__(self, problem: Problem) -> None:
        self._layout, self._packed = layout_of(problem), packed_of(problem)
        self._scratch = make_scratch(self._packed, self._layout.actions, 1)
        self._shape = self._layout.actions, max(self._layout.second_actions, 1)
        # Of rows, of times that it came, and of times that it was expected to. Actions are by `changed` too.
        self._tallies = np.zeros((3, len(_WHEN), sum(self._shape)))
        self._repeats = np.zeros(3)
        self._rows = 0
        self._words: Any = {}

    def take(self, part: Part, known: Integers, expected: Floats) -> None:
        stride = 1 + self._rows * math.prod(self._shape) // FULLY_CHECKED
        checked = slice(-self._rows % stride, None, stride)
        self._rows, self._words = self._rows + len(known), part.log._words
        events, rows = part.events[checked], part.rows[checked]
        chances = self._chances_of_actions(events, rows, expected[checked])
        firsts, seconds = chances.sum(axis=2), chances.sum(axis=1)
        taken = [
            np.eye(count)[events[name]]
            for count, name in zip(self._shape, ("first_action", "second_action"), strict=True)
        ]
        by_state = np.eye(len(_WHEN))[known[checked] - UNKNOWN].T
        self._tallies[0] += by_state.sum(axis=1, keepdims=True)
        self._tallies[1] += by_state @ np.hstack(taken)
        self._tallies[2] += by_state @ np.hstack([firsts, seconds])
        later = np.flatnonzero(rows["step"] > 1)
        last = rows["last_action"][later]
        self._repeats += len(later), (events["first_action"][later] == last).sum(), firsts[later, last].sum()

    def _chances_of_actions(self, events: Any, rows: Any, changed: Floats) -> Floats:
        """By row, first action and second action; given the row's physical state."""
        chances, no_starts = np.empty((len(rows), *self._shape)), np.zeros(len(rows), bool)
        tracks, others = np.zeros(len(rows), TRACK), events.copy()
        for first, second in np.ndindex(self._shape):
            others["first_action"], others["second_action"] = first, second
            tracks["belief"], tracks["bin"], tracks["sure_log_odds"] = rows["last_belief"], rows["last_bin"], 0
            follow_lanes(self._packed, tracks, self._scratch, others, no_starts, np.empty(len(rows)))
            chances[:, first, second] = (1 - changed) * tracks["before"] + changed * tracks["after"]
        return chances / np.maximum(chances.sum(axis=(1, 2), keepdims=True), _LEAST_CHANCE)

    def found(self) -> Iterator[tuple[str, str]]:
        evidence = _evidence_against(*self._tallies)
        if evidence.max() > BEYOND_LUCK:
            # Of two actions, each is as far off as the other. The one that comes too often tells more.
            worst = (evidence * np.where(self._tallies[1] > self._tallies[2], 1, 0.99)).argmax()
            state, action = map(int, np.unravel_index(worst, evidence.shape))
            rows, came, expected = self._tallies[:, state, action]
            name = f"action {self._words[action]!r}" if action in self._words else f"action {action}"
            name = name if action < self._layout.actions else f"second action {action - self._layout.actions}"
            yield (
                "actions",
                f"{name} is taken in {came / rows:.1%} of the rows{_WHEN[state + UNKNOWN]}, "
                f"where the model expects {expected / rows:.1%}",
            )
        elif _evidence_against(*self._repeats) > BEYOND_LUCK:
            rows, came, expected = self._repeats
            yield (
                "actions",
                f"{came / rows:.1%} of the actions repeat the last one, where the model expects {expected / rows:.1%}",
            )


def _evidence_against(rows: Any, came: Any, expected: Any) -> Any:
    """The log-likelihood ratio of the share that came against the share that was expected; 0 if the gap is slight."""
    rows = np.maximum(rows, 1)
    share, expected_share = came / rows, np.clip(expected / rows, 1e-12, 1 - 1e-12)
    gap = rel_entr(share, expected_share) + rel_entr(1 - share, 1 - expected_share)
    return np.where(gap > LEAST_GAP, rows * gap, 0)


class _Signals:
    """The mean and the spread of a public Gaussian signal, about what the model expects of each row."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._shift = problem, abs(problem.signal_shift or 0)
        self._sums = np.zeros((len(_WHEN), 7))
        """By `changed`."""

    def take(self, part: Part, known: Integers, changed: Floats) -> None:
        readings, shift = part.events["reading"], self._shift
        # A row that may lie on either side of the change is not normal, but its score is: the quantile of its rank.
        ranks = (1 - changed) * ndtr(readings) + changed * ndtr(readings - shift)
        scores = np.clip(ndtri(np.clip(ranks, 0, 1)), -_LARGEST_SCORE, _LARGEST_SCORE)
        residuals = (readings - changed * shift) / np.sqrt(1 + changed * (1 - changed) * shift**2)
        terms = np.ones(len(scores)), scores, scores**2, residuals, residuals**2, readings, changed * shift
        self._sums += np.transpose([np.bincount(known - UNKNOWN, term, len(_WHEN)) for term in terms])

    def found(self) -> Iterator[tuple[str, str]]:
        rows = self._sums[:, 0].sum()
        score, _, _, _, came, expected = self._sums[:, 1:].sum(axis=0) / max(rows, 1)
        if (gap := score**2 / 2) > LEAST_GAP and rows * gap > BEYOND_LUCK:
            came, expected = signals_in_units(np.array([came, expected]), self._problem)
            yield (
                "mean",
                f"the signal's mean is {came:.5g}, where the model's signal_mean leads it to expect {expected:.5g}",
            )
        for when, (rows, *sums) in zip(_WHEN.values(), self._sums, strict=True):
            _, squared_score, residual, squared_residual, _, _ = np.divide(sums, max(rows, 1))
            variance = max(squared_residual - residual**2, 0)
            gap = min(_variance_gap(variance), _variance_gap(squared_score))
            if rows > 2 and gap > max(LEAST_GAP, BEYOND_LUCK / (rows - 2)):
                yield (
                    "scale",
                    f"the signal spreads {math.sqrt(variance):.2g} times as widely{when} as the model's signal_scale "
                    "says, and the model sees only a change of the mean",
                )


def _variance_gap(variance: float) -> float:
    """The log-likelihood ratio, for each row, of a normal law with this variance against one with variance 1."""
    return (variance - 1 - math.log(max(variance, _LEAST_CHANCE))) / 2
