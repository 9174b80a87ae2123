"""One way to call any policy, on the observations that it was made for.

A Stable-Baselines3 model does not scale or stack its own observations: the wrappers of its env did. So the same model
can be scored rightly or wrongly on one task, and nothing fails. Its *view* is those wrappers. A live model has them in
its env, and one from a run folder has them as data. For any other they are inferred from its observation space, and
checked against the last observations that it saved.
"""

import base64
import copy
import functools
import inspect
import math
import random
import reprlib
import sys
from typing import Any

import gymnasium as gym
import numpy as np
import scipy

from anticq_gym._support._checks import Flags
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._base import as_actions
from anticq_gym.envs._finding._layers import Layers, Normalise, Stack, shape_after
from anticq_gym.envs._finding._read_env import EnvParts, Wrappers, take_apart
from anticq_gym.envs._observe import LOG_ODDS_RANGE
from anticq_gym.envs._setup import Setup
from anticq_gym.model._packing import PublicGaussian
from anticq_gym.solvers._each_stream import for_each_stream
from anticq_gym.solvers._policy import IntervalPolicy

TRAINED_ON = "anticq_trained_on"
"""The attribute in which a saved policy has the `interface_of` the env that it was trained on, or a part of that."""
VIEW = "anticq_view"
"""The attribute, saved with a model as plain data, that says how its observations were made."""
VIEW_FORMAT = 1
CLIPPING_ERROR = 1.1 * math.exp(-LOG_ODDS_RANGE)
"""How far a belief can be from the one that its clipped log-odds stand for, with a tenth more for rounding."""
_KEYWORDS = {"state", "episode_start", "deterministic"}
_GENERATORS = {"Generator": np.random.default_rng, "RandomState": np.random.RandomState, "Random": random.Random}


def prepare(policy: Any, given: EnvParts, deterministic: bool = True) -> tuple["Actor", EnvParts]:
    """The policy, ready to be called, and the `given` env under any wrappers that the policy was trained with.

    Our own policies read one stream, and say so by `_one_stream`. Where there are several, each gets a copy.
    """
    policy = owner_of(policy)
    if isinstance(policy, IntervalPolicy) and given.setup.memory:
        raise ValueError("this policy reads the belief, which a Memory task does not show")
    if getattr(type(policy), "_one_stream", False):
        policy = for_each_stream(policy, given.setup)
    parts = with_own_wrappers(policy, given)
    return Actor(policy, parts.layers, spaces_of(parts)[1], deterministic), parts


def owner_of(policy: Any) -> Any:
    """The object that a policy belongs to: `model.predict` stands for its model. Refuse what is no policy."""
    if getattr(policy, "__name__", None) in ("predict", "__call__"):
        policy = getattr(policy, "__self__", policy)
    if not hasattr(policy, "predict") and not callable(policy):
        raise ValueError(
            "a policy must be a function of a batch of observations or have a predict method, "
            f"got {reprlib.repr(policy)}"
        )
    return policy


def with_own_wrappers(policy: Any, given: EnvParts) -> EnvParts:
    """The `given` env, under those of the policy's own wrappers that it lacks. Refuse an env that cannot suit it."""
    try:
        own = own_view(policy)
    except ValueError:
        if not given.wrappers:  # Otherwise the user has said what it sees.
            raise
        own = None
    parts = _merge(given, own) if own else given
    _check_interface(interface_of(own.setup) if own and own.setup else getattr(policy, TRAINED_ON, {}), parts, own)
    space, actions = spaces_of(parts)
    trained_on, acts_in = getattr(policy, "observation_space", None), getattr(policy, "action_space", actions)
    fits = not isinstance(trained_on, gym.Space) or trained_on.shape == shape_after(parts.layers, space)
    # The wider observations of a task with nudges must not pass for a stack of frames.
    if isinstance(acts_in, gym.Space) and acts_in != actions and (isinstance(acts_in, gym.spaces.Box) or not fits):
        raise ValueError(f"the policy acts in {acts_in}, and this env in {actions}; give the env that it learned in")
    if not isinstance(trained_on, gym.Space):
        return parts
    known_to_have_no_stack = own is not None and not own.wrappers and not _has(own, Stack)
    if not fits and (known_to_have_no_stack or _has(parts, Stack)):
        raise _mismatch(trained_on, space)  # Nor must those of a task with more streams.
    if not _has(parts, Stack):
        parts = parts._replace(layers=_with_inferred_stack(parts, trained_on, space))
    if not own and not parts.wrappers and not _has(parts, Normalise):
        _check_last_observations(policy, parts.setup)
    return parts


