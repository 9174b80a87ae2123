"""When the changes come, by the column `changed` alone.

`initial_belief` and `change_rate` play two parts. They say when changes come, and they move the belief that agents go
by. So a fit can bend them to explain what people do, such as trying the options at random when an episode begins. The
model then tells of changes that the log says did not happen.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym.logs._fitting._intervals import draw_around_peak, intervals_of
from anticq_gym.logs._fitting._parameters import FEWEST_STARTS, parameters_of
from anticq_gym.logs._fitting._search import search
from anticq_gym.logs._fitting._surface import Surface
from anticq_gym.logs._likelihood import Sample
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.model._agents import SignalAgent
from anticq_gym.model._packing import layout_of
from anticq_gym.model._problem import Problem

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
