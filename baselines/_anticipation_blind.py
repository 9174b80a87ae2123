"""The price of ignoring anticipation: the optimum of one who takes the agents to feel none."""

import dataclasses
from typing import Any

from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.model._agents import DeadlineAgent, DepositAgent, FunctionAgent, InvestorAgent, LotteryTable, Population
from anticq_gym.model._agents._parametric import ParametricAgent
from anticq_gym.model._agents._table import Agent, AgentTable
from anticq_gym.model._agents._two_stage import TwoStageAgent
from anticq_gym.model._family import Family
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._nudge import Nudge
from anticq_gym.model._packing import layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Evaluation, evaluate
from anticq_gym.solvers._optimal_policy import MemoryPolicy, _rough_policy
from anticq_gym.solvers._solve import optimum, vouched
from anticq_gym.tasks._table import as_task

_WEIGHTS = {InvestorAgent: "alpha", DepositAgent: "beta", DeadlineAgent: "beta", ParametricAgent: "beta"}
"""The parameter that weighs an agent's anticipation."""


def anticipation_blind(problem: Problem | Family | str) -> MemoryPolicy:
    """The optimal policy, from the events, of one who takes the agents to feel no anticipation.

    In its model `beta` or `alpha` is 0 and a `TwoStageAgent` has no anticipation, in populations and nudges too. A
    `ParametricAgent` is built with `beta=0`, if it has that parameter. The policy follows its own belief while the
    agents follow theirs, and takes actions that its model rules out as unseen.

    It plays the Memory task only. The belief that a belief task shows has been worked out with the true agents.

    Raises:
        ValueError: If no agent has a term for anticipation, or if that term cannot be told from its other rewards.
            That is so for a plain `PlanningAgent`, and for any agent that a problem file holds as a table.
    """
    task = as_task(problem)
    if obstacle := _obstacle(task):
        raise ValueError(obstacle)
    if isinstance(task, Problem):
        return MemoryPolicy(task, lambda model: vouched(optimum(model)).policy, model=_blind_problem(task))
    splits = ([(_blind_problem(each), context) for each, context in pairs] for pairs in (task.train, task.test))
    return MemoryPolicy(task, _rough_policy, model=Family(*splits))


def evaluate_blind(setup: Setup, **options: Any) -> Evaluation | None:
    """Score `anticipation_blind` on the Memory twin of a task, which has the same optimum. `options` go to `evaluate`.

    Return None if the task can have no such policy. Where the agents' weight on anticipation is 0, it is the optimum.
    """
    if _obstacle(setup.task):
        return None
    if any(problem.initial_belief == "uniform" for problem in _problems(setup.task)):
        return None  # Nobody can follow the belief from the events.
    twin = DetectionEnv(**setup.for_scoring().replace(observation="memory").keywords())
    return evaluate(anticipation_blind(setup.task), twin, **options)


def _problems(task: Problem | Family) -> list[Problem]:
    return [task] if isinstance(task, Problem) else [problem for problem, _ in task.test]


def _obstacle(task: Problem | Family) -> str:
    """Why there is no blind policy, if there is none."""
    if isinstance(task, Mixture):
        return "anticipation_blind takes one problem or a family. For a mixture, see one_kind"
    agents = [part for problem in _problems(task) for agent in problem._agents for part in _parts(agent)]
    if any(isinstance(agent, AgentTable | LotteryTable) and not isinstance(agent, FunctionAgent) for agent in agents):
        return (
            "anticipation_blind cannot tell what part of an agent's rewards is anticipation, if the agent is a "
            "PlanningAgent or was read from a file as a table. Give a TwoStageAgent as it was written in Python, or a "
            "ParametricAgent whose parameter beta weighs the anticipation"
        )
    if not any(isinstance(agent, (*_WEIGHTS, TwoStageAgent)) for agent in agents):
        return (
            "anticipation_blind is for agents who anticipate. Among these it is the optimum: use optimal_policy. If "
            "yours do anticipate, make them a ParametricAgent whose parameter beta weighs the anticipation"
        )
    return ""


def _parts(agent: Agent) -> list[Agent]:
    """The agents whose anticipation is dropped one by one. Without a `beta`, a `ParametricAgent` is what it built."""
    if isinstance(agent, Population):
        return [part for member in agent.members for part in _parts(member)]
    return _parts(agent._built) if isinstance(agent, ParametricAgent) and "beta" not in agent.parameters else [agent]


def _blind_problem(problem: Problem) -> Problem:
    nudges = [Nudge(_blind_agent(nudge.agent, problem), nudge.cost) for nudge in problem.nudges]
    return problem.replace(agent=_blind_agent(problem.agent, problem), nudges=nudges)


def _blind_agent(agent: Agent, problem: Problem) -> Agent:
    if isinstance(agent, Population):
        return dataclasses.replace(agent, members=[_blind_agent(member, problem) for member in agent.members])
    if isinstance(agent, ParametricAgent) and "beta" not in agent.parameters:
        return _blind_agent(agent._built, problem)
    if isinstance(agent, TwoStageAgent):
        return agent._without_anticipation(problem._moves, spare_action=layout_of(problem).actions)
    return agent._replace(**{_WEIGHTS[type(agent)]: 0}) if agent._anticipates else agent
