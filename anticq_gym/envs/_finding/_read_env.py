"""Take a user's env apart, without touching it. Every wrapper is honoured, known to change nothing, or refused."""

import abc
import contextlib
import copy
import io
import pickle
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._base import is_altered
from anticq_gym.envs._finding._layers import Layers, Normalise, Stack
from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Family
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._registry import find_spec

# Wrappers go by their library and class, as `_kind` gives them. A subclass may do anything, so it is not listed.
_LIMITS = {"gymnasium.TimeLimit", "rl_zoo3.PatchedTimeLimit"}
_LEFT_OUT = {
    *_LIMITS,
    *(f"gymnasium.{name}" for name in ("HumanRendering", "PassiveEnvChecker", "RecordVideo", "RenderCollection")),
    "minari.DataCollector",
    "stable_baselines3.Monitor",
}
"""These are not copied: a copy would write files or open windows, and a time limit becomes the step limit."""
_HARMLESS = {
    *_LEFT_OUT,
    *(f"gymnasium.{name}" for name in ("OrderEnforcing", "RecordEpisodeStatistics", "DictInfoToList")),
    *(f"gymnasium.{name}Reward" for name in ("Clip", "Normalize", "Transform")),
    *(f"stable_baselines3.Vec{name}" for name in ("CheckNan", "Monitor", "VideoRecorder")),
}
"""These change neither what a policy sees nor what its actions do."""
_SUBPROCESSES = "stable_baselines3.SubprocVecEnv"
_WAY_OUT = "Score it on a single env from gym.make, under single-env wrappers that do the same"


class Wrappers(NamedTuple):
    """A chain of single-env wrappers, of which each lane gets a copy.

    Attributes:
        names: The classes of those that may change something, outermost first.
        pickled: The chain, without its random generators and usually without the env inside it.
        holds_env: Whether that env is in the pickle after all, because it has a `step` or a `reset` of its own.
    """

    names: tuple[str, ...]
    pickled: bytes
    holds_env: bool

    def around(self, env: gym.Env[Any, Any], generator: Callable[[str, int], Any]) -> gym.Env[Any, Any]:
        """A copy of the chain around `env`. `generator` replaces each random generator, given its class and number."""

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: Any) -> Any:
                return env if key == "env" else generator(*key)

        chain: gym.Env[Any, Any] = Unpickler(io.BytesIO(self.pickled)).load()
        return chain


class EnvParts(NamedTuple):
    """An env, taken apart.

    Attributes:
        setup: The `Setup` of the innermost env, or None where that is not one of ours. Scores count a
            truncation as a stop, so its `step_limit` is lowered to that of any `TimeLimit` or `max_episode_steps`.
        wrappers: The single-env wrappers around it, if any of them matters.
        layers: What the vector wrappers around those do to the observations, innermost first.
    """

    setup: Any
    wrappers: Wrappers | None = None
    layers: Layers = ()


def read_env(env: Any) -> EnvParts:
    """Read whatever `evaluate` takes as its `env`. A family that is not given as an env gets its test split."""
    if isinstance(env, Problem | Family):
        observation = "memory" if isinstance(env, Mixture) else "belief"
        return EnvParts(Setup(env, observation, split="test" if isinstance(env, Family) else None))
    if isinstance(env, str):
        parts = take_apart(gym.make(find_spec(env)))
        parts = parts._replace(setup=parts.setup and parts.setup.for_scoring())
    else:
        parts = take_apart(env)
    if parts.setup is None:
        raise ValueError(
            "env must be an anticq env (from gym.make, gym.make_vec or Stable-Baselines3), its ID or a Problem; "
            f"got {_checks.brief(env)}"
        )
    if _kind(type(getattr(env, "unwrapped", None))) == _SUBPROCESSES and any(
        env.env_is_wrapped(gym.wrappers.TimeLimit)
    ):
        raise ValueError(f"cannot read the limit of a TimeLimit in another process. {_WAY_OUT}")
    return parts


def _kind(cls: type) -> str:
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def take_apart(env: Any) -> EnvParts:
    """Peel a live env from the outside in: its vector wrappers, then its envs, then their wrappers."""
    layers: list[Stack | Normalise] = []
    while isinstance(env, gym.vector.VectorWrapper) or "venv" in getattr(env, "__dict__", ()):
        kind = _kind(type(env))
        if kind == "stable_baselines3.VecFrameStack" and getattr(env.stacked_obs, "stack_dimension", 0) == -1:
            if env.stacked_obs.n_stack > 1:
                layers.append(Stack(env.stacked_obs.n_stack))
        elif kind in ("stable_baselines3.VecNormalize", "gymnasium.NormalizeObservation"):
            if getattr(env, "norm_obs", True):
                layers.append(Normalise.of(env))
        elif kind not in _HARMLESS:
            raise ValueError(f"cannot score through the vector wrapper {type(env).__name__}. {_WAY_OUT}")
        env = env.env if isinstance(env, gym.vector.VectorWrapper) else env.venv
    return _read_envs(env)._replace(layers=tuple(reversed(layers)))


