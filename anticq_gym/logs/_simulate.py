"""Make a log from a problem."""

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import MAX_ROWS
from anticq_gym.model._follow import require_known_start
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_problem

_FIELDS = {"action": "first_action", "second_action": "second_action", "physical": "reading", "changed": "changed"}


def simulate_log(problem: Problem | str, episodes: int = 200, steps: int = 60, seed: int = 0) -> Log:
    """Let `steps` agents act in each of `episodes` episodes, which are numbered from 1. Nobody raises an alarm."""
    problem, episodes = as_problem(problem), _checks.integer("episodes", episodes, 1, MAX_ROWS // 10)
    steps, seed = _checks.integer("steps", steps, 1), _checks.integer("seed", seed, 0)
    if episodes * steps > MAX_ROWS:
        raise ValueError(f"episodes × steps is {episodes * steps:,}, and the limit is {MAX_ROWS:,} rows")
    require_known_start(problem)
    layout, env = layout_of(problem), DetectionVectorEnv(problem, num_envs=episodes, max_episode_steps=None)
    wanted = {"action": True, "second_action": layout.second_actions, "physical": layout.physical, "changed": True}
    fields = {role: field for role, field in _FIELDS.items() if wanted[role]}
    fields |= {"action": "reading"} if layout.kind is PublicGaussian else {}
    env.reset(seed=np.random.default_rng(seed).integers(2**62, size=episodes).tolist())
    table, go_on = {role: np.empty((episodes, steps)) for role in fields}, np.zeros(episodes, np.int64)
    for step in range(steps):
        env.step(go_on)
        for role, field in fields.items():
            table[role][:, step] = env._lanes[field]
    roles = {role: values.ravel() for role, values in table.items()}
    roles["action"] *= np.sign(problem.signal_shift or 1) if layout.kind is PublicGaussian else 1
    numbered = {"episode": np.repeat(np.arange(1, episodes + 1), steps), "changed": roles["changed"].astype(np.int64)}
    return Log({**roles, **numbered}, {}, np.arange(1, episodes * steps + 1))