def view_as_data(view: EnvParts) -> dict[str, Any]:
    """What to save as a model's `VIEW`. It is fit for JSON."""
    layers = [{"kind": type(layer).__name__, **layer._asdict()} for layer in view.layers]
    wrappers = None
    if view.wrappers:
        wrappers = {**view.wrappers._asdict(), "pickled": base64.b64encode(view.wrappers.pickled).decode()}
    return {"format": VIEW_FORMAT, "layers": layers, "wrappers": wrappers}


def _view_from_data(data: dict[str, Any]) -> EnvParts:
    if data["format"] > VIEW_FORMAT:
        raise ValueError(f"this model's {VIEW} has format {data['format']}; upgrade anticq-gym to read it")
    kinds: dict[str, Any] = {"Stack": Stack, "Normalise": Normalise}
    layers = []
    for row in data["layers"]:
        kind = kinds[row["kind"]]
        layers.append(kind(*(row[name] for name in kind._fields)))
    wrappers = None
    if saved := data["wrappers"]:
        wrappers = Wrappers(tuple(saved["names"]), base64.b64decode(saved["pickled"]), saved["holds_env"])
    return EnvParts(None, wrappers, tuple(layers))


def own_view(policy: Any) -> EnvParts | None:
    """The wrappers that a model was trained under; None if it does not tell, or is no such model."""
    fields = getattr(policy, "__dict__", {})
    is_live_model = fields.get("env") is not None and hasattr(policy, "get_vec_normalize_env")
    if is_live_model:
        view = take_apart(policy.env)
        return view if view.setup or view.layers else None
    return _view_from_data(fields[VIEW]) if VIEW in fields else None


def interface_of(setup: Setup) -> dict[str, Any]:
    """What the columns of an env's observations mean, and how it pays. It is saved as a policy's `TRAINED_ON`."""
    layout, context = setup.layout, len(setup.family._bounds[0]) if setup.family else 0
    interface = {"observation": setup.observation, "streams": setup.streams, "bins": layout.bins, "context": context}
    if setup.memory:
        reading = "signal" if layout.kind is PublicGaussian else "physical" if layout.physical else None
        interface |= {"actions": layout.actions, "second_actions": layout.second_actions, "reading": reading}
        interface |= {"nudges": layout.ways - 1}
    return interface | {"reward": setup.reward}


def _check_interface(trained_on: dict[str, Any], parts: EnvParts, own: EnvParts | None) -> None:
    """Another problem is a fair test of a policy. Columns that mean something else are not, even if as many."""
    now = interface_of(parts.setup)
    names = [name for name in now if trained_on.get(name, now[name]) != now[name]]
    if not parts.wrappers:  # Only a wrapper can show a policy its rewards.
        names = [name for name in names if name != "reward"]
    elif not (own and own.wrappers and own.wrappers.names == parts.wrappers.names):  # The user's may convert the rest.
        names = [name for name in names if name == "reward"]
    if names:
        then, here = (", ".join(f"{name}={each[name]!r}" for name in names) for each in (trained_on, now))
        raise ValueError(
            f"the policy was trained with {then}, and this env has {here}, so it would misread what it is shown. "
            "Score it on an env like the one that it learned in. Only a task's Memory version has observation='memory'"
        )


def _has(parts: EnvParts, kind: type) -> bool:
    return any(isinstance(layer, kind) for layer in parts.layers)


def _merge(given: EnvParts, own: EnvParts) -> EnvParts:
    """The user's wrappers stand. The model's are added only where the given env is plainly a part of its own."""
    if own.wrappers and own.wrappers.holds_env and not given.wrappers:
        raise ValueError(
            f"the model was trained on {own.wrappers.names[-1]}, an env of its own class; score it on that"
        )
    given_kinds, own_kinds = ([type(layer) for layer in parts.layers] for parts in (given, own))
    same_wrappers = not given.wrappers or (own.wrappers is not None and given.wrappers.names == own.wrappers.names)
    if same_wrappers and set(given_kinds) < set(own_kinds):
        return EnvParts(given.setup, given.wrappers or own.wrappers, own.layers)
    if _has(own, Normalise) and not _has(given, Normalise):
        raise ValueError(
            "the model was trained under VecNormalize, and this env has other wrappers, which may or may not scale "
            "for it. Score it on its own VecEnv, or score `model.policy` to leave the VecNormalize out"
        )
    if not given.wrappers and given_kinds == own_kinds:
        return given._replace(wrappers=own.wrappers)
    return given


