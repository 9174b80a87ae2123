"""A fixed policy's value from its linear equations. Unlike sweeps, this takes no longer when episodes are long.

The unknowns are the values at the two ends of each cell. Their matrix is sparse, but its factors fill in. So GMRES
solves the equations, with a two-level preconditioner: the same equations on a few coarse cells are factored, and catch
the errors that vary slowly with the belief, and a Gauss–Seidel sweep on all cells catches the rest.
"""

from typing import Any

import numpy as np
import scipy

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import EPSILON
from anticq_gym.solvers._pieces._transitions import Chain
from anticq_gym.solvers._search._goal import first_cells

COARSE_CELLS = 1000
"""More coarse cells save iterations, and their factors take longer, with up to the third power."""
RESTART, RESTARTS = 25, 4
"""The iterations between restarts of GMRES, each of which keeps a vector in memory, and how often it may restart."""
LEAK = 2 * EPSILON
"""This much of each step is lost, so that even a policy that never stops has a solution."""
VISIT_SWEEPS = 4
"""Sweeps that give the coarse visits their fine structure. More aim the refinement a little better."""
WORK_PER_ITERATION, WORK_PER_FACTOR_ENTRY = 4, 10
"""What an iteration costs, in passes over the chain, and what an entry of the factors costs, in links."""


