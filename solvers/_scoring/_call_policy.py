"""One way to call any policy, on the observations that it was made for."""

import copy
import inspect
import reprlib
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support._checks import Flags
from anticq_gym.envs._finding._layers import Layers, Stack
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._inputs import as_actions
from anticq_gym.solvers._each_stream import for_each_stream
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._scoring._batch import spaces_of
from anticq_gym.solvers._scoring._sb3_models import with_own_wrappers

_KEYWORDS = {"state", "episode_start", "deterministic"}


def prepare(policy: Any, given: EnvParts, deterministic: bool = True) -> tuple["Actor", EnvParts]:
    """The policy, ready to be called, and the `given` env under any wrappers that the policy was trained with.

    Our own policies read one stream, and say so by `_one_stream`. Where there are several, each gets a copy.
    """
    policy = owner_of(policy)
    if isinstance(policy, IntervalPolicy) and given.setup.memory:
        raise ValueError("this policy reads the belief, which a Memory task does not show")
    if isinstance(policy, IntervalPolicy) or getattr(type(policy), "_one_stream", False):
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
