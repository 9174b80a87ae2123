"""The tasks' short names, the tiers that list them, and registering and looking up Gymnasium IDs."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, get_env_id, parse_env_id

from anticq_gym._support import _checks
from anticq_gym._support._users_code import import_users_module
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks import _table
from anticq_gym.tasks._table import ANTICIPATING, BASIC, BUILT_IN, HARD, NUDGE_LADDER, STRANGERS, STREAM_LADDER

RUNGS = [*HARD, *NUDGE_LADDER, *STREAM_LADDER, *STRANGERS]
"""The rungs of all ladders."""

_CORE_RUNGS = ["Whisper3", "Contrarian1", "Contrarian3", "Crowd1", "Nudge2", "Streams8", "Streams16", "Strangers2"]
CORE, CORE_BUDGET = [f"{name}Memory" for name in _CORE_RUNGS], 20_000_000
"""The tasks that tell memories apart, and the steps of a run on them."""

TIERS = {
    "core": CORE,
    "basic": [name + suffix for suffix in ("", "Memory") for name in BASIC],
    "hard": [name + suffix for suffix in ("", "Memory") for name in HARD],
    "open": [f"{name}Memory" for name in [*HARD, *NUDGE_LADDER]],
    "streams": [f"{name}Memory" for name in STREAM_LADDER],
    "strangers": [f"{name}Memory" for name in STRANGERS],
    "anticipation": [f"{name}Memory" for name in ANTICIPATING],
}
GROUPS = {**TIERS, "nudge": list(NUDGE_LADDER)}
"""The words that stand for several tasks."""

SHORT_NAMES = [*(name for name in BUILT_IN if name not in STRANGERS), *(f"{name}Memory" for name in BUILT_IN)]
"""One for each registered ID. A mixture's belief task would tell the kind, so ours have none."""


def env_id_of(short_name: str) -> str:
    return f"anticq/{short_name}-v{1 if short_name.endswith('Memory') else 0}"


def register(
    env_id: str,
    problem: Problem | Family | str,
    *,
    reward: str | None = None,
    streams: int | None = None,
    **changes: Any,
) -> None:
    """Register `problem`, with any `changes`, as `env_id`, and its Memory twin beside it.

    `problem` may be a `Family`, a `Mixture`, the name of a task or the path of a problem file:
    `register("lab/Cautious-v0", "Betting", agent=FunctionAgent(decide))` also makes `lab/CautiousMemory-v0`.

    The first pays expected rewards. The twin pays flat ones, which do not show the belief. A `reward` holds for both.
    With `streams`, that many copies of the problem take turns, as in the Streams tasks.
    """
    if reward is not None:
        _checks.choice("reward", reward, _table.REWARDS)
    task = _table.as_task(problem)
    task = task.replace(**changes) if changes else task
    streams = _table.check_streams(task, problem, streams)
    # As data, the registration can be written as JSON, but a ParametricAgent would lose its parameters.
    data = task if isinstance(task, Family) or task._parametric_agents else task._to_dict()
    namespace, name, version = parse_env_id(env_id)
    for suffix, observation in (("", "belief"), ("Memory", "memory")):
        _register(get_env_id(namespace, name + suffix, version), data, observation, reward, streams)


def register_tasks() -> None:
    for short_name in SHORT_NAMES:
        name = short_name.removesuffix("Memory")
        observation = "belief" if name == short_name else "memory"
        _register(env_id_of(short_name), name, observation, None, _table.streams_of(name))


def _register(env_id: str, problem: Any, observation: str, reward: str | None, streams: int) -> None:
    keywords = {"problem": problem, "observation": observation}
    if reward or observation == "memory":
        keywords["reward"] = reward or "flat"
    if streams > 1:
        keywords["streams"] = streams
    gym.register(
        env_id,
        entry_point="anticq_gym.envs:DetectionEnv",
        vector_entry_point="anticq_gym.envs:DetectionVectorEnv",
        # The env makes these checks itself, and each wrapper would cost a tenth of a step.
        order_enforce=False,
        disable_env_checker=True,
        kwargs=keywords,
    )


def find_spec(name: str) -> EnvSpec:
    """Return the registration of a short name, an ID, or `module:ID`, which first imports the module.

    A short name is one of our IDs without "anticq/". Without a version, either means the latest, as in `gym.make`.
    """
    module, _, name = name.rpartition(":")
    if module:
        import_users_module(module)
    if spec := _latest(name) or _latest(f"anticq/{name}"):
        return spec
    if name in STRANGERS:
        return find_spec(f"{name}Memory")
    if name == "all":
        raise ValueError("'all' names no tasks; name tiers, such as `basic` for the basic tasks and their Memory twins")
    if "/" in name or "-v" in name:
        ours = [key for key, spec in gym.registry.items() if is_ours(spec)]
        return gym.registry[_checks.choice("env ID", name, ours)]
    return find_spec(_checks.choice("task", name, SHORT_NAMES))


def is_ours(spec: EnvSpec) -> bool:
    """Whether it makes one of this package's envs directly, so that its keywords say all there is to know."""
    return str(spec.entry_point).startswith("anticq_gym") and not spec.additional_wrappers


def _latest(name: str) -> EnvSpec | None:
    specs = [spec for key, spec in gym.registry.items() if key == f"{name}-v{spec.version}"]
    return gym.registry.get(name) or max(specs, key=lambda spec: spec.version or 0, default=None)