class Equations:
    """The equations of all policies on one set of cells.

    A policy's `choices` are its action at each end of a cell: a way to continue, or the number of ways for stopping.
    """

    def __init__(self, bellman: Bellman) -> None:
        self._bellman, self._all_steps = bellman, step_matrix(bellman.chain, len(bellman.beliefs))
        self._rising = (2 * bellman.falling[::-1, None] + np.arange(2)).ravel()
        self._falling = self._rising[::-1].copy()
        self._corners = np.isin(bellman.cells.low, first_cells(bellman.problem).low)
        self._choices: Integers = np.zeros(0, np.int64)
        self.work = 0

    def ahead(self, values: Floats) -> Floats:
        """The mean of `values` one step on, by action, cell and end. It is 0 for stopping."""
        self.work += self._bellman.size
        return (self._all_steps @ values.ravel()).reshape(2, -1, len(values)).transpose(1, 2, 0)

    def _follow(self, choices: Integers) -> None:
        bellman, self._choices = self._bellman, choices
        count, actions = len(choices), len(bellman.running) + 1
        self._step = self._all_steps[((np.arange(2) * actions + choices) * count + np.arange(count)[:, None]).ravel()]
        self._exit = 1 + LEAK - self._step.diagonal()
        self._coarse = _Coarse(bellman, self._corners, choices < actions - 1)
        coarse_step = self._step[self._coarse.ends] @ self._coarse.interpolation
        matrix = scipy.sparse.eye_array(coarse_step.shape[0]) * (1 + LEAK) - coarse_step
        # The matrix is diagonally dominant, so elimination is stable without pivoting, which would only add fill.
        self._factors = scipy.sparse.linalg.splu(matrix.tocsc(), diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self.work += WORK_PER_ITERATION * bellman.size + WORK_PER_FACTOR_ENTRY * self._factors.nnz

    def value_of(self, choices: Integers, paid: Floats, guess: Floats, allowed: Floats) -> Floats:
        """`paid` is the cost of a step by action, cell and end. Residuals end up about as small as `allowed`."""
        if not np.array_equal(choices, self._choices):
            self._follow(choices)
        values, costs, scale = guess.flatten(), chosen(paid, choices).ravel(), allowed.ravel()
        self._sweep(self._step, costs, values)

        def preconditioned(scaled: Floats) -> Floats:
            correction = self._approximate_inverse(scaled * scale)
            return (correction - self._step @ correction) / scale

        residual = (costs + self._step @ values - values) / scale
        operator = scipy.sparse.linalg.LinearOperator(self._step.shape, preconditioned, dtype=float)
        found, _ = scipy.sparse.linalg.gmres(
            operator, residual, rtol=0, atol=len(values) ** 0.5, restart=RESTART, maxiter=RESTARTS
        )
        corrected = values + self._approximate_inverse(found * scale)
        return (corrected if np.isfinite(corrected).all() else values).reshape(guess.shape)

    def visits(self) -> Floats:
        """About how often an episode is at each end of a cell, under the policy that was last solved for."""
        start, backwards = self._bellman.start.ravel(), self._step.T.tocsr()
        visits = self._coarse.averaging.T @ self._factors.solve(self._coarse.interpolation.T @ start, "T")
        for _ in range(VISIT_SWEEPS):
            self._sweep(backwards, start, visits, forwards_in_time=True)
        return np.abs(visits).reshape(-1, 2)

    def _approximate_inverse(self, residual: Floats) -> Floats:
        correction = self._coarse.interpolation @ self._factors.solve(self._coarse.averaging @ residual)
        self._sweep(self._step, residual, correction)
        return correction

    def _sweep(self, step: Any, costs: Floats, values: Floats, forwards_in_time: bool = False) -> None:
        """Sweep both ways. A herd carries beliefs upwards, and the sweep that settles it comes last."""
        for order in (self._falling, self._rising) if forwards_in_time else (self._rising, self._falling):
            _gauss_seidel(step.indptr, step.indices, step.data, self._exit, order, costs, values)
        self.work += WORK_PER_ITERATION * self._bellman.size


def chosen(by_action: Floats, choices: Integers) -> Floats:
    """The entry of the chosen action, at each end of a cell."""
    return np.take_along_axis(by_action, choices[None], axis=0)[0]


def step_matrix(chain: Chain, count: int) -> Any:
    """The chances of the next unknowns, with a row for each end, action and cell. Stopping's rows are empty."""
    links = int(chain.first[-1])
    chance, position, target = chain.chance[:links].T, chain.position[:links].T, chain.target[:links].T
    entries = np.stack([chance * (1 - position), chance * position], axis=-1).ravel()
    columns = np.stack([2 * target, 2 * target + 1], axis=-1).ravel()
    rows = np.append(chain.first[:-1], np.full(count, links))
    first = 2 * np.concatenate([rows, rows + links, [2 * links]]).astype(np.int32)
    return scipy.sparse.csr_array((entries, columns, first), shape=(len(first) - 1, 2 * count))


class _Coarse:
    """Runs of cells, joined into coarse cells. None spans a switch of the agents, or an edge of the stopping set.

    Attributes:
        ends: The unknowns that are the ends of coarse cells.
        interpolation: The matrix that takes values at those to values at all unknowns.
        averaging: The matrix that takes residuals at all unknowns to their weighted means around those.
    """

    def __init__(self, bellman: Bellman, corners: Flags, goes_on: Flags) -> None:
        cells, count = bellman.cells, len(goes_on)
        begins = corners.copy()
        begins[:: -(-count // COARSE_CELLS)] = True
        begins[1:] |= (goes_on[1:] != goes_on[:-1]).any(axis=1)
        firsts, owner = np.flatnonzero(begins), np.cumsum(begins) - 1
        lasts = np.append(firsts[1:], count) - 1
        self.ends = np.column_stack([2 * firsts, 2 * lasts + 1]).ravel()
        low, width = cells.low[firsts][owner, None], (cells.high[lasts] - cells.low[firsts])[owner, None]
        position = np.divide(bellman.beliefs - low, width, out=np.tile([0.0, 1.0], (count, 1)), where=width > 0)
        hats = np.stack([1 - position, position], axis=-1)
        columns = np.tile(2 * owner[:, None] + np.arange(2), 2).ravel()
        layout, shape = (columns, np.arange(0, 4 * count + 1, 2)), (2 * count, 2 * len(firsts))
        self.interpolation = scipy.sparse.csr_array((hats.ravel(), *layout), shape=shape)
        weights = (hats * np.maximum(cells.high - cells.low, np.finfo(float).tiny)[:, None, None]).ravel()
        weights /= np.bincount(columns, weights)[columns]
        self.averaging = scipy.sparse.csr_array((weights, *layout), shape=shape).T


@kernel
def _gauss_seidel(
    first: Integers, columns: Integers, chances: Floats, exit: Floats, order: Integers, costs: Floats, values: Floats
) -> None:
    """Solve each unknown's equation in turn. `exit` is the chance that a step does not come back to it."""
    for row in order:
        residual = costs[row] - values[row]
        for entry in range(first[row], first[row + 1]):
            residual += chances[entry] * values[columns[entry]]
        values[row] += residual / exit[row]
