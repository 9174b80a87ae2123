"""The value of a fixed plan, from its linear equations. Unlike sweeps, this takes no longer when episodes are long."""

from typing import Any

import numpy as np

from anticq_gym.model._checks import Flags, Floats
from anticq_gym.solvers._pieces._transitions import Chain

_LEAK = 2.0**-51
"""This much of each step is lost, so that even a plan that never stops has a solution."""


class Equations:
    """The unknowns are the values at the two ends of each cell."""

    def __init__(self, chain: Chain) -> None:
        from scipy import sparse  # Imported late, since most problems never need it.

        links, size = chain.first[-1], 2 * (len(chain.first) - 1)
        rows = np.repeat(np.arange(size).reshape(-1, 2), np.diff(chain.first), axis=0)
        chance, position, columns = chain.chance[:links], chain.position[:links], 2 * chain.target[:links]
        entries = np.append(chance * (1 - position), chance * position)
        self._step = sparse.csr_array((entries, (np.append(rows, rows), np.append(columns, columns + 1))), (size, size))
        self._step.eliminate_zeros()
        self.plan: Any = None
        self._factors: Any = None
        self.work = 0

    def ahead(self, values: Floats) -> Floats:
        """The mean of `values` one step on."""
        return (self._step @ values.ravel()).reshape(-1, 2)

    def solve(self, goes_on: Flags, costs: Floats) -> Floats:
        """`costs` is that of a step where the plan goes on, and of stopping elsewhere."""
        factors, values = self._factorise(goes_on), np.where(goes_on, 0.0, costs)
        for _ in range(2):  # The second pass removes most of the rounding of the first.
            values[goes_on] += factors.solve((costs + self.ahead(values) - values)[goes_on])
        return values

    def visits(self, goes_on: Flags, start: Floats) -> Floats:
        """How often an episode goes on from each end of a cell."""
        visits = np.zeros_like(start)
        visits[goes_on] = self._factorise(goes_on).solve(start[goes_on], "T")
        return np.maximum(visits, 0)

    def _factorise(self, goes_on: Flags) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if self.plan is None or (goes_on != self.plan).any():
            kept = np.flatnonzero(goes_on)
            system = sparse.eye_array(len(kept)) * (1 + _LEAK) - self._step[kept][:, kept]
            self.plan, self._factors = goes_on.copy(), splu(system.tocsc(), **OPTS)
            self.work += 30 * self._factors.nnz + 50 * self._step.nnz
        self.work += self._factors.nnz + self._step.nnz
        return self._factors


import os

OPTS = dict(permc_spec=os.environ.get("PS", "COLAMD"), diag_pivot_thresh=0.0, options={"SymmetricMode": True})
