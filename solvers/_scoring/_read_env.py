"""Take a user's env apart, without touching it. Every wrapper is honoured, known to change nothing, or refused."""

import io
import pickle
import random
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._setup import NO_LIMIT, Setup
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._scoring._layers import Layers, Normalise, Stack
from anticq_gym.tasks._table import fair_step_limit

# By library and class. A subclass may do anything, so it is not listed.
_LIMITS = {"gymnasium.TimeLimit", "rl_zoo3.PatchedTimeLimit"}
_LEFT_OUT = {  # A copy of these would write files or open windows, or is the env's own business.
    *_LIMITS,
    *(f"gymnasium.{name}" for name in ("HumanRendering", "PassiveEnvChecker", "RecordVideo", "RenderCollection")),
    "minari.DataCollector",
    "stable_baselines3.Monitor",
}
_HARMLESS = {
    *_LEFT_OUT,
    *(f"gymnasium.{name}" for name in ("OrderEnforcing", "RecordEpisodeStatistics", "DictInfoToList")),
    *(f"gymnasium.{name}Reward" for name in ("Clip", "Normalize", "Transform")),
    *(f"stable_baselines3.Vec{name}" for name in ("CheckNan", "Monitor", "VideoRecorder")),
}
_WAY_OUT = "Score it on a single env from gym.make, under single-env wrappers that do the same"


class Wrappers(NamedTuple):
    """A chain of single-env wrappers, pickled without the env inside it, unless that is of a class of its own."""

    names: tuple[str, ...]
    pickled: bytes
    holds_env: bool

    def around(self, env: gym.Env[Any, Any], generator: Callable[[str, int], Any]) -> gym.Env[Any, Any]:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: Any) -> Any:
                return env if key == "env" else generator(*key)

        chain: gym.Env[Any, Any] = Unpickler(io.BytesIO(self.pickled)).load()
        return chain


class EnvParts(NamedTuple):
    """An env as its parts. The setup is None where the innermost env is not one of ours."""

    setup: Any
    wrappers: Wrappers | None = None
    layers: Layers = ()


def read_env(env: Any) -> EnvParts:
    if isinstance(env, Problem | Family):
        return EnvParts(Setup(env, step_limit=fair_step_limit(env), split="test" if isinstance(env, Family) else None))
    if isinstance(env, str):
        # Given a spec in place of an ID, Gymnasium does not call a Memory-v0 task out of date.
        specs = [gym.registry[name] for name in (env, f"anticq/{env}-v0", f"anticq/{env}") if name in gym.registry]
        parts = take_apart(gym.make(specs[0] if specs else env))
        parts = parts._replace(setup=parts.setup and parts.setup.for_scoring())
    else:
        parts = take_apart(env)
    if parts.setup is None:
        raise ValueError(
            "env must be an anticq env (from gym.make, gym.make_vec or Stable-Baselines3), its ID or a Problem; "
            f"got {_checks.brief(env)}"
        )
    return parts


def _kind(thing: Any) -> str:
    return f"{type(thing).__module__.partition('.')[0]}.{type(thing).__name__}"


def take_apart(env: Any) -> EnvParts:
    layers: list[Any] = []
    while isinstance(env, gym.vector.VectorWrapper) or "venv" in getattr(env, "__dict__", ()):
        kind = _kind(env)
        if kind == "stable_baselines3.VecFrameStack" and getattr(env.stacked_obs, "stack_dimension", 0) == -1:
            layers += [Stack(env.stacked_obs.n_stack)] * (env.stacked_obs.n_stack > 1)
        elif kind in ("stable_baselines3.VecNormalize", "gymnasium.NormalizeObservation"):
            layers += [Normalise.of(env)] if getattr(env, "norm_obs", True) else []
        elif kind not in _HARMLESS:
            raise ValueError(f"cannot score through the vector wrapper {type(env).__name__}. {_WAY_OUT}")
        env = env.env if isinstance(env, gym.vector.VectorWrapper) else env.venv
    return _read_lanes(env)._replace(layers=tuple(reversed(layers)))