def _mismatch(trained_on: Any, given: Any, cause: str = "") -> ValueError:
    return ValueError(
        f"the policy was made for observations in {trained_on}, but this env's are in {given}. {cause}"
        "Score it on its own task, in an env that is wrapped as in training"
    )


def _with_inferred_stack(parts: EnvParts, trained_on: Any, given: Any) -> Layers:
    """The layers, with a stack of frames if the space that the model was `trained_on` shows that it had one."""
    if trained_on == given or (parts.layers and trained_on.shape == shape_after(parts.layers, given)):
        return parts.layers
    if not (isinstance(trained_on, gym.spaces.Box) and isinstance(given, gym.spaces.Box) and len(given.shape) == 1):
        raise _mismatch(trained_on, given)
    frames = trained_on.low.size // max(given.low.size, 1)

    def has_bounds(copied: Any) -> bool:
        stacked = [copied(given.low, frames), copied(given.high, frames)]
        return frames > 1 and np.array_equal([trained_on.low, trained_on.high], stacked)

    # `VecFrameStack` repeats each bound, and pads with zeros. Gymnasium's wrapper tiles the bounds, and by default pads
    # with the reset frame. So tiled bounds leave no doubt only where that frame is all zeros.
    repeated, tiled = has_bounds(np.repeat), has_bounds(np.tile)
    blank_reset = parts.setup.memory and not parts.setup.family and parts.setup.streams == 1 and not parts.wrappers
    if (repeated and not tiled) or (tiled and blank_reset):
        scales_single_frames = shape_after(parts.layers, given) is not None
        return (*parts.layers, Stack(frames)) if scales_single_frames else (Stack(frames), *parts.layers)
    if tiled or trained_on.shape[1:] == given.shape:
        raise _mismatch(trained_on, given, "It stacks frames, but its padding is ambiguous. ")
    raise _mismatch(trained_on, given)


def _check_last_observations(policy: Any, setup: Setup) -> None:
    """A saved model has no env, but keeps the last batch that it saw. This env must be able to show those."""
    last, (low, high) = getattr(policy, "_last_obs", None), setup.bounds
    if not isinstance(last, np.ndarray) or last.ndim != 2 or last.shape[1] % len(low):
        return
    newest_frames = last[:, -len(low) :].astype(float)
    if setup.memory:
        actions = newest_frames[:, : setup.layout.actions]
        possible = bool(np.isin(actions, (0, 1)).all() and actions.sum(axis=1).max() <= 1)
    else:
        beliefs, scaled_log_odds = newest_frames[:, 0], newest_frames[:, 1]
        possible = np.abs(scipy.special.expit(scaled_log_odds * LOG_ODDS_RANGE) - beliefs).max() < CLIPPING_ERROR
    if not (possible and (low <= newest_frames).all() and (newest_frames <= high).all()):
        raise ValueError(
            "the model was trained on observations that this env never gives, as under VecNormalize. Score it on an "
            "env wrapped as in training, or give its saved normaliser to `anticq evaluate --normalizer`"
        )


def spaces_of(parts: EnvParts) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The spaces of the observations, before any vector wrapper, and of the actions."""
    if parts.wrappers is None:
        return parts.setup.observation_space(), gym.spaces.Discrete(parts.setup.action_count)
    env = wrapped_copy(parts, np.random.default_rng(0))
    return env.observation_space, env.action_space


def wrapped_copy(parts: EnvParts, seeds: np.random.Generator, lining: Any = None) -> gym.Env[Any, Any]:
    """A copy of the user's wrappers around a new env, or around `lining(env)`. `seeds` seeds their generators."""
    assert parts.wrappers is not None
    inner = DetectionEnv(**parts.setup.keywords())
    # Wrappers that shared a generator share its replacement.
    generator = functools.cache(lambda kind, number: _GENERATORS[kind](int(seeds.integers(2**32))))
    copy = parts.wrappers.around(lining(inner) if lining else inner, generator)
    innermost: Any = copy.unwrapped
    innermost._setup, innermost.render_mode = parts.setup, None
    return copy


