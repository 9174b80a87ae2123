"""The agent that hides nothing."""

from dataclasses import dataclass, field

from anticq_gym.model._agents._table import Agent, AgentTable
from anticq_gym.model._checks import Floats


@dataclass(frozen=True)
class SignalAgent(Agent):
    """Makes its signal public, which gives classical quickest detection."""

    kind: str = field(default="signal", init=False, repr=False)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        return AgentTable(((),), ((0,),), tuple(range(signals)))
