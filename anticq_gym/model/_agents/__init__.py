"""One file for each kind of agent. Pickled problems name the built-in ones through this module."""

from typing import Any

from anticq_gym.model._agents._deposit import DepositAgent
from anticq_gym.model._agents._function import FunctionAgent
from anticq_gym.model._agents._investor import InvestorAgent
from anticq_gym.model._agents._lottery import LotteryTable
from anticq_gym.model._agents._planning._deadline import DeadlineAgent
from anticq_gym.model._agents._population import Population
from anticq_gym.model._agents._reward_matrix import RewardMatrixAgent
from anticq_gym.model._agents._signal import SignalAgent
from anticq_gym.model._agents._table import AgentTable
from anticq_gym.model._agents._threshold import ThresholdAgent

__all__ = [
    "KINDS",
    "DeadlineAgent",
    "DepositAgent",
    "FunctionAgent",
    "InvestorAgent",
    "LotteryTable",
    "Population",
    "RewardMatrixAgent",
    "SignalAgent",
    "ThresholdAgent",
]

KINDS: dict[str, Any] = {
    agent.kind: agent
    for agent in (
        SignalAgent,
        RewardMatrixAgent,
        InvestorAgent,
        DepositAgent,
        DeadlineAgent,
        ThresholdAgent,
        Population,
        AgentTable,
        LotteryTable,
    )
}
