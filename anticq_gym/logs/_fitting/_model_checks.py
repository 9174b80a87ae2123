"""Check a fitted model against independent actions on held-out rows, and its timing against the column `changed`.

Where agents show their signals and the change is known, independent actions *are* the model. So a tie proves nothing
against it, and only a model that is clearly worse is in doubt.

`initial_belief` and `change_rate` play two parts. They say when changes come, and they move the belief that agents go
by. So a fit can bend them to explain what people do, such as trying the options at random when an episode begins. The
model then tells of changes that the log says did not happen.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtri

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.logs._fitting._intervals import draw_around_peak, intervals_of
from anticq_gym.logs._fitting._parameters import FEWEST_STARTS, parameters_of
from anticq_gym.logs._fitting._search import search
from anticq_gym.logs._fitting._surface import IMPOSSIBLE_ROW, Surface
from anticq_gym.logs._likelihood import Sample
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.model._agents import SignalAgent
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._scoring._confidence import half_width

FEWEST_ROWS = 40
FEWEST_EPISODES = 20
"""With so many, whole episodes are held out. With fewer, single rows are, and still move the beliefs."""
ONE_IN = 4
CLEARLY = 1.7
"""A loss is clear at this many times half its 95% interval, which luck brings about once in a thousand checks."""
LEAST_LOSS = 0.002
"""A smaller loss of log-likelihood in each row is not worth a warning, however clear."""


def held_out_rows(sample: Sample, random: np.random.Generator) -> Flags | None:
    """A quarter of the rows, from before the change and from after it alike. None for a log that is too short."""
    if len(sample) < FEWEST_ROWS:
        return None
    units = _units(sample)
    # Units are dealt out kind by kind. A unit's kind is which values of `changed` it has, as the bits of a number.
    kinds = np.zeros(units.max() + 1, np.int64)
    np.bitwise_or.at(kinds, units, 2 ** (sample.changed + 1))
    held = np.zeros(len(kinds), bool)
    for kind in np.unique(kinds):
        held[random.permutation(np.flatnonzero(kinds == kind))[1::ONE_IN]] = True
    return held[units]


def compare_held_out(sample: Sample, held: Flags, problem: Problem) -> dict[str, float]:
    """`Fit.held_out`, for a problem that was fitted to the other rows."""
    model = sample.row_logs(problem)[held]
    model = np.where(model == -np.inf, IMPOSSIBLE_ROW, model)
    independent = _independent_logs(sample, sample.changed + 1, ~held)[held]
    return {
        "rows": len(model),
        "rows_before": int((sample.changed[held] == 0).sum()),
        "rows_after": int((sample.changed[held] == 1).sum()),
        "model": float(model.mean()),
        "independent": float(independent.mean()),
        "error": half_width(model - independent, _units(sample)[held]),
    }


def is_clearly_worse(held_out: dict[str, float]) -> bool:
    return held_out["independent"] - held_out["model"] > max(CLEARLY * held_out["error"], LEAST_LOSS)


def explains_nothing(sample: Sample, log_likelihood: float, numbers: int) -> bool:
    """Whether the fit beats actions that never change by no more than its free `numbers` would by luck."""
    unchanging = _independent_logs(sample, np.zeros(len(sample), np.int64), np.ones(len(sample), bool)).sum()
    return bool(2 * (log_likelihood - unchanging) < chdtri(numbers, 0.05))


def _units(sample: Sample) -> Integers:
    """What is held out as one, and is independent of the others."""
    return sample.episodes if sample.episode_count >= FEWEST_EPISODES else np.arange(len(sample))


def _independent_logs(sample: Sample, states: Integers, learned_from: Flags) -> Floats:
    """Each row's log-likelihood if its actions depend only on the bin and on its entry of `states`, from 0 to 2."""
    events, layout = sample.events, sample.layout
    if layout.kind is PublicGaussian:
        signals = sample.actions - sample.actions[learned_from].mean()
        counts = np.bincount(states[learned_from], minlength=3)
        residuals = (
            signals - (np.bincount(states[learned_from], signals[learned_from], 3) / np.maximum(counts, 1))[states]
        )
        variance = max(float((residuals[learned_from] ** 2).mean()), 1e-300)
        return -0.5 * (residuals**2 / variance + math.log(2 * math.pi * variance))

    def counted(given: Integers, outcomes: Integers, count: int) -> Floats:
        table = np.full((given.max() + 1, count), 0.5)  # Half a count each, so that nothing is impossible.
        np.add.at(table, (given[learned_from], outcomes[learned_from]), 1)
        return np.log(table / table.sum(axis=1, keepdims=True))[given, outcomes]

    bins, seconds = events["bin"].astype(np.int64), max(layout.second_actions, 1)
    actions = events["first_action"].astype(np.int64) * seconds + events["second_action"]
    last_bins = np.where(sample.starts, layout.bins, np.roll(bins, 1))
    of_actions = counted(states + 3 * bins, actions, layout.actions * seconds)
    return of_actions + counted(states + 3 * last_bins, bins, layout.bins)


CLEAR_GAIN = 6.0
"""In the log-likelihood of `changed`. A true model falls so far short in about one log of 400."""
_SILENT = Problem(
    agent=SignalAgent(), signal_matrix=[[0.5, 0.5], [0.5, 0.5]], change_rate=0.05, delay_cost=1, false_alarm_cost=1
)
"""Its actions say nothing, so that fitting it fits `changed` alone."""


class Timing:
    """A fit to `changed` alone, which starts from the values of a `fitted` problem."""

    def __init__(self, fitted: Problem, sample: Sample, on_tries: Callable[[int], object]) -> None:
        self._fitted, self._sample, self._random = fitted, sample, np.random.default_rng(0)
        silent = _SILENT.replace(change_rate=fitted.change_rate, initial_belief=fitted.initial_belief)
        labels = copy.copy(sample)
        labels.layout, labels.events = layout_of(silent), np.zeros_like(sample.events)
        names = ["change_rate", "initial_belief"] if sample.episode_count >= FEWEST_STARTS else ["change_rate"]
        self._surface = Surface(silent, parameters_of(silent, names, labels), labels, on_tries)
        self._search = search(self._surface, 1.0, self._random)
        self.values = self._surface.value(self._surface.best)

    def intervals(self) -> dict[str, tuple[Any, Any]]:
        return intervals_of(self._search, draw_around_peak(self._search, self._random))

    def disagreement(self, start_was_free: bool) -> str:
        """How the fitted problem differs from what `changed` says. It is empty if the two agree."""
        fitted, surface, first_rows = self._fitted, self._surface, self._sample.changed[self._sample.starts]
        gain = surface.highest - surface(surface.start[None])[0]
        # Alarms would then place the change before the first row, where the log never has it.
        made_up = start_was_free and float(fitted.initial_belief) > fitted.change_rate and (first_rows == 0).all()
        if gain < CLEAR_GAIN and not made_up:
            return ""
        theirs = " and ".join(f"{name} {getattr(fitted, name):.2g}" for name in self.values)
        own = " and ".join(f"{round(value, 6):.2g}" for value in self.values.values())
        return f"the model has {theirs}, where the column changed alone gives {own}"


def has_labels(sample: Sample) -> bool:
    return bool((sample.changed != UNKNOWN).any())
