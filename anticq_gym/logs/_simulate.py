"""Make a log from a problem."""

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.logs._events import problem_for_logs, signals_in_units
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import MAX_ROWS
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import Problem


def simulate_log(problem: Problem | str, episodes: int = 200, steps: int = 60, seed: int = 0) -> Log:
    """Let `steps` agents act in each of `episodes` episodes, which are numbered from 1. Nobody raises an alarm."""
    problem, episodes = problem_for_logs(problem), _checks.integer("episodes", episodes, 1, MAX_ROWS // 10)
    steps, seed = _checks.integer("steps", steps, 1), _checks.integer("seed", seed, 0)
    if episodes * steps > MAX_ROWS:
        raise ValueError(f"episodes × steps is {episodes * steps:,}, and the limit is {MAX_ROWS:,} rows")
    layout = layout_of(problem)
    # Each column of the log, and the field of the env's state that holds it.
    fields = {"action": "reading" if layout.kind is PublicGaussian else "first_action", "changed": "changed"}
    if layout.second_actions:
        fields["second_action"] = "second_action"
    if layout.physical:
        fields["physical"] = "reading"

    env = DetectionVectorEnv(problem, num_envs=episodes, step_limit=None)
    env.reset(seed=np.random.default_rng(seed).integers(2**62, size=episodes).tolist())
    table, wait = {role: np.empty((episodes, steps)) for role in fields}, np.zeros(episodes, np.int64)
    for step in range(steps):
        env.step(wait)
        for role, field in fields.items():
            table[role][:, step] = env._lanes[field]

    roles = {role: values.ravel() for role, values in table.items()}
    if layout.kind is PublicGaussian:
        roles["action"] = signals_in_units(roles["action"], problem)
    numbered = {"episode": np.repeat(np.arange(1, episodes + 1), steps), "changed": roles["changed"].astype(np.int64)}
    return Log(roles | numbered, {}, np.arange(1, episodes * steps + 1))
