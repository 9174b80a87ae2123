"""What the `hindsight` learner reads off finished episodes: when the change came, and what each action costs.

Stored policies hold a `CostModel`, so its layers must not change.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from anticq_gym.model._nudge import FIRST_NUDGE, STOP, WAIT
from anticq_gym.training._learners._recurrent_policy import descend

WIDTH = 16
LEARNING_RATE = 0.01
BATCH_SIZE = 512


class Steps(NamedTuple):
    """Whole episodes, one after another in each env. Each field is by time and env."""

    observations: Tensor
    starts: Tensor
    actions: Tensor
    costs: Tensor
    changed: Tensor
    """Whether the change had come when the action was chosen. This is known only once the episode has ended."""

    @property
    def goes_on(self) -> Tensor:
        """Whether the next step is of the same episode. The last step ends one, just as the first starts one."""
        return ~self.starts.roll(-1, dims=0)


def label(actions: Tensor, ends: Tensor, delays: Tensor, false_alarms: Tensor) -> Tensor:
    """Whether the change had come at each step, from the `delay` and `false_alarm` of each episode's last info.

    The delay is the number of steps that an episode waited after the change, and those are its last steps of waiting.
    """
    changed, delay_left = torch.empty_like(ends), torch.zeros_like(delays[0])
    for time in reversed(range(len(actions))):
        delay_left, stops = torch.where(ends[time], delays[time], delay_left), actions[time] == STOP
        changed[time] = torch.where(stops, ~false_alarms[time], delay_left > 0)
        delay_left = delay_left - (~stops).long()
    return changed


class Costs(NamedTuple):
    """For each observation. The costs are in units of the delay cost, so the rewards' own units drop out."""

    false_alarm: Tensor
    change_rate: Tensor
    by_way: Tensor
    """The price of each way to continue. Plain waiting comes first, and is free."""


class Rate(NamedTuple):
    """The evidence for something that is so much per occasion, such as the cost per false alarm."""

    occasions: Tensor
    """The rows at which there was one."""
    rows: Tensor
    amounts: Tensor
    """What was paid or counted, and the rows at which it was. Zeros are left out."""

    @classmethod
    def of(cls, occasions: Tensor, amounts: Tensor) -> "Rate":
        rows = _rows(amounts > 0)
        return cls(_rows(occasions), rows, amounts.flatten()[rows].float())

    @property
    def mean(self) -> float:
        return float(self.amounts.double().sum()) / len(self.occasions) if len(self.occasions) else 0.0


def _rows(mask: Tensor) -> Tensor:
    return mask.flatten().nonzero().squeeze(1)


def _draw(rows: Tensor) -> Tensor:
    return torch.randint(len(rows), (BATCH_SIZE,))


class Evidence:
    """What some steps show of the delay cost, the false-alarm cost, the change rate and the prices of nudges."""

    def __init__(self, steps: Steps) -> None:
        goes_on, stops = steps.goes_on, steps.actions == STOP
        waits, at_risk = goes_on & (steps.actions == WAIT), goes_on & ~steps.changed
        # A flat reward charges every step of waiting alike. The others charge, on average, only those after the change.
        pairs = waits[:-1] & waits[1:]
        is_flat = not (pairs & (steps.costs[:-1] != steps.costs[1:])).any()
        charged = torch.ones_like(steps.changed) if is_flat else steps.changed
        self.rates = {
            "a cost of waiting": Rate.of(waits & charged, steps.costs * waits),
            # Where an alarm is right, a flat reward pays a refund. That is a negative cost, so it is left out.
            "a cost of a false alarm": Rate.of(stops & ~steps.changed, steps.costs * stops),
            "a change during an episode": Rate.of(at_risk, at_risk & steps.changed.roll(-1, dims=0)),
        }
        self.nudges = _rows(goes_on & (steps.actions >= FIRST_NUDGE))
        self.observations = steps.observations.flatten(0, 1)
        self.actions, self.costs, self.charged = steps.actions.flatten(), steps.costs.flatten(), charged.flatten()

    def missing(self) -> list[str]:
        return [name for name, rate in self.rates.items() if not rate.mean]


class CostModel(nn.Module):
    """The costs and the change rate as a function of the observation, since in a family they vary with the context."""

    RATES = 3

    def __init__(self, observation_size: int, nudge_count: int) -> None:
        super().__init__()
        last = nn.Linear(WIDTH, self.RATES + nudge_count)
        nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
        self.layers = nn.Sequential(nn.Linear(observation_size, WIDTH), nn.SiLU(), last)
        # The network gives each rate as the log of its ratio to the mean. The means are zero until the first fit.
        self.means: Tensor
        self.register_buffer("means", torch.zeros(self.RATES))

    @property
    def is_fitted(self) -> bool:
        return bool(self.means.all())

    @torch.no_grad()
    def forward(self, observations: Tensor) -> Costs:
        outputs = self.layers(observations)
        delay_cost, false_alarm_cost, change_rate = (self.means * outputs[..., : self.RATES].exp()).split(1, dim=-1)
        return Costs(false_alarm_cost / delay_cost, change_rate, nn.functional.pad(outputs[..., self.RATES :], (1, 0)))

    def fit(self, evidence: Evidence, updates: int) -> None:
        """Poisson regression for the rates, and least squares for the nudges. Both are right on average."""
        rates = list(evidence.rates.values())
        self.means[:] = torch.tensor([rate.mean for rate in rates])
        weights = [rate.amounts / rate.amounts.mean() for rate in rates]
        optimizer = torch.optim.Adam(self.parameters(), fused=True)
        for update in range(updates):
            loss = torch.zeros(())
            for index, rate in enumerate(rates):
                # Amounts can be rare, as changes are, so their rows are drawn apart from those of the occasions.
                paid = _draw(rate.rows)
                rows = torch.stack([rate.occasions[_draw(rate.occasions)], rate.rows[paid]])
                at_occasions, at_amounts = self.layers(evidence.observations[rows])[..., index]
                loss = loss + (at_occasions.exp() - weights[index][paid] * at_amounts).mean()
            if len(evidence.nudges):
                rows = evidence.nudges[_draw(evidence.nudges)]
                outputs = self.layers(evidence.observations[rows])
                delay_cost = self.means[0] * outputs[:, 0].detach().exp()
                prices = evidence.costs[rows] / delay_cost - evidence.charged[rows].float()
                columns = self.RATES + evidence.actions[rows, None] - FIRST_NUDGE
                loss = loss + (outputs.gather(1, columns).squeeze(1) - prices).square().mean()
            descend(optimizer, loss, LEARNING_RATE * (1 - update / updates), max_norm=None)
