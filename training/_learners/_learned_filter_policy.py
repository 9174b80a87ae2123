"""The networks of the `learned_filter` learner: a filter that tracks the log-odds of a change, and a stopping rule.

Stored policies name these classes, so they must not move.
"""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from anticq_gym.training._learners._policy_checks import check_format
from anticq_gym.training._learners._recurrent_policy import in_float32

FORMAT = 1
"""Of a pickled policy."""
RANGE = 12.0
"""Log-odds are clipped to this size."""
LOG_ODDS_SCALE = 8
"""The experts see the log-odds divided by this."""
EXPERTS, EXPERT_SPREAD, VOTE_GAIN = 6, 2, 4
"""How many proposals there are for the next log-odds, how far to each side they start, and how sharp the vote is."""
LEAN = 0.5
"""In doubt, lean towards a change: a filter that is wrongly calm may never raise the alarm."""
START_WIDTH, GRID_FEATURES = 32, 4
USUAL_LOG_FALSE_ALARM_COST, USUAL_LOG_CHANGE_RATE = 3, -4
"""The network's guesses start from these."""
OVERDUE_MARGIN = 6
"""The policy stops at last when the expected cost of a false alarm is e to the minus this, whatever it has seen."""
BELIEF_COLUMNS = 2
"""A belief observation starts with the belief and its log-odds."""


def perceptron(*sizes: int) -> nn.Sequential:
    layers = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def without_belief(observations: Tensor) -> Tensor:
    return nn.functional.pad(observations[:, BELIEF_COLUMNS:], (BELIEF_COLUMNS, 0))


def shown_log_odds(observations: Tensor) -> Tensor:
    return observations[:, :1].logit().clamp(-RANGE, RANGE)


class GridPerceptron(nn.Module):
    """A perceptron that also looks its log-odds up on grids of several sizes, and so can learn a narrow interval."""

    cells: Tensor
    offsets: Tensor

    def __init__(self, inputs: int, width: int, outputs: int, grids: list[int], depth: int = 2) -> None:
        super().__init__()
        # All grids lie in one table. Each has two rows more than cells, so that its last point can be interpolated too.
        self.register_buffer("cells", torch.tensor(grids))
        self.register_buffer("offsets", torch.tensor(np.cumsum([0, *grids[:-1]]) + 2 * np.arange(len(grids))))
        self.table = nn.Parameter(torch.zeros(sum(grids) + 2 * len(grids), GRID_FEATURES))
        self.layers = perceptron(inputs + 1 + GRID_FEATURES * len(grids), *[width] * depth, outputs)

    def forward(self, log_odds: Tensor, *seen: Tensor) -> Tensor:
        places = (log_odds / (2 * RANGE) + 0.5) * self.cells
        rows = (places.long() + self.offsets).flatten()
        found = self.table.index_select(0, rows).lerp(self.table.index_select(0, rows + 1), places.frac().view(-1, 1))
        features = found.view(-1, GRID_FEATURES * len(self.cells))
        return self.layers(torch.cat([log_odds.sigmoid(), features, *seen], dim=1))


class Policy(nn.Module):
    """Its state is the log-odds that it tracks, what it made of the first observation, the last one, and the time."""

    def __init__(self, size: int, width: int, grids: list[int]) -> None:
        super().__init__()
        self.format = FORMAT
        self.shown = False
        """Whether the observation already starts with the belief, so that there is nothing to track."""
        self.start = perceptron(size, START_WIDTH, 3)
        self.gate = GridPerceptron(2 * size + 1, width, EXPERTS, grids)
        self.experts = perceptron(2 * size + 2, width, width // 2, EXPERTS)
        self.loss_of_going_on = GridPerceptron(size + 3, width, 1, grids[:2], depth=3)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(stored["format"], FORMAT)
        super().__setstate__(stored)

    def constants(self, first: Tensor) -> Tensor:
        """From the first observation: the log-odds, and the logs of a false alarm's cost and of the change rate."""
        return self.start(first) + torch.tensor([-RANGE / 2, USUAL_LOG_FALSE_ALARM_COST, USUAL_LOG_CHANGE_RATE])

    def proposals(self, log_odds: Tensor, log_rate: Tensor, last: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Several next log-odds, and a vote on them. An event can mean opposite things on the two sides of a line."""
        drifted = torch.logaddexp(log_odds, log_rate) + log_rate.exp()
        inputs = torch.cat([(log_odds - log_rate).sigmoid(), drifted / LOG_ODDS_SCALE, last, seen], dim=1)
        proposals = drifted + self.experts(inputs) + torch.linspace(-EXPERT_SPREAD, EXPERT_SPREAD, EXPERTS)
        return proposals, VOTE_GAIN * self.gate(log_odds, drifted, last, seen)

    def track(self, log_odds: Tensor, log_rate: Tensor, last: Tensor, seen: Tensor) -> Tensor:
        """The log-odds after the event `seen`."""
        proposals, votes = self.proposals(log_odds, log_rate, last, seen)
        return proposals.gather(1, (votes + LEAN * proposals).argmax(dim=1, keepdim=True)).clamp(-RANGE, RANGE)

    def regret_of_waiting(self, log_odds: Tensor, constants: Tensor, seen: Tensor) -> Tensor:
        unusual = constants[:, 1:] - torch.tensor([USUAL_LOG_FALSE_ALARM_COST, USUAL_LOG_CHANGE_RATE])
        return self.loss_of_going_on(log_odds, log_odds / 2, unusual, seen)[:, 0]

    @torch.no_grad()
    @in_float32()
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        seen = torch.tensor(np.atleast_2d(observation), dtype=torch.float32)
        if self.shown:
            constants = self.constants(without_belief(seen))
            stops, state = self.regret_of_waiting(shown_log_odds(seen), constants, seen) > 0, None
        else:
            stops, state = self._stops_after_events(seen, state, episode_start)
        return stops.long().numpy().reshape(np.shape(observation)[:-1]), state

    def _stops_after_events(self, seen: Tensor, state: Any, episode_start: Any) -> tuple[Tensor, Any]:
        constants, time = self.constants(seen), torch.zeros(len(seen), 1)
        log_odds = constants[:, :1].clamp(-RANGE, RANGE)
        if state is not None:
            last_log_odds, last_constants, last_seen, last_time = state
            fresh = torch.tensor(False if episode_start is None else episode_start).bool().reshape(-1, 1)
            constants, time = torch.where(fresh, constants, last_constants), (last_time + 1) * ~fresh
            log_odds = torch.where(fresh, log_odds, self.track(last_log_odds, constants[:, 2:], last_seen, seen))
        # A filter that has lost track may wait for ever. By this time a false alarm costs next to nothing.
        overdue = time[:, 0] * constants[:, 2].exp() > constants[:, 1] + OVERDUE_MARGIN
        return overdue | (self.regret_of_waiting(log_odds, constants, seen) > 0), (log_odds, constants, seen, time)
