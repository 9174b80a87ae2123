"""The agent that hides nothing."""

from dataclasses import dataclass, field

from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import AgentTable, Member, Rule


@dataclass(frozen=True)
class SignalAgent(Rule):
    """Makes its signal public, which gives classical quickest detection."""

    kind: str = field(default="signal", init=False, repr=False)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        return AgentTable._one_stage((), (0,), signals)

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        return (Member(self._table(bin_matrices, signals), reads="signal"),)
