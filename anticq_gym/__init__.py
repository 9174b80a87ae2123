"""Gymnasium tasks for quickest change detection from the decisions of anticipatory agents.

Importing this package registers `anticq/<Task>-v0`, which shows the belief, and `anticq/<Task>Memory-v1`, which
shows only what the agents do.
"""

from pathlib import Path

from anticq_gym._stored._modules import add_old_names
from anticq_gym._version import __version__
from anticq_gym.model._agents import (
    DeadlineAgent,
    DepositAgent,
    FunctionAgent,
    InvestorAgent,
    ParametricAgent,
    Population,
    RewardMatrixAgent,
    SignalAgent,
    ThresholdAgent,
)
from anticq_gym.model._agents._planning._agent import PlanningAgent
from anticq_gym.model._agents._table import Agent
from anticq_gym.model._agents._two_stage import Outlook, TwoStageAgent
from anticq_gym.model._family import Family
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._nudge import Nudge
from anticq_gym.model._physical import bin_kernel
from anticq_gym.model._problem import Problem
from anticq_gym.tasks import _registry
from anticq_gym.tasks._registry import register
from anticq_gym.tasks._table import load_problem

__all__ = [
    "Agent",
    "DeadlineAgent",
    "DepositAgent",
    "Family",
    "FunctionAgent",
    "InvestorAgent",
    "Mixture",
    "Nudge",
    "Outlook",
    "ParametricAgent",
    "PlanningAgent",
    "Population",
    "Problem",
    "RewardMatrixAgent",
    "SignalAgent",
    "ThresholdAgent",
    "TwoStageAgent",
    "__version__",
    "bin_kernel",
    "load_problem",
    "register",
]

_registry.register_tasks()
add_old_names()
if (Path(__file__).parent / "solvers").is_file():  # In a clone without symbolic links, look where they would lead.
    __path__.append(str(Path(__file__).parents[1]))
