"""The agent of the paper's accommodation and situation-awareness examples."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._agents._table import AgentTable, Rule
from anticq_gym.model._limits import MAX_SWITCHES
from anticq_gym.model._switches import PROBE_STEPS, TIE, find_switches, probe_beliefs


@dataclass(frozen=True)
class DepositAgent(Rule):
    """The paper's accommodation and situation-awareness agent; `beta` weighs its anticipation.

    First it pays a deposit on the known option (action 1) or not (0). Then it sees the physical
    state and keeps the known option (second action 0) or takes the new one (1).

    It deposits only if that gains something. Where it would never take the new option, a deposit changes nothing.
    There it does as at the beliefs next to those: it deposits if `beta` is above 0.
    """

    beta: float = 0.2
    kind: str = field(default="deposit", init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(beta=_checks.number("beta", self.beta, 0))

    def _outlook(self, deposit: int, beliefs: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """The chance of taking the new option, and the utility beyond that of keeping the known one for sure."""
        bins = moves.shape[1]
        edges = np.arange(bins + 1) / bins
        suitable = 1 - beliefs[:, None]
        density = bins * (suitable * moves[0] + beliefs[:, None] * moves[1])
        cut = np.clip((2 + deposit) / (3 * np.maximum(suitable, 1e-100)), edges[:-1], edges[1:])
        above_cut = density * (edges[1:] - cut)
        takes_new, good_and_new = above_cut.sum(axis=1), (above_cut * (edges[1:] + cut) / 2).sum(axis=1)
        anticipation = np.maximum(-4 * takes_new, 6 * good_and_new - 4)
        reward = 6 * suitable[:, 0] * good_and_new - (4 + 2 * deposit) * takes_new
        return takes_new, self.beta * anticipation + reward

    def _decide(self, moves: Floats, beliefs: Floats) -> Integers:
        (takes_new, not_paying), (_, paying) = self._outlook(0, beliefs, moves), self._outlook(1, beliefs, moves)
        gains = paying - not_paying > TIE * takes_new
        return np.where(takes_new > 0, gains, self.beta > 0).astype(np.int64)

    def _table(self, bin_matrices: Floats) -> AgentTable:
        return self._compiled(_checks.frozen(bin_matrices))

    @functools.lru_cache(maxsize=64)  # noqa: B019  Families and fits make many problems with one agent.
    def _compiled(self, moves: tuple[Any, ...]) -> AgentTable:
        bins, probes = len(moves[0]), probe_beliefs(PROBE_STEPS // 4)
        rules = [functools.partial(self._decide, from_bin) for from_bin in np.swapaxes(moves, 0, 1)]
        points, plans = zip(*(find_switches(rule, probes, MAX_SWITCHES) for rule in rules), strict=True)
        knots = np.arange(bins + 1) / bins
        rewards = np.full((2, bins, 2, 2, 2), 4.0)
        for deposit in (0, 1):
            rewards[deposit, :, 1, 0] = 6 * np.stack([knots[:-1], knots[1:]], axis=1) - 2 * deposit
            rewards[deposit, :, 1, 1] = -2 * deposit
        return AgentTable(points, plans, (0, 1), _checks.frozen(knots), _checks.frozen(rewards))