def _read_envs(env: Any) -> EnvParts:
    """Read a single env, or a vector env without vector wrappers. All envs of a vector env must be alike."""
    if isinstance(env, gym.Env):
        return _read_single(env)
    native = getattr(env, "__dict__", {}).get("_vector_env", env)  # `SB3VecEnv` holds a native vector env.
    remote = _kind(type(env)) in (_SUBPROCESSES, "gymnasium.AsyncVectorEnv")
    if not (isinstance(native, DetectionVectorEnv) or remote or "envs" in getattr(env, "__dict__", ())):
        return EnvParts(None)
    if is_altered(env) or is_altered(native):
        raise ValueError(f"cannot score through {type(env).__name__}, which steps in a way of its own. {_WAY_OUT}")
    if isinstance(native, DetectionVectorEnv):
        return EnvParts(native._setup.ending_by(native._time_limit))
    if remote:
        each_env = _read_remote(env)
    else:
        each_env = [_read_single(each, with_pickle=index == 0) for index, each in enumerate(env.envs)]
    if len({(parts.setup, parts.wrappers and parts.wrappers.names) for parts in each_env}) > 1:
        raise ValueError("the envs of this vector env differ from one another; score the policy on one of them")
    return each_env[0]


class _Unknown(abc.ABC):  # noqa: B024
    """To `isinstance`, the base class of all wrappers that are not known to be harmless."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return _kind(other) not in _HARMLESS


def _read_remote(env: Any) -> list[EnvParts]:
    """Envs in other processes are only asked simple things: an error or a failed copy there would kill their worker."""
    call = env.env_method if hasattr(env, "env_method") else env.call
    if env.closed or not all(call("has_wrapper_attr", "_is_altered")):
        return [EnvParts(None)]
    limits = [None] * env.num_envs
    if hasattr(env, "env_is_wrapped"):
        unknown = env.env_is_wrapped(_Unknown)
    else:  # Gymnasium cannot be asked for its wrappers, but keeps the functions that made them.
        with contextlib.ExitStack() as made:
            twins = [_read_single(made.enter_context(make()), with_pickle=False) for make in env.env_fns]
        unknown, limits = [twin.wrappers for twin in twins], [twin.setup.step_limit for twin in twins]
    if any(unknown) or any(call("_is_altered")):
        raise ValueError(f"cannot score through {call('__str__')[0]} in another process. {_WAY_OUT}")
    return [EnvParts(setup.ending_by(limit)) for setup, limit in zip(env.get_attr("_setup"), limits, strict=True)]


def _read_single(env: gym.Env[Any, Any], with_pickle: bool = True) -> EnvParts:
    """Without `with_pickle` the wrappers are only named, which is enough to compare two envs."""
    inner, names, limits = env, [], []
    while isinstance(inner, gym.Wrapper):
        if vars(inner).keys() & {"step", "reset"} or isinstance(inner, _Unknown):
            names.append(type(inner).__name__)
        if _kind(type(inner)) in _LIMITS:
            limits.append(_limit_of(inner))
        inner = inner.env
    if not isinstance(inner, DetectionEnv):
        return EnvParts(None)
    if holds_env := is_altered(inner):
        names.append(type(inner).__name__)
    pickled = _pickled(env, inside=None if holds_env else inner) if names and with_pickle else b""
    return EnvParts(inner._setup.ending_by(*limits), Wrappers(tuple(names), pickled, holds_env) if names else None)


def _limit_of(wrapper: Any) -> int:
    """A `TimeLimit` tells its limit only in its spec, and has one only around an env that has one."""
    twin = copy.copy(wrapper)
    twin.env = gym.Env()
    twin.env.spec = EnvSpec("Any")
    return int(twin.spec.max_episode_steps)


def _pickled(chain: gym.Env[Any, Any], inside: DetectionEnv | None) -> bytes:
    """Pickle a chain without the env `inside`, and without its random generators: copies must not draw alike."""
    generators: dict[int, int] = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, thing: Any) -> Any:
            if type(thing) in (np.random.Generator, np.random.RandomState, random.Random):
                return type(thing).__name__, generators.setdefault(id(thing), len(generators))
            return "env" if inside is not None and thing is inside else None

        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, gym.Wrapper) and _kind(type(thing)) in _LEFT_OUT and "step" not in vars(thing):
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
