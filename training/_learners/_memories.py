"""The memories that our torch learners can be given: a GRU, a linear recurrent unit, attention, and torch's cells.

`INTERFACE` says what a memory is. Stored policies name these classes, so they and their arithmetic must stay.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from anticq_gym._support import _checks

INTERFACE = """A memory is one of torch's cells, such as torch.nn.LSTMCell, or else a module class with these three:
  Memory(input_size, width)      makes one
  state_size                     how many numbers it carries in each env; they are zero at first
  memory(inputs, starts, state)  reads a stretch of time, and returns (outputs, state). Where starts is true an episode
                                 begins, and it must forget all that came before. The shapes are:
    inputs (time, env, input_size)   starts (time, env)   state (env, state_size)   outputs (time, env, width)"""


class GRU(nn.Module):
    """A gated recurrent unit (Cho et al., 2014).

    It is written out because `nn.GRU` cannot forget in the middle of a sequence, and a loop over `nn.GRUCell` is
    slower: here the inputs' part of each gate is computed for all steps at once.
    """

    INITIAL_WEIGHT_SPREAD = 0.1
    INITIAL_UPDATE_BIASES = (-1.0, 4.0)
    """The units start out spread between these, so that some remember for one step and some for about fifty."""

    def __init__(self, input_size: int, width: int) -> None:
        super().__init__()
        gates = ("reset", "update", "candidate")
        self.from_input = nn.ModuleList(nn.Linear(input_size, width) for _ in gates)
        self.from_state = nn.Parameter(self.INITIAL_WEIGHT_SPREAD * torch.randn(len(gates), width, width))
        self.from_input[gates.index("update")].bias = nn.Parameter(torch.linspace(*self.INITIAL_UPDATE_BIASES, width))
        self.state_size = width

    def forward(self, inputs: Tensor, starts: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        reset_weights, update_weights, candidate_weights = self.from_state
        parts = [layer(inputs) for layer in self.from_input]
        remembers = (~starts).float().unsqueeze(-1)
        outputs = []
        for reset_part, update_part, candidate_part, remember in zip(*parts, remembers, strict=True):
            state = state * remember
            reset = torch.addmm(reset_part, state, reset_weights).sigmoid()
            update = torch.addmm(update_part, state, update_weights).sigmoid()
            candidate = torch.addmm(candidate_part, reset * state, candidate_weights).tanh()
            state = torch.lerp(candidate, state, update)
            outputs.append(state)
        return torch.stack(outputs), state


class LRU(nn.Module):
    """A linear recurrent unit (Orvieto et al., 2023).

    Its state is a vector of complex numbers. At each step every one of them shrinks and turns by a learned amount, and
    a linear function of the input is added to it. All that is not linear comes after the recurrence.
    """

    SHORTEST_MEMORY, LONGEST_MEMORY = 1.0, 100.0
    """At first, the steps in which a number shrinks by a factor of e are spread between these."""

    def __init__(self, input_size: int, width: int) -> None:
        super().__init__()
        count = -(-width // 2)
        log_memories = torch.linspace(math.log(self.SHORTEST_MEMORY), math.log(self.LONGEST_MEMORY), count)
        self.log_decay_rate = nn.Parameter(-log_memories)
        # At first a number turns by up to half a circle in the time that it remembers.
        self.log_turn = nn.Parameter(torch.log(math.pi * (1 - torch.rand(count))) - log_memories)
        self.write = nn.Linear(input_size, 2 * count)
        self.read = nn.Linear(2 * count, width)
        self.state_size = 2 * count

    def forward(self, inputs: Tensor, starts: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        decay_rate = self.log_decay_rate.exp()
        factors = torch.polar(torch.exp(-decay_rate), self.log_turn.exp()) * ~starts.unsqueeze(-1)
        # With this scale, noise in the inputs moves every number alike, however slowly it forgets.
        additions = _as_complex(self.write(inputs)) * torch.sqrt(-torch.expm1(-2 * decay_rate))
        numbers, history = _as_complex(state), []
        for factor, addition in zip(factors, additions, strict=True):
            numbers = factor * numbers + addition
            history.append(numbers)
        states = torch.view_as_real(torch.stack(history)).flatten(-2)
        return nn.functional.silu(self.read(states)), states[-1]


def _as_complex(pairs: Tensor) -> Tensor:
    """Read the last axis as real and imaginary parts in turn."""
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)).contiguous())


class Attention(nn.Module):
    """One layer of causal attention over the last `WINDOW` steps of the episode.

    Each step becomes one token, which serves every head as both key and value. Each head learns a bias for how many
    steps ago a token came. The state is the number of steps so far in the episode, followed by the window of tokens.
    """

    WINDOW = 64
    TOKEN_SIZE = 8
    INITIAL_REACHES = (1.0, 3.0, 10.0, 40.0)
    """One for each head: at first, the steps over which its attention falls by a factor of e."""
    LOWEST_INITIAL_BIAS = -12.0
    """Lower biases give weights so near zero that the processor computes with them slowly."""

    def __init__(self, input_size: int, width: int) -> None:
        super().__init__()
        self.heads = len(self.INITIAL_REACHES)
        self.token = nn.Linear(input_size, self.TOKEN_SIZE)
        self.query = nn.Linear(input_size, self.heads * self.TOKEN_SIZE)
        falling = -torch.arange(self.WINDOW) / torch.tensor(self.INITIAL_REACHES).unsqueeze(1)
        self.bias_by_lag = nn.Parameter(falling.clamp(min=self.LOWEST_INITIAL_BIAS))
        self.read = nn.Linear(self.heads * self.TOKEN_SIZE, width)
        self.state_size = 1 + self.WINDOW * self.TOKEN_SIZE

    def forward(self, inputs: Tensor, starts: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        steps, envs = starts.shape
        age, window = state[:, :1], state[:, 1:].unflatten(1, (self.WINDOW, self.TOKEN_SIZE))
        tokens = torch.cat([window, self.token(inputs).transpose(0, 1)], dim=1)
        queries = self.query(inputs).transpose(0, 1).reshape(envs, steps * self.heads, self.TOKEN_SIZE)

        # Time 0 is the first of the inputs, so the tokens in the window have times below 0.
        time, token_time = torch.arange(steps), torch.arange(-self.WINDOW, steps)
        lag = time.unsqueeze(1) - token_time
        episode_began = torch.where(starts.T, time, -age).cummax(dim=1).values
        visible = (lag >= 0) & (lag < self.WINDOW) & (token_time >= episode_began.unsqueeze(-1))
        bias = self.bias_by_lag[:, lag.clamp(0, self.WINDOW - 1)].transpose(0, 1)
        bias = bias + torch.where(visible, 0.0, -math.inf).unsqueeze(2)

        scores = torch.baddbmm(bias.flatten(1, 2), queries, tokens.mT, alpha=self.TOKEN_SIZE**-0.5)
        found = (scores.softmax(dim=-1) @ tokens).view(envs, steps, -1).transpose(0, 1)
        state = torch.cat([steps - episode_began[:, -1:], tokens[:, -self.WINDOW :].flatten(1)], dim=1)
        return nn.functional.silu(self.read(found)), state


class Cell(nn.Module):
    """Runs one of torch's cells through time. One that is given made is copied, with its weights."""

    def __init__(self, cell: Any, input_size: int, width: int) -> None:
        super().__init__()
        self.cell = cell(input_size, width) if isinstance(cell, type) else copy.deepcopy(cell)
        self.is_lstm = isinstance(self.cell, nn.LSTMCell)
        self.state_size = self.cell.hidden_size * (2 if self.is_lstm else 1)

    def forward(self, inputs: Tensor, starts: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs = []
        for now, start in zip(inputs, starts, strict=True):
            state = state * ~start.unsqueeze(-1)
            state = torch.cat(self.cell(now, state.chunk(2, dim=1)), dim=1) if self.is_lstm else self.cell(now, state)
            outputs.append(state[:, : self.cell.hidden_size])
        return torch.stack(outputs), state


MakeMemory = Callable[[int, int], nn.Module]
MEMORIES: dict[str, MakeMemory] = {"gru": GRU, "lru": LRU, "attention": Attention}


def memory_class(memory: Any) -> MakeMemory:
    """A learner's `memory` setting is one of the names in `MEMORIES`, one of torch's cells, or a user's class."""
    if isinstance(memory, str):
        return MEMORIES[_checks.choice("memory", memory, MEMORIES)]
    is_cell = issubclass(memory if isinstance(memory, type) else type(memory), nn.RNNCellBase)
    return functools.partial(Cell, memory) if is_cell else memory


def tried_out(make: MakeMemory, input_size: int, width: int) -> nn.Module:
    """Make a memory, and have it read three steps in two envs."""
    try:
        memory: Any = make(input_size, width)
        state = torch.zeros(2, memory.state_size)
        outputs, after = memory(torch.zeros(3, 2, input_size), torch.ones(3, 2).bool(), state)
        if (outputs.shape, after.shape) != ((3, 2, width), state.shape):
            raise ValueError(f"for 3 steps, 2 envs and a width of {width}, it gives {outputs.shape} and {after.shape}")
    except Exception as error:
        raise ValueError(f"this memory cannot be used: {type(error).__name__}: {error}\n{INTERFACE}") from error
    return memory