class Actor:
    """Plays a batch of episodes with a function of the observations, or an object with a `predict` method.

    Attributes:
        state: What the policy's last call returned beside its actions.
        clears_state: Whether the policy can be told that an episode starts in some lanes, and clears its state there.
        action_count: How many actions there are; 0 where a wrapper has made them something other than indices.
    """

    def __init__(self, policy: Any, layers: Layers, actions: gym.Space[Any], deterministic: bool) -> None:
        self.policy, self._layers, self._deterministic = policy, layers, deterministic
        self._call = getattr(policy, "predict", policy)
        self._keywords = _keywords_of(self._call) if hasattr(policy, "predict") else set()
        self.clears_state = "episode_start" in self._keywords
        self.action_count = int(actions.n) if isinstance(actions, gym.spaces.Discrete) and actions.start == 0 else 0
        self.forget()

    @property
    def remembers(self) -> bool:
        """Whether the last call left anything behind: a state, or a stack of frames."""
        return self.state is not None or any(isinstance(layer, Stack) for layer in self._layers)

    @property
    def needs_rounds(self) -> bool:
        """Whether it holds a state that can only be dropped in all lanes at once, so that they must start together."""
        return self.state is not None and not self.clears_state

    def forget(self) -> None:
        self.state: Any = None
        self._last_outputs: list[Any] = [None] * len(self._layers)

    def anew(self) -> "Actor":
        """The same policy without a state. This actor keeps its own."""
        actor = copy.copy(self)
        actor.forget()
        return actor

    def __call__(self, observations: Any, starts: Flags) -> Any:
        """Return the actions. `starts` marks the lanes in which a new episode has just begun."""
        for index, layer in enumerate(self._layers):
            observations = self._last_outputs[index] = layer.apply(observations, starts, self._last_outputs[index])
        if isinstance(observations, np.ndarray):
            observations = observations.copy()  # The policy may write into them.
        offered = {"state": self.state, "episode_start": starts.copy(), "deterministic": self._deterministic}
        actions = self._call(observations, **{name: offered[name] for name in self._keywords})
        # In a batch of two, a pair of numbers is the two actions.
        if type(actions) is tuple and len(actions) == 2 and (np.ndim(actions[0]) or len(starts) != 2):
            actions, self.state = actions[0], _detached(actions[1])
            if self.state is not None and "state" not in self._keywords:
                raise ValueError(
                    "the policy returns a state, so it must be an object with a method "
                    "predict(observation, state, episode_start)"
                )
        return self._checked(actions, len(starts))

    def _checked(self, actions: Any, lanes: int) -> Any:
        if not self.action_count:
            return np.array(actions.tolist() if hasattr(actions, "detach") else actions)
        try:
            is_column = getattr(actions, "shape", None) == (lanes, 1)
            return as_actions(actions[:, 0] if is_column else actions, (lanes,), self.action_count)
        except ValueError as error:
            raise ValueError(f"the policy, given a batch of {lanes} observations: {error}") from None


def _keywords_of(predict: Any) -> set[str]:
    """Which of Stable-Baselines3's keywords a `predict` method takes after the observations."""
    try:
        parameters = list(inspect.signature(predict).parameters.values())
    except (TypeError, ValueError):
        return set()
    # An open list of keywords on something that has `fit`, such as a pipeline of scikit-learn's, is meant for others.
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters)
    if open_ended and not hasattr(getattr(predict, "__self__", None), "fit"):
        return _KEYWORDS - {parameters[0].name}
    return _KEYWORDS & {each.name for each in parameters[1:]}  # The observations themselves may be called `state`.


def _detached(state: Any) -> Any:
    """A torch policy that forgets `no_grad` would hold the graph of every step so far in its state."""
    if type(state) in (tuple, list):
        return type(state)(_detached(member) for member in state)
    if type(state) is dict:
        return {name: _detached(member) for name, member in state.items()}
    torch = sys.modules.get("torch")
    return state.detach() if torch and isinstance(state, torch.Tensor) and state.grad_fn else state
