"""One way to call any policy."""

import inspect
import reprlib
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support._checks import Flags
from anticq_gym.envs._inputs import as_actions
from anticq_gym.solvers._scoring._layers import Layers, Stack

_KEYWORDS = {"state", "episode_start", "deterministic"}


def owner_of(policy: Any) -> Any:
    """`model.predict` stands for its model."""
    if getattr(policy, "__name__", None) in ("predict", "__call__"):
        policy = getattr(policy, "__self__", policy)
    if not hasattr(policy, "predict") and not callable(policy):
        raise ValueError(
            "a policy must be a function of a batch of observations or have a predict method, "
            f"got {reprlib.repr(policy)}"
        )
    return policy


def _keywords_of(predict: Any) -> set[str]:
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):
        return set()
    # An open list of keywords, as scikit-learn's pipelines have, is no promise to understand these.
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return (
        _KEYWORDS
        if open_ended and not hasattr(getattr(predict, "__self__", None), "fit")
        else _KEYWORDS & parameters.keys()
    )


class Actor:
    """Plays a batch of episodes with a function of the observations, or an object with a `predict` method."""

    def __init__(self, policy: Any, layers: Layers, actions: gym.Space[Any], deterministic: bool) -> None:
        self.policy, self._layers, self._deterministic = policy, layers, deterministic
        self._call = getattr(policy, "predict", policy)
        self._keywords = _keywords_of(self._call) if hasattr(policy, "predict") else set()
        self._plain = actions == gym.spaces.Discrete(2)
        self.forget()

    @property
    def remembers(self) -> bool:
        """Whether the last call left any state behind."""
        return self._state is not None or any(isinstance(layer, Stack) for layer in self._layers)

    def forget(self) -> None:
        self._state: Any = None
        self._last: list[Any] = [None] * len(self._layers)

    def __call__(self, observations: Any, starts: Flags) -> Any:
        """Return the actions. `starts` marks the lanes in which a new episode has just begun."""
        for index, layer in enumerate(self._layers):
            observations = self._last[index] = layer.apply(observations, starts, self._last[index])
        offered = {"state": self._state, "episode_start": starts.copy(), "deterministic": self._deterministic}
        own = observations.copy() if isinstance(observations, np.ndarray) else observations  # It may write into them.
        actions = self._call(own, **{name: offered[name] for name in self._keywords})
        if type(actions) is tuple and len(actions) == 2 and (np.ndim(actions[0]) or len(starts) != 2):
            actions, self._state = actions
            if self._state is not None and "state" not in self._keywords:
                raise ValueError("the policy returns a state, so it needs predict(observation, state, episode_start)")
        if not self._plain:
            return np.asarray(actions)
        try:
            column = getattr(actions, "shape", None) == (len(starts), 1)
            return as_actions(actions[:, 0] if column else actions, starts.shape)
        except ValueError as error:
            raise ValueError(f"the policy, given a batch of {len(starts)} observations: {error}") from None
