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
from anticq_gym.envs._finding._layers import Layers, Normalise, Stack
from anticq_gym.envs._finding._names import find_spec
from anticq_gym.envs._setup import NO_LIMIT, Setup
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem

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
_LIMIT_ATTRIBUTE = "_max_episode_steps"
_STEPPING_METHODS = {"step", "reset", "step_wait", "step_async"}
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
        return EnvParts(Setup(env, split="test" if isinstance(env, Family) else None))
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
    return parts


def _kind(thing: Any) -> str:
    return f"{type(thing).__module__.partition('.')[0]}.{type(thing).__name__}"


def take_apart(env: Any) -> EnvParts:
    """Peel a live env from the outside in: its vector wrappers, then its envs, then their wrappers."""
    layers: list[Stack | Normalise] = []
    while isinstance(env, gym.vector.VectorWrapper) or "venv" in getattr(env, "__dict__", ()):
        kind = _kind(env)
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


def _is_altered(env: Any) -> bool:
    """Whether a subclass or a patch has a `step` or a `reset` of its own."""
    owners = [vars(env), *(vars(cls) for cls in type(env).__mro__ if not cls.__module__.startswith("anticq_gym."))]
    foreign = [
        own for own in owners if str(own.get("__module__")).split(".")[0] not in ("gymnasium", "stable_baselines3")
    ]
    return any(own.keys() & _STEPPING_METHODS for own in foreign)


def _read_envs(env: Any) -> EnvParts:
    """Read a single env, or a vector env without vector wrappers. All envs of a vector env must be alike."""
    if isinstance(env, gym.Env):
        return _read_single(env)
    native = getattr(env, "__dict__", {}).get("_vector_env", env)  # `SB3VecEnv` holds a native vector env.
    remote = _kind(env) in ("stable_baselines3.SubprocVecEnv", "gymnasium.AsyncVectorEnv")
    if not (isinstance(native, DetectionVectorEnv) or remote or "envs" in getattr(env, "__dict__", ())):
        return EnvParts(None)
    if _is_altered(env) or _is_altered(native):
        raise ValueError(f"cannot score through {type(env).__name__}, which steps in a way of its own. {_WAY_OUT}")
    if isinstance(native, DetectionVectorEnv):
        return EnvParts(native._setup.replace(step_limit=min(native._setup.step_limit, native._time_limit or NO_LIMIT)))
    if remote:
        each_env = _read_remote(env)
    else:
        each_env = [_read_single(each, with_pickle=index == 0) for index, each in enumerate(env.envs)]
    if len({(parts.setup, parts.wrappers and parts.wrappers.names) for parts in each_env}) > 1:
        raise ValueError("the envs of this vector env differ from one another; score the policy on one of them")
    return each_env[0]


def _read_remote(env: Any) -> list[EnvParts]:
    """Envs in other processes can only be asked who they are: a failed copy there would kill their worker."""
    if env.closed:
        return [EnvParts(None)]
    chains = env.call("__str__") if hasattr(env, "call") else env.env_method("__str__")
    known = {name.partition(".")[2] for name in _HARMLESS} | {"DetectionEnv"}
    # A chain prints as <Outer<Inner<DetectionEnv<its ID>>>>, or with <DetectionEnv instance> if it has no ID.
    names = {name for chain in chains for name in re.findall(r"<(\w+)(?=<| instance)", chain)}
    if unknown := sorted(names - known):
        raise ValueError(f"cannot score through {', '.join(unknown)} in another process. {_WAY_OUT}")
    limits = [NO_LIMIT]
    if all("TimeLimit<" in chain for chain in chains):
        _limit_of(gym.wrappers.TimeLimit(gym.Env(), 1))  # To ask a worker for an attribute that is gone would kill it.
        limits = env.get_attr(_LIMIT_ATTRIBUTE)
    return [EnvParts(setup.replace(step_limit=min(setup.step_limit, *limits))) for setup in env.get_attr("_setup")]


def _read_single(env: gym.Env[Any, Any], with_pickle: bool = True) -> EnvParts:
    """Without `with_pickle` the wrappers are only named, which is enough to compare two envs."""
    inner, names, limits = env, [], []
    while isinstance(inner, gym.Wrapper):
        is_patched = bool(vars(inner).keys() & _STEPPING_METHODS)
        if is_patched or _kind(inner) not in _HARMLESS:
            names.append(type(inner).__name__)
        if _kind(inner) in _LIMITS:
            limits.append(_limit_of(inner))
        inner = inner.env
    if not isinstance(inner, DetectionEnv):
        return EnvParts(None)
    setup = inner._setup.replace(step_limit=min([inner._setup.step_limit, *limits]))
    if holds_env := _is_altered(inner):
        names.append(type(inner).__name__)
    if not names:
        return EnvParts(setup)
    pickled = _pickled(env, inside=None if holds_env else inner) if with_pickle else b""
    return EnvParts(setup, Wrappers(tuple(names), pickled, holds_env))


def _limit_of(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> int:
    """Gymnasium's `TimeLimit` keeps its limit under a private name."""
    if _LIMIT_ATTRIBUTE not in vars(wrapper):
        raise ValueError(
            f"cannot read the step limit of {type(wrapper).__name__} in Gymnasium {gym.__version__}. Upgrade "
            "anticq-gym, or score on the env's `.unwrapped` or on its Problem"
        )
    return int(vars(wrapper)[_LIMIT_ATTRIBUTE])


def _pickled(chain: gym.Env[Any, Any], inside: DetectionEnv | None) -> bytes:
    """Pickle a chain without the env `inside`, and without its random generators: copies must not draw alike."""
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
