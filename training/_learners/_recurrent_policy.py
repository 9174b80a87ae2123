"""What our torch learners share: how a recurrent policy is updated, called from outside, and stored."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from anticq_gym.training._learners._memories import MakeMemory, tried_out
from anticq_gym.training._learners._policy_checks import as_batch, check_format

FORMAT = 1
"""Of a pickled policy. Raise it, and keep reading the older ones, when a network's layers or arithmetic change."""

INPUT_GAIN = 2.0
"""Observations are multiplied by this. Torch's initial weights suit dense inputs, and are too weak for one-hot ones."""


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """Our networks compute in the type of the observations, whatever the caller has made torch's default."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def descend(optimizer: torch.optim.Optimizer, loss: Tensor, learning_rate: float, max_norm: float | None) -> None:
    """Take one step down the loss. A gradient that is longer than `max_norm` is scaled down to that."""
    (group,) = optimizer.param_groups
    group["lr"] = learning_rate
    optimizer.zero_grad()
    loss.backward()
    if max_norm is not None:
        nn.utils.clip_grad_norm_(group["params"], max_norm, error_if_nonfinite=True, foreach=True)
    optimizer.step()


class RecurrentPolicy(nn.Module):
    """A network around a memory. A subclass takes the same arguments, adds its own layers, and defines `act`."""

    def __init__(
        self, observation_size: int, action_count: int, memory: MakeMemory, memory_width: int, head_width: int
    ) -> None:
        super().__init__()
        self._arguments = (observation_size, action_count, memory, memory_width, head_width)
        self.observation_size, self.action_count = observation_size, action_count
        self.memory: Any = tried_out(memory, observation_size, memory_width)

    def initial_state(self, envs: int) -> Tensor:
        return torch.zeros(envs, self.memory.state_size)

    def act(self, observations: Tensor, starts: Tensor, state: Tensor, deterministic: bool) -> tuple[Tensor, Tensor]:
        """Return the actions, by time and env, and the state after them."""
        raise NotImplementedError

    @torch.no_grad()
    @in_float32()
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Act on one observation or a batch, as Stable-Baselines3's models do. Pass the state on to the next call."""
        batch, starts, shape = as_batch(observation, episode_start, (self.observation_size,))
        state = self.initial_state(len(batch)) if state is None else torch.as_tensor(state)
        actions, state = self.act(torch.tensor(batch[None]), torch.tensor(starts[None]), state, deterministic)
        return actions.numpy().reshape(shape), state.numpy()

    def __getstate__(self) -> dict[str, Any]:
        """The weights are stored as NumPy arrays, so that a file does not depend on the version of torch."""
        weights = {name: values.numpy().copy() for name, values in self.state_dict().items()}
        return {"format": FORMAT, "arguments": self._arguments, "weights": weights}

    @in_float32()
    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(stored["format"], FORMAT)
        with torch.random.fork_rng(devices=[]):  # New layers draw random weights, which must not disturb the caller.
            type(self).__init__(self, *stored["arguments"])
        self.load_state_dict({name: torch.tensor(values) for name, values in stored["weights"].items()})
