"""Stored policies of `learned_filter`, a learner that earlier releases had. They can act, and nothing trains them.

Each is a filter that tracks the log-odds of a change, and a stopping rule. It was trained to copy the belief from
expected rewards. Its layers come from its file, which names these classes.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from anticq_gym._support._checks import warn
from anticq_gym.training._learners._recurrent_policy import in_float32

RANGE = 12.0
"""Log-odds are clipped to this size."""
LOG_ODDS_SCALE = 8
"""The experts see the log-odds divided by this."""
EXPERTS, EXPERT_SPREAD, VOTE_GAIN = 6, 2, 4
"""How many proposals there are for the next log-odds, how far to each side they start, and how sharp the vote is."""
LEAN = 0.5
"""In doubt, lean towards a change: a filter that is wrongly calm may never raise the alarm."""
USUAL_LOG_FALSE_ALARM_COST, USUAL_LOG_CHANGE_RATE = 3, -4
"""The network's guesses start from these."""
OVERDUE_MARGIN = 6
"""The policy stops at last when the expected cost of a false alarm is e to the minus this, whatever it has seen."""
BELIEF_COLUMNS = 2
"""A belief observation starts with the belief and its log-odds."""


class GridPerceptron(nn.Module):
    """A perceptron that also looks its log-odds up on grids of several sizes, which lie in one table."""

    cells: Tensor
    offsets: Tensor
    table: Tensor
    layers: nn.Module

    def forward(self, log_odds: Tensor, *seen: Tensor) -> Tensor:
        places = (log_odds / (2 * RANGE) + 0.5) * self.cells
        rows = (places.long() + self.offsets).flatten()
        found = self.table.index_select(0, rows).lerp(self.table.index_select(0, rows + 1), places.frac().view(-1, 1))
        return self.layers(torch.cat([log_odds.sigmoid(), found.view(len(log_odds), -1), *seen], dim=1))


class Policy(nn.Module):
    """Its state is the log-odds that it tracks, what it made of the first observation, the last one, and the time."""

    start: nn.Module
    gate: nn.Module
    experts: nn.Module
    loss_of_going_on: nn.Module

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        warn(
            'this learned_filter policy was trained on reward="expected", which tells the belief. Its score does not '
            "compare with those of learners that had flat rewards"
        )

    def track(self, log_odds: Tensor, log_rate: Tensor, last: Tensor, seen: Tensor) -> Tensor:
        """The log-odds after the event `seen`. Several experts propose them, and a gate votes."""
        drifted = torch.logaddexp(log_odds, log_rate) + log_rate.exp()
        inputs = torch.cat([(log_odds - log_rate).sigmoid(), drifted / LOG_ODDS_SCALE, last, seen], dim=1)
        proposals = drifted + self.experts(inputs) + torch.linspace(-EXPERT_SPREAD, EXPERT_SPREAD, EXPERTS)
        votes = VOTE_GAIN * self.gate(log_odds, drifted, last, seen) + LEAN * proposals
        return proposals.gather(1, votes.argmax(dim=1, keepdim=True)).clamp(-RANGE, RANGE)

    @torch.no_grad()
    @in_float32()
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """A policy that was `shown` the belief has nothing to track, and no state."""
        seen = torch.tensor(np.atleast_2d(observation), dtype=torch.float32)
        context = nn.functional.pad(seen[:, BELIEF_COLUMNS:], (BELIEF_COLUMNS, 0)) if self.shown else seen
        # The first log-odds, and the logs of a false alarm's cost and of the change rate.
        usual = torch.tensor([-RANGE / 2, USUAL_LOG_FALSE_ALARM_COST, USUAL_LOG_CHANGE_RATE])
        constants, time = self.start(context) + usual, torch.zeros(len(seen), 1)
        log_odds = (seen[:, :1].logit() if self.shown else constants[:, :1]).clamp(-RANGE, RANGE)
        if state is not None and not self.shown:
            last_log_odds, last_constants, last_seen, last_time = state
            fresh = torch.tensor(np.asarray(episode_start, bool)).reshape(-1, 1)
            constants, time = torch.where(fresh, constants, last_constants), (last_time + 1) * ~fresh
            log_odds = torch.where(fresh, log_odds, self.track(last_log_odds, constants[:, 2:], last_seen, seen))
        stops = self.loss_of_going_on(log_odds, log_odds / 2, (constants - usual)[:, 1:], seen)[:, 0] > 0
        if not self.shown:
            stops |= time[:, 0] * constants[:, 2].exp() > constants[:, 1] + OVERDUE_MARGIN
        state = None if self.shown else (log_odds, constants, seen, time)
        return stops.long().numpy().reshape(np.shape(observation)[:-1]), state
