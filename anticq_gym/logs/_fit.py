"""Fit a problem to a log by maximum likelihood, and say how far the fit can be trusted."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.logs._fitting._held_out import IMPOSSIBLE_ROW, compare_held_out, split_rows
from anticq_gym.logs._fitting._parameters import Parameter, parameters_of, redundant
from anticq_gym.logs._fitting._search import PLAUSIBLE, Search
from anticq_gym.logs._likelihood import Sample
from anticq_gym.logs._read import read_log
from anticq_gym.model._packing import layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_problem

_SLOW = {"alpha", "u_A", "g", "interest", "wealth", "beta", "bin_matrices"}
"""For each value of these the agent is compiled anew, so the search makes fewer tries."""


class FitWarning(UserWarning):
    """The log cannot pin a parameter down, or the fitted model does no better than independent actions."""


@dataclass(frozen=True)
class Fit:
    """The problem that fits a log best.

    Attributes:
        problem: The given problem, with the fitted values.
        values: Those values, by name.
        intervals: By name, the low and the high end of a 95% interval, each in the shape of the parameter.
        log_likelihood: That of the log under `problem`.
        unpinned: The parameters of which the log says little or nothing.
        held_out: For a second fit that left out a quarter of the `rows`: their mean log-likelihood under the `model`
            and under `independent` actions, and half a 95% interval of the difference, `error`. None for a tiny log.
        warnings: What was warned of.
    """

    problem: Problem
    values: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    log_likelihood: float
    unpinned: list[str]
    held_out: dict[str, float] | None
    warnings: list[str]


def fit(problem: Problem | str, log: Any, free: Sequence[str], *, seed: int = 0, effort: float = 1.0) -> Fit:
    """Find the values of the parameters in `free` under which `log` is likeliest. The rest stay as in `problem`.

    Args:
        log: Anything that `read_log` takes.
        free: Of `change_rate`, `initial_belief`, `signal_matrix`, `signal_shift`, `bin_matrices`, `lapse`, `shares`
            and the agents' own, such as `switch_points` or `beta`.
        seed: Fixes the search, and which rows are held out.
        effort: Scales the number of tries. If another seed gives another fit, raise it.
    """
    from tqdm import tqdm

    problem, seed = as_problem(problem), _checks.integer("seed", seed, 0)
    parameters, sample = parameters_of(problem, free), Sample(read_log(log), problem)
    space, effort = _Space(problem, parameters), _checks.number("effort", effort, 0.05, 1000)
    tries = int(effort * (400 + 1000 * len(space.start)) * (0.3 if _SLOW & {each.name for each in parameters} else 1))
    with tqdm(total=int(2.7 * tries), desc="fitting", unit="try", disable=None, leave=False) as bar:
        search = Search(space.height(sample), space.start, seed, bar.update)
        search.climb(tries)
        draws = search.wander(tries, jumps=any(any(member.table.switch_points) for member in problem._members))
        values = space.values(search.best)
        fitted = problem.replace(**values)
        if fault := sample.impossible(logs := sample.row_logs(fitted)):
            raise ValueError(f"even under the best values that were found, {fault}, or free lapse")
        held_out, kept = None, split_rows(sample, seed)
        if kept is not None:
            second = Search(space.height(sample.part(kept)), space.start, seed, bar.update)
            second.climb(int(0.7 * tries))
            held_out = compare_held_out(sample, kept, space.problem(second.best))
    intervals, ridge = space.intervals(draws, search.within(PLAUSIBLE)), redundant(fitted, parameters)
    for each in (each for each in parameters if each.name in ridge):
        intervals[each.name] = each.value(np.zeros_like(each.start)), each.value(np.ones_like(each.start))
    unpinned = [each.name for each in parameters if each.name in ridge or each.is_loose(*intervals[each.name])]
    notes = _doubts(unpinned, ridge, held_out)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return Fit(fitted, values, intervals, float(logs.sum()), unpinned, held_out, notes)


class _Space:
    def __init__(self, problem: Problem, parameters: list[Parameter]) -> None:
        self._problem, self._parameters = problem, parameters
        self.start = np.concatenate([each.start for each in parameters])
        self._ends = np.cumsum([len(each.start) for each in parameters]).tolist()

    def values(self, point: Floats) -> dict[str, Any]:
        pairs = zip(self._parameters, self._ends, strict=True)
        return {each.name: each.value(point[end - len(each.start) : end]) for each, end in pairs}

    def problem(self, point: Floats) -> Problem:
        return self._problem.replace(**self.values(point))

    def height(self, sample: Sample) -> Callable[[Floats], float]:
        """The log-likelihood. Known times of the change tell of its rate too, so they count where that is free."""
        waiting = np.where(sample.starts, 0, np.roll(sample.changed, 1)) == 0
        timed = waiting & any(each.name == "change_rate" for each in self._parameters)
        timed &= ~sample.starts | (self._problem.initial_belief == 0)
        stays, changes = (int((timed & (sample.changed == state)).sum()) for state in (0, 1))

        def height(point: Floats) -> float:
            try:
                problem = self.problem(point)
            except ValueError:  # Such as two switch points that coincide.
                return -1e15
            if layout_of(problem) != sample.layout:
                return -1e15
            timing = stays * math.log(max(1 - problem.change_rate, 1e-300)) + changes * math.log(problem.change_rate)
            return float(np.maximum(sample.row_logs(problem), IMPOSSIBLE_ROW).sum()) + timing

        return height

    def intervals(self, draws: Floats, plausible: Floats) -> dict[str, tuple[Any, Any]]:
        """The middle 95% of the draws, widened to every point that is nearly as likely as the best."""
        extremes = plausible[np.append(plausible.argmin(axis=0), plausible.argmax(axis=0))]
        drawn, edges = (
            [self.values(point) for point in points]
            for points in (
                draws[:: 1 + len(draws) // 2000],
                np.vstack([extremes, plausible[:: 1 + len(plausible) // 500]]),
            )
        )
        found = {}
        for name in drawn[0]:
            ends = [
                *np.quantile([each[name] for each in drawn], [0.025, 0.975], axis=0),
                *(each[name] for each in edges),
            ]
            found[name] = np.min(ends, axis=0).tolist(), np.max(ends, axis=0).tolist()
        return found


def _doubts(unpinned: list[str], ridge: list[str], held_out: dict[str, float] | None) -> list[str]:
    notes = []
    if ridge:
        notes.append(
            f"the log cannot pin down {', '.join(ridge)}: such an agent shows only where it switches action, just as "
            "a ThresholdAgent does, and many values give the same switch points. Free fewer, or fit switch_points"
        )
    if loose := [name for name in unpinned if name not in ridge]:
        notes.append(f"the log cannot pin down {', '.join(loose)}: values far apart fit it about as well")
    if held_out is None:
        notes.append("the log is too short to hold rows out, so the fit could not be checked")
    elif (gain := held_out["model"] - held_out["independent"]) <= held_out["error"]:
        notes.append(
            f"the model {'may fit' if gain > 0 else 'fits'} no better than independent actions: "
            f"on held-out rows it scores {held_out['model']:.4f} a row "
            f"against {held_out['independent']:.4f}, ±{held_out['error']:.2g}"
        )
    return notes
