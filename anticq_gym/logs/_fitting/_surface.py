"""The log-likelihood as a function on the unit cube of the free numbers, with a record of the best points tried."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.logs._fitting import _batch
from anticq_gym.logs._fitting._parameters import Parameter
from anticq_gym.logs._fitting._ridges import few_probes
from anticq_gym.logs._likelihood import Sample
from anticq_gym.model._packing import PrivateGaussian, PublicGaussian, layout_of
from anticq_gym.model._problem import Problem

IMPOSSIBLE_ROW = math.log(_batch.LEAST_LIKELIHOOD)
NO_PROBLEM = -1e100
"""The log-likelihood at a point that stands for no valid problem, such as where two switch points coincide."""
RECORDED_DROP = 100.0
"""A point further than this under the highest log-likelihood so far is of no later use, and is forgotten."""
POINTS_AT_A_TIME = 128
"""Enough to keep the processor's vector units busy, and few enough to stay in its cache."""
DIFFERENCE_STEP = 1e-7
"""For derivatives. It is so short that it hardly ever crosses a jump, and long enough to outweigh rounding."""
FEWEST_BLOCKS = 2000
"""Derivatives are taken for blocks of rows. Long blocks are quicker, but too few give a poor covariance."""
CUBE_INFORMATION = 12.0
"""That a number lies between 0 and 1 is this much information: the inverse of a uniform draw's variance."""


class Surface:
    """The joint log-likelihood of a log's events and of its known changes. Points lie along the first axis.

    Args:
        on_tries: Is told how many points were just tried.
        counted: The rows that count. The others only move the beliefs.

    Attributes:
        start: The point of the given problem.
        switching: For each axis, whether it moves the points at which agents switch action.
        jumps: Whether the likelihood jumps. It does where a finite signal meets an agent's switch point.
        of_users: Whether a parameter of a `ParametricAgent` is free.
        batched: Whether `_batch` applies, so that a try costs microseconds and not milliseconds.
        highest: The highest log-likelihood so far.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Sequence[Parameter],
        sample: Sample,
        on_tries: Callable[[int], object],
        counted: Flags | None = None,
    ) -> None:
        self.given, self.parameters, self.sample, self.on_tries = problem, parameters, sample, on_tries
        self._counted = np.ones(len(sample), bool) if counted is None else counted
        self.start = np.concatenate([each.start for each in parameters])
        self.switching = np.concatenate([np.full(len(each.start), each.of_agent) for each in parameters])
        tables = [member.table for member in problem._members]
        has_switches = self.switching.any() or any(any(table.switch_points) or table.knots for table in tables)
        self.jumps = bool(has_switches) and sample.layout.kind not in (PrivateGaussian, PublicGaussian)
        names = [each.name for each in parameters]
        self.of_users = any(name in agent.parameters for agent in problem._parametric_agents for name in names)
        self.batched = not self.of_users and _batch.applies(problem, names, sample)
        ends = np.cumsum([0, *(len(each.start) for each in parameters)]).tolist()
        self._axes = {each.name: slice(*pair) for each, pair in zip(parameters, itertools.pairwise(ends), strict=True)}
        self._blocks = self._first_rows(_batch.LONGEST_BLOCK)
        self._record: list[tuple[Floats, Floats]] = []
        self.highest = -math.inf

    def on(self, sample: Sample, counted: Flags | None = None) -> "Surface":
        """The same parameters for other rows, with a record of its own."""
        return Surface(self.given, self.parameters, sample, self.on_tries, counted)

    def values(self, points: Floats) -> dict[str, Floats]:
        return {each.name: each.values(points[:, self._axes[each.name]]) for each in self.parameters}

    def value(self, point: Floats) -> dict[str, Any]:
        """The parameters at one point, as `Problem.replace` takes them."""
        return {name: values[0].tolist() for name, values in self.values(point[None]).items()}

    def problem(self, point: Floats) -> Problem:
        return self.given.replace(**self.value(point))

    def in_order(self, points: Floats) -> Floats:
        """The same problems, with their switch points sorted, so that like problems are near each other."""
        if axes := self._axes.get("switch_points"):
            points[:, axes] = np.sort(points[:, axes])
        return points

    def __call__(self, points: Floats) -> Floats:
        chunks = np.array_split(points, math.ceil(len(points) / POINTS_AT_A_TIME))
        found = np.concatenate([self._block_logs(chunk, self._blocks).sum(axis=0) for chunk in chunks])
        self.highest = max(self.highest, float(found.max()))
        kept = found >= self.highest - RECORDED_DROP
        self._record.append((points[kept], found[kept]))
        return found

    def slope(self, point: Floats) -> tuple[Floats, Floats]:
        """The gradient between the jumps, and the covariance of the estimate if the likelihood were a bell there.

        The covariance is the inverse of the information, which is the sum of the outer products of the blocks'
        gradients (Berndt, Hall, Hall and Hausman, 1974). An axis with no slope gets the variance of a uniform draw.
        """
        steps = np.copysign(DIFFERENCE_STEP, 0.5 - point)
        blocks = self._first_rows(min(1 + len(self.sample) // FEWEST_BLOCKS, _batch.LONGEST_BLOCK))
        logs = self._block_logs(np.vstack([point, point + np.diag(steps)]), blocks)
        differences = logs[:, 1:] - logs[:, :1]
        crosses_jump = np.abs(differences).max(axis=0) > 1
        gradients = np.where(crosses_jump, 0, differences) / steps
        information = gradients.T @ gradients + CUBE_INFORMATION * np.eye(len(point))
        return gradients.sum(axis=0), np.linalg.pinv(information, hermitian=True).astype(float)

    def within(self, drop: float) -> Floats:
        """The points tried whose log-likelihood is at most `drop` under the highest."""
        return np.concatenate([points[found >= self.highest - drop] for points, found in self._record])

    @property
    def best(self) -> Floats:
        """On a plateau, the point nearest the middle of those tried, which is the least likely to fall off it."""
        top = self.in_order(self.within(1e-9))
        return top[np.abs(top - (top.min(axis=0) + top.max(axis=0)) / 2).sum(axis=1).argmin()]

    def _first_rows(self, longest: int) -> Integers:
        """Cut the rows into blocks. Each lies in one episode, and counts whole or not at all."""
        return np.flatnonzero((self.sample.steps % longest == 0) | (self._counted != np.roll(self._counted, 1)))

    def _block_logs(self, points: Floats, firsts: Integers) -> Floats:
        """By counted block and by point."""
        self.on_tries(len(points))
        if self.batched:
            batch = _batch.batch_of(self.given, self.values(points), self.sample.layout.actions)
            logs = _batch.block_logs(batch, self.sample, firsts)
        else:
            logs = np.column_stack([np.add.reduceat(self._row_logs(point), firsts) for point in points])
        return logs[self._counted[firsts]]

    def _row_logs(self, point: Floats) -> Floats:
        try:
            with few_probes() if self.of_users else contextlib.nullcontext():
                problem = self.problem(point)
            # A user's agent may have more actions at some values than at others.
            layout, own = layout_of(problem), self.sample.layout
            valid = layout._replace(actions=own.actions) == own and layout.actions > self.sample.last_action
        except ValueError:
            valid = False
        if not valid:
            return np.full(len(self.sample), NO_PROBLEM / len(self.sample))
        logs = self.sample.joint_logs(problem)
        return np.where(logs == -np.inf, IMPOSSIBLE_ROW, logs)
