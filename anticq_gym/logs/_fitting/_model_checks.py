"""Check a fitted model against independent actions on held-out rows, and its timing against the column `changed`.

Where agents show their signals and the change is known, independent actions *are* the model. So a tie proves nothing
against it, and only a model that is clearly worse is in doubt.

`initial_belief` and `change_rate` play two parts. They say when changes come, and they move the belief that agents go
by. So a fit can bend them to explain what people do, such as trying the options at random when an episode begins. The
model then tells of changes that the log says did not happen.
"""

import copy
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.logs._fitting._parameters import FEWEST_STARTS, parameters_of
from anticq_gym.logs._fitting._search import Search
from anticq_gym.logs._fitting._surface import IMPOSSIBLE_ROW, Surface
from anticq_gym.logs._likelihood import Sample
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


def compare_held_out(found: Search, draws: Floats) -> dict[str, float] | None:
    """`Fit.held_out`, for a quarter of the rows from before the change and after it. `draws` lie around the peak."""
    if len(sample := found.surface.sample) < FEWEST_ROWS:
        return None
    # A unit is what is held out as one, and is independent of the others.
    units = sample.episodes if sample.episode_count >= FEWEST_EPISODES else np.arange(len(sample))
    # Units are dealt out kind by kind. A unit's kind is which values of `changed` it has, as the bits of a number.
    kinds = np.zeros(units.max() + 1, np.int64)
    np.bitwise_or.at(kinds, units, 2 ** (sample.changed + 1))
    held_units = [found.random.permutation(np.flatnonzero(kinds == kind))[1::ONE_IN] for kind in np.unique(kinds)]
    held = np.isin(units, np.concatenate(held_units))
    found.polish(second := found.surface.on(sample, counted=~held), draws)
    model = sample.row_logs(second.problem(second.best))[held]
    model = np.where(model == -np.inf, IMPOSSIBLE_ROW, model)
    independent = _independent_logs(sample, sample.changed + 1, ~held)[held]
    return {
        "rows": len(model),
        "rows_before": int((sample.changed[held] == 0).sum()),
        "rows_after": int((sample.changed[held] == 1).sum()),
        "model": float(model.mean()),
        "independent": float(independent.mean()),
        "error": half_width(model - independent, units[held]),
    }


def doubts_of_model(surface: Surface, log_likelihood: float, held_out: dict[str, float] | None) -> Iterator[str]:
    sample = surface.sample
    unchanging = _independent_logs(sample, np.zeros(len(sample), np.int64), np.ones(len(sample), bool)).sum()
    if held_out is None:
        yield "the log is too short to hold rows out, so the fit could not be checked"
    elif held_out["independent"] - held_out["model"] > max(CLEARLY * held_out["error"], LEAST_LOSS):
        yield (
            "the model fits no better than independent actions, and indeed worse: on held-out rows it scores "
            f"{held_out['model']:.4f} a row against {held_out['independent']:.4f}, ±{held_out['error']:.2g}. "
            "Free more of its parameters, or start from first_model"
        )
    elif 2 * (log_likelihood - unchanging) < chdtri(len(surface.start), 0.05):  # Its free numbers gain so much by luck.
        seen = "the mean of the signal" if sample.layout.kind is PublicGaussian else "how often each action is taken"
        yield (
            f"the model fits no better than independent actions that never change. It sees only a change of {seen}, "
            "and this log shows no sign of a change in that, so an alarm would be little better than a timer"
        )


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


def check_timing(found: Surface) -> tuple[Search, str]:
    """Fit `changed` alone, from the best problem that was `found`. If the two disagree, also say how."""
    fitted, labels = found.problem(found.best), copy.copy(found.sample)
    silent = _SILENT.replace(change_rate=fitted.change_rate, initial_belief=fitted.initial_belief)
    labels.layout, labels.events = layout_of(silent), np.zeros_like(labels.events)
    names = ["change_rate", "initial_belief"] if labels.episode_count >= FEWEST_STARTS else ["change_rate"]
    surface = Surface(silent, parameters_of(silent, names, labels), labels, found.on_tries)
    timing = Search(surface, 1.0, np.random.default_rng(0))
    gain = surface.highest - surface(surface.start[None])[0]
    # A high initial belief makes alarms place the change before the first row, where this log may never have it.
    begins_high = found.value(found.best).get("initial_belief", 0) > fitted.change_rate
    if gain < CLEAR_GAIN and not (begins_high and (labels.changed[labels.starts] == 0).all()):
        return timing, ""
    theirs = " and ".join(f"{name} {getattr(fitted, name):.2g}" for name in names)
    own = " and ".join(f"{round(value, 6):.2g}" for value in surface.value(surface.best).values())
    return timing, f"the model has {theirs}, where the column changed alone gives {own}"