def _is_altered(env: Any) -> bool:
    """Whether a subclass or a patch has a `step` or a `reset` of its own."""
    owners = [vars(env), *(vars(cls) for cls in type(env).__mro__ if not cls.__module__.startswith("anticq_gym."))]
    foreign = [
        own for own in owners if str(own.get("__module__")).split(".")[0] not in ("gymnasium", "stable_baselines3")
    ]
    return any(own.keys() & {"step", "reset", "step_wait", "step_async"} for own in foreign)


def _read_lanes(env: Any) -> EnvParts:
    if isinstance(env, gym.Env):
        return _read_single(env)
    native = getattr(env, "__dict__", {}).get("_vector_env", env)
    remote = _kind(env) in ("stable_baselines3.SubprocVecEnv", "gymnasium.AsyncVectorEnv")
    if not (isinstance(native, DetectionVectorEnv) or remote or "envs" in getattr(env, "__dict__", ())):
        return EnvParts(None)
    if _is_altered(env) or _is_altered(native):
        raise ValueError(f"cannot score through {type(env).__name__}, which steps in a way of its own. {_WAY_OUT}")
    if isinstance(native, DetectionVectorEnv):
        return EnvParts(native._setup)
    each_env = _read_remote(env) if remote else [_read_single(each, copy=each is env.envs[0]) for each in env.envs]
    if len({(parts.setup, parts.wrappers and parts.wrappers.names) for parts in each_env}) > 1:
        raise ValueError("the envs of this vector env differ from one another; score the policy on one of them")
    return each_env[0]


def _read_remote(env: Any) -> list[EnvParts]:
    """Envs in other processes can only be asked who they are: a failed copy there would kill their worker."""
    if env.closed:
        return [EnvParts(None)]
    chains = env.call("__str__") if hasattr(env, "call") else env.env_method("__str__")
    known = {name.partition(".")[2] for name in _HARMLESS} | {"DetectionEnv"}
    names = {name for chain in chains for name in re.findall(r"<(\w+)(?=<| instance)", chain)}
    if unknown := sorted(names - known):
        raise ValueError(f"cannot score through {', '.join(unknown)} in another process. {_WAY_OUT}")
    limits = env.get_attr("_max_episode_steps") if all("TimeLimit<" in chain for chain in chains) else [NO_LIMIT]
    return [EnvParts(setup.replace(step_limit=min(setup.step_limit, *limits))) for setup in env.get_attr("_setup")]


def _read_single(env: gym.Env[Any, Any], copy: bool = True) -> EnvParts:
    inner, names, limits = env, [], []
    while isinstance(inner, gym.Wrapper):
        if _kind(inner) not in _HARMLESS or vars(inner).keys() & {"step", "reset"}:
            names.append(type(inner).__name__)
        if _kind(inner) in _LIMITS:
            limits.append(vars(inner)["_max_episode_steps"])
        inner = inner.env
    if not isinstance(inner, DetectionEnv):
        return EnvParts(None)
    setup, altered = inner._setup.replace(step_limit=min([inner._setup.step_limit, *limits])), _is_altered(inner)
    names += [type(inner).__name__] * altered
    if not names:
        return EnvParts(setup)
    return EnvParts(setup, Wrappers(tuple(names), _pickled(env, None if altered else inner) if copy else b"", altered))


def _pickled(chain: gym.Env[Any, Any], inside: DetectionEnv | None) -> bytes:
    """Random generators are left out too: copies that drew the same numbers would not be independent."""
    generators: dict[int, int] = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, thing: Any) -> Any:
            if type(thing) in (np.random.Generator, np.random.RandomState, random.Random):
                return type(thing).__name__, generators.setdefault(id(thing), len(generators))
            return "env" if inside is not None and thing is inside else None

        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, gym.Wrapper) and _kind(thing) in _LEFT_OUT and "step" not in vars(thing):
                return gym.Wrapper, (thing.env,)
            return super().reducer_override(thing)

    try:
        Pickler(file := io.BytesIO()).dump(chain)
    except Exception as error:
        raise ValueError(
            f"scoring plays copies of the env, and {chain} cannot be copied: {error}. "
            "Leave out the wrappers that only record"
        ) from None
    return file.getvalue()
