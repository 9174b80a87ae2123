"""One file for each kind of agent, and here the table of the kinds that a problem file can name."""

from collections.abc import Mapping
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.model._agents._deposit import DepositAgent
from anticq_gym.model._agents._investor import InvestorAgent
from anticq_gym.model._agents._parametric import ParametricAgent as ParametricAgent
from anticq_gym.model._agents._planning._deadline import DeadlineAgent
from anticq_gym.model._agents._population import Population
from anticq_gym.model._agents._reward_matrix import RewardMatrixAgent
from anticq_gym.model._agents._simple import FunctionAgent as FunctionAgent
from anticq_gym.model._agents._simple import SignalAgent, ThresholdAgent
from anticq_gym.model._agents._table import Agent, AgentTable, LotteryTable

_BUILT_IN = SignalAgent, RewardMatrixAgent, InvestorAgent, DepositAgent, DeadlineAgent, ThresholdAgent, Population
KINDS: dict[str, Any] = {agent.kind: agent for agent in (*_BUILT_IN, AgentTable, LotteryTable)}


def as_agent(agent: Any) -> Agent:
    """Accept an agent, or a table with its `kind` and its parameters."""
    if isinstance(agent, Agent):
        return agent
    if not isinstance(agent, Mapping):
        hint = "; wrap a function in anticq_gym.FunctionAgent" if callable(agent) else ""
        raise ValueError(f"agent must be an agent or a table with its kind, got {_checks.brief(agent)}{hint}")
    parameters = dict(agent)
    if "kind" not in parameters:
        raise ValueError(f"agent has the keys {list(agent)} and needs a 'kind': one of {', '.join(KINDS)}")
    kind = _checks.choice("agent kind", parameters.pop("kind"), KINDS)
    if kind == "population" and isinstance(parameters.get("members"), list):
        parameters["members"] = [as_agent(member) for member in parameters["members"]]
    return _checks.build(KINDS[kind], parameters, "agent key")
