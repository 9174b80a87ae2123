"""The cost of a deterministic policy of the belief: read off which action it takes where, and cost those regions."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._setup import Setup
from anticq_gym.model._switches import TooManySwitchesError, find_switches, probe_beliefs
from anticq_gym.solvers._policy import IntervalPolicy, Regions
from anticq_gym.solvers._policy_cost import PolicyCost, score_policy
from anticq_gym.solvers._scoring._actor import Actor
from anticq_gym.solvers._scoring._audit import Audit
from anticq_gym.solvers._scoring._play import Step
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solution import Solution

MAX_EXACT_PROBLEMS = 512
"""A larger split of a family is simulated, which is quicker than costing each of its problems."""
LANES_BEFORE_EXACT = 512
"""A score without sampling is borne out by the real episodes of at least so many lanes."""
LOOSER_THAN_THE_SOLVER = 10
FAMILY_TOLERANCE = 2e-3
"""The default for each problem of a family, where only the mean need be precise."""
GRID_INTERVALS, FAMILY_GRID_INTERVALS = 2**14, 2**11
"""A region that is narrower than one of these may be missed. A family has many problems, and so a coarser grid."""
MAX_SWITCHES = 5000
"""A policy that changes its action more often than this is simulated."""
ROUNDING = 1e-6
"""A few float32 steps of the belief. So far can a network's edge move, when it rounds otherwise in another batch."""


def allows_exact_cost(parts: EnvParts) -> bool:
    """Whether the env shows the belief and nothing else that a policy could go by, on few enough problems."""
    setup = parts.setup
    shows_the_belief_alone = not setup.memory and setup.streams == 1 and not parts.wrappers
    return shows_the_belief_alone and len(setup.pool.problems) <= MAX_EXACT_PROBLEMS


def cost_exactly(audit: Audit, solutions: Sequence[Solution], tolerance: float | None) -> PolicyCost | None:
    """The mean over the problems; None unless the policy is a function of the belief that stops before the limit."""
    setup = audit.parts.setup
    if audit.by_chance or audit.actor.remembers or not audit.takes_other_batches():
        return None
    regions = _read_regions(audit.actor.anew(), setup, audit.steps)
    if regions is None or not audit.confirm():
        return None
    costs = []
    for solution, own in zip(solutions, regions, strict=True):
        goal = Goal.of(solution.problem, tolerance, looser=LOOSER_THAN_THE_SOLVER)
        if setup.family and tolerance is None:
            goal = goal._replace(aim=FAMILY_TOLERANCE)
        if (cost := score_policy(solution, own, setup.step_limit, goal)) is None:
            return None
        costs.append(cost)
    figures = PolicyCost._fields[: PolicyCost._fields.index("cells")]
    means: dict[str, Any] = {name: float(np.mean([getattr(each, name) for each in costs])) for name in figures}
    regrets = [each.cost - solution.cost for each, solution in zip(costs, solutions, strict=True)]
    return PolicyCost(**means, problem_regrets=regrets, regions=None if setup.family else regions[0])


def _read_regions(actor: Actor, setup: Setup, played: Sequence[Step]) -> list[list[Regions]] | None:
    """The policy's regions, by problem and bin. None unless they predict every action that it `played`."""
    seen = {name: np.concatenate([step.before[name] for step in played]) for name in ("belief", "bin", "problem")}
    taken = np.concatenate([step.actions for step in played])
    grid = probe_beliefs(FAMILY_GRID_INTERVALS if setup.family else GRID_INTERVALS)
    probes = np.union1d(grid, _hints(actor.policy))

    def act(index: int, bin: int, beliefs: Floats) -> Integers:
        return actor(setup.belief_observations(beliefs, bin, index), np.ones(len(beliefs), bool))

    found: list[list[Regions]] = []
    for index, problem in enumerate(setup.pool.problems):
        found.append([])
        for bin in range(problem.bins):
            try:
                switches, actions = find_switches(functools.partial(act, index, bin), probes, MAX_SWITCHES)
            except TooManySwitchesError:
                return None
            own = (seen["problem"] == index) & (seen["bin"] == bin)
            if actor.remembers or not _predicts(switches, actions, seen["belief"][own], taken[own]):
                return None
            lows, highs = np.append(0.0, switches), np.append(np.nextafter(switches, 0), 1.0)
            found[-1].append(list(zip(lows.tolist(), highs.tolist(), actions.tolist(), strict=True)))
    return found


def _hints(policy: object) -> list[float]:
    """A belief inside each region of a policy that lists them, so that none is missed, however narrow."""
    regions = policy.regions if isinstance(policy, IntervalPolicy) else []
    return [(low + high) / 2 for in_bin in regions for low, high, _ in in_bin]


def _predicts(switches: Floats, actions: Integers, beliefs: Floats, taken: Integers) -> bool:
    """Whether these are the actions `taken` at the `beliefs`, but for one that rounding can explain."""
    missed = beliefs[actions[np.searchsorted(switches, beliefs, "right")] != taken]
    at_an_edge = np.searchsorted(switches, missed - ROUNDING) < np.searchsorted(switches, missed + ROUNDING)
    return len(missed) <= 1 and bool(at_an_edge.all())
