"""The value of a fixed plan, from its linear equations. Unlike sweeps, this takes no longer when episodes are long."""

from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.solvers._pieces._steps._transitions import Chain

_LEAK = 2.0**-51
"""This much of each step is lost, so that even a plan that never stops has a solution."""
_DEAR = 2_000_000


class Equations:
    """The unknowns are the values at the two ends of each cell."""

    def __init__(self, chain: Chain, order: Integers) -> None:
        """`order` lists the cells from the highest belief down."""
        from scipy import sparse  # Imported late, since most problems never need it.

        links, size = chain.first[-1], 2 * (len(chain.first) - 1)
        rows = np.repeat(np.arange(size).reshape(-1, 2), np.diff(chain.first), axis=0)
        chance, position, columns = chain.chance[:links], chain.position[:links], 2 * chain.target[:links]
        entries = np.append(chance * (1 - position), chance * position)
        self._step = sparse.csr_array((entries, (np.append(rows, rows), np.append(columns, columns + 1))), (size, size))
        self._step.eliminate_zeros()
        self._rising = (2 * order[::-1, None] + np.arange(2)).ravel()
        self.direct = links <= 5000 or np.diff(chain.first).max() <= 2
        owners = rows[:, 0] // 2
        stays = (chain.target[:links, 0] <= owners) & (owners <= chain.target[:links, 1])
        self.creeping = np.bincount(owners, stays * chance.max(axis=1), size // 2) > 0.5
        """The cells that a step may well not leave."""
        self.falls = np.bincount(owners, (chain.target[:links, 1] < owners) * chance.max(axis=1), size // 2)
        """For each cell, about the chance that a step leads to a lower one."""
        self._plan: Any = None
        self._factored = self._rising
        self.work = self.fill = 0
        """`fill` is the size of the last factors."""

    def graded(self, margins: Floats) -> Floats:
        """Raise margins until none in a creeping cell is under the mean of its own and the next cell's.

        A margin tilts its cell's value, and the last steps of the cell before it land on that tilt.
        """
        graded, cells = margins.copy(), np.flatnonzero(self.creeping[:-1])
        while len(cells):
            needed = 0.5 * (margins[cells] + graded[cells + 1])
            raised = needed > 1.02 * graded[cells]
            graded[cells[raised]] = needed[raised]
            cells = cells[raised & (cells > 0)] - 1
            cells = cells[self.creeping[cells]]
        return graded

    def ahead(self, values: Floats) -> Floats:
        """The mean of `values` one step on."""
        return (self._step @ values.ravel()).reshape(-1, 2)

    def solve(self, goes_on: Flags, costs: Floats, guess: Floats) -> Floats:
        """`costs` is that of a step where the plan goes on, and of stopping elsewhere."""
        self._prepare(goes_on)
        values = np.where(goes_on, guess, costs)
        for _ in range(2):  # The second pass removes most of the rounding of the first.
            residual = (costs + self.ahead(values) - values).ravel()[self._kept]
            values.ravel()[self._kept] += self._invert(residual, "N", 1e-14 * np.abs(values[goes_on]).max(initial=0))
        return values

    def visits(self, start: Floats) -> Floats:
        """About how often an episode goes on from each end of a cell, under the last plan."""
        visits = np.zeros_like(start)
        visits.ravel()[self._kept] = self._invert(start.ravel()[self._kept], "T", 1e-6)
        return np.abs(visits)

    def _prepare(self, goes_on: Flags) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if self._plan is not None and (goes_on == self._plan).all():
            return
        self._plan, self._kept = goes_on.copy(), self._rising[goes_on.ravel()[self._rising]]
        self._system = sparse.eye_array(len(self._kept)) * (1 + _LEAK) - self._step[self._kept][:, self._kept]
        if self.direct and self.fill > _DEAR and len(np.setxor1d(self._kept, self._factored)) <= 100:
            return  # The factors of a plan so much alike are a good guide.
        parts = [self._system] if self.direct else [sparse.tril(self._system), sparse.triu(self._system)]
        ordering, panel = ("COLAMD", 8 if len(self._kept) > 20_000 else 1) if self.direct else ("NATURAL", 1)
        self._factors = [splu(part.tocsc(), ordering, 0.0, 1, panel, {"SymmetricMode": True}) for part in parts]
        self._factored, self.fill = self._kept, sum(each.nnz for each in self._factors) + self._system.nnz
        self.work += 20 * self.fill

    def _invert(self, right: Floats, transposed: str, allowed: float) -> Floats:
        """Where factors would fill in, GMRES takes over, with one sweep up the beliefs and one down as its guide."""
        from scipy.sparse.linalg import LinearOperator, gmres

        self.work += self.fill
        if (self.direct and self._factored is self._kept) or not len(right):
            return self._factors[0].solve(right, transposed) if len(right) else right
        system, diagonal = self._system.T if transposed == "T" else self._system, self._system.diagonal()
        factors = self._factors[:: -1 if transposed == "T" else 1]

        def guide(vector: Floats) -> Floats:
            self.work += self.fill // 2 if self.direct else 2 * self.fill
            if not self.direct:
                return factors[1].solve(diagonal * factors[0].solve(vector, transposed), transposed)
            whole = np.zeros(len(self._rising))
            whole[self._kept] = vector
            whole[self._factored] = factors[0].solve(whole[self._factored], transposed)
            return whole[self._kept]

        guided = LinearOperator(system.shape, lambda vector: system @ guide(vector), dtype=float)
        allowed *= len(right) ** 0.5 if transposed == "N" else 1
        return guide(gmres(guided, right, rtol=1e-9, atol=allowed, restart=60, maxiter=2)[0])
