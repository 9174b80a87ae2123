"""The agent of the paper's betting and investment examples."""

import functools
from dataclasses import dataclass, field

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._agents._table import AgentTable, Rule
from anticq_gym.model._limits import MAX_SWITCHES
from anticq_gym.model._switches import PROBE_STEPS, TIE, find_switches, probe_beliefs


@dataclass(frozen=True)
class InvestorAgent(Rule):
    """The paper's bettor and investor. Action 0 is safe, 1 is risky; the stake stays private.

    Its risk aversion is its private belief. `alpha` weighs the suspense of a stake, `u_A` is the
    suspense of taking part at all, `g` is the pleasure of the safe choice, and `interest` is the
    sum that the safe choice adds to `wealth`.
    """

    alpha: float = 1.3
    u_A: float = 10.0
    g: float = 15.0
    interest: float = 0.0
    wealth: float = 100.0
    kind: str = field(default="investor", init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("alpha", "u_A", "g", "interest", "wealth"):
            self._set(**{name: _checks.number(name, getattr(self, name), 0, above=name == "wealth")})

    def _decide(self, aversion: Floats) -> Integers:
        best_stake = self.alpha / (2 * (1 + self.alpha) * np.maximum(aversion, 1e-100))
        stake = np.minimum(best_stake, self.wealth)
        risky = self.alpha * (self.u_A + stake) - (1 + self.alpha) * aversion * stake**2
        safe = self.g + self.interest - aversion * self.interest * (2 * self.wealth + self.interest)
        return (risky > safe + TIE * np.abs(safe)).astype(np.int64)

    def _table(self, bin_matrices: Floats) -> AgentTable:
        return self._compiled()

    @functools.lru_cache(maxsize=64)  # noqa: B019  Families and fits make many problems with one agent.
    def _compiled(self) -> AgentTable:
        points, plans = find_switches(self._decide, probe_beliefs(PROBE_STEPS), MAX_SWITCHES)
        return AgentTable._one_stage(points.tolist(), plans.tolist(), 2)
