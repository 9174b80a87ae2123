"""A recurrent learner for stopping problems, in plain torch. It is an ordinary plug-in, so it can be copied and edited.

1. It seldom stops while it collects, because one long episode shows what every stopping time would have cost.
2. The cost of waiting is in proportion to the chance that the change has come. A recurrent network learns to track
   that chance from the observations alone. Its state is its own last output, so training can feed it the true one
   (teacher forcing), and no gradient has to travel through time.
3. A second network learns, along the same episodes, how much is lost by going on instead of stopping.

Rewards are only ever targets; the policy never reads one. They must be the default, `reward="expected"`.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

RANGE = 12.0
"""Log-odds are clipped to this size."""
EXPERTS = 6
TRUST = 0.5
"""How far a target leans on the network's own guess one step on, rather than on the rest of the episode."""
LEAN = 0.5
"""In doubt, lean towards a change: a filter that is wrongly calm may never raise the alarm."""


def perceptron(*sizes: int) -> nn.Sequential:
    layers = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


class Sharp(nn.Module):
    """A perceptron that also looks its log-odds up on grids of several sizes, and so can learn a narrow interval."""

    cells: Tensor
    offsets: Tensor

    def __init__(self, inputs: int, width: int, outputs: int, grids: list[int], depth: int = 2) -> None:
        super().__init__()
        self.register_buffer("cells", torch.tensor(grids))
        self.register_buffer("offsets", torch.tensor(np.cumsum([0, *grids[:-1]]) + 2 * np.arange(len(grids))))
        self.table = nn.Parameter(torch.zeros(sum(grids) + 2 * len(grids), 4))
        self.layers = perceptron(inputs + 1 + 4 * len(grids), *[width] * depth, outputs)

    def forward(self, log_odds: Tensor, *seen: Tensor) -> Tensor:
        places = (log_odds / (2 * RANGE) + 0.5) * self.cells
        rows = (places.long() + self.offsets).flatten()
        found = self.table.index_select(0, rows).lerp(self.table.index_select(0, rows + 1), places.frac().view(-1, 1))
        return self.layers(torch.cat([log_odds.sigmoid(), found.view(-1, 4 * len(self.cells)), *seen], dim=1))


class Policy(nn.Module):
    """Its state is the log-odds that it tracks, what it made of the first observation, the last one, and the time."""

    def __init__(self, size: int, width: int, grids: list[int]) -> None:
        super().__init__()
        self.shown = False
        """Whether the observation already starts with the chance, so that there is nothing to track."""
        self.start = perceptron(size, 32, 3)
        self.gate = Sharp(2 * size + 1, width, EXPERTS, grids)
        self.experts = perceptron(2 * size + 2, width, width // 2, EXPERTS)
        self.loss_of_going_on = Sharp(size + 3, width, 1, grids[:2], depth=3)

    def constants(self, first: Tensor) -> Tensor:
        """From the first observation: the log-odds, and the logs of a false alarm's cost and of the change rate."""
        return self.start(first) + torch.tensor([-RANGE / 2, 3, -4])

    def proposals(self, log_odds: Tensor, log_rate: Tensor, last: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Several next log-odds, and a vote on them. An event can mean opposite things on the two sides of a line."""
        drifted = torch.logaddexp(log_odds, log_rate) + log_rate.exp()
        evidence = self.experts(torch.cat([(log_odds - log_rate).sigmoid(), drifted / 8, last, seen], dim=1))
        return drifted + evidence + torch.linspace(-2, 2, EXPERTS), 4 * self.gate(log_odds, drifted, last, seen)

    def track(self, log_odds: Tensor, log_rate: Tensor, last: Tensor, seen: Tensor) -> Tensor:
        if self.shown:
            return seen[:, :1].logit().clamp(-RANGE, RANGE)
        proposals, votes = self.proposals(log_odds, log_rate, last, seen)
        return proposals.gather(1, (votes + LEAN * proposals).argmax(dim=1, keepdim=True)).clamp(-RANGE, RANGE)

    def regret_of_waiting(self, log_odds: Tensor, constants: Tensor, seen: Tensor) -> Tensor:
        return self.loss_of_going_on(log_odds, log_odds / 2, constants[:, 1:] - torch.tensor([3, -4]), seen)[:, 0]

    @torch.no_grad()
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        seen = torch.tensor(np.atleast_2d(observation), dtype=torch.float32)
        if self.shown:
            constants = self.constants(nn.functional.pad(seen[:, 2:], (2, 0)))
            stops, state = self.regret_of_waiting(self.track(seen, seen, seen, seen), constants, seen) > 0, None
        else:
            constants, time = self.constants(seen), torch.zeros(len(seen), 1)
            log_odds = constants[:, :1].clamp(-RANGE, RANGE)
            if state is not None:
                fresh = torch.tensor(False if episode_start is None else episode_start).bool().reshape(-1, 1)
                constants, time = torch.where(fresh, constants, state[1]), (state[3] + 1) * ~fresh
                log_odds = torch.where(fresh, log_odds, self.track(state[0], constants[:, 2:], state[2], seen))
            # A filter that has lost track may wait for ever. By this time a false alarm costs next to nothing.
            overdue = time[:, 0] * constants[:, 2].exp() > constants[:, 1] + 6
            stops, state = (
                overdue | (self.regret_of_waiting(log_odds, constants, seen) > 0),
                (log_odds, constants, seen, time),
            )
        return stops.long().numpy().reshape(np.shape(observation)[:-1]), state


class Steps(NamedTuple):
    """By time and env."""

    seen: Any
    first: Any
    """The first observation of the step's episode."""
    starts: Any
    stops: Any
    costs: Any


class Collector:
    def __init__(self, env: Any, seed: int) -> None:
        self.env, self.random, self.steps = env, np.random.default_rng(seed), 0
        self.seen, _ = env.reset(seed=seed)
        self.first, self.starts, self.paid = self.seen, np.ones(env.num_envs, bool), np.zeros(env.num_envs)
        self.rows: list[Steps] = []
        self.delay_cost = 0.0
        """The most that a step of waiting has cost so far."""

    def collect(self, upto: int) -> Steps:
        while self.steps < upto:
            # Once the change is all but sure, little is left to learn.
            late = self.paid > 0.97 * self.delay_cost
            stops = self.random.random(len(late)) < np.where(late, 0.15, 0.002)
            stops[:2] = False  # These always wait, and so find the full cost of delay.
            seen, rewards, terminated, truncated, _ = self.env.step(stops)
            self.rows.append(Steps(self.seen, self.first, self.starts, stops, -rewards))
            self.steps, self.starts = self.steps + len(stops), terminated | truncated
            self.delay_cost = max(self.delay_cost, -(rewards * ~stops).min())
            self.seen, self.paid = seen, -rewards * ~self.starts
            self.first = np.where(self.starts[:, None], seen, self.first)
        return Steps(*map(np.array, zip(*self.rows, strict=True)))


def descend(parts: list[nn.Module], rate: float, updates: int) -> Callable[[Tensor], None]:
    """Return a function that takes one step down a loss, at a rate that warms up and then falls to zero."""
    optimizer = torch.optim.Adam(nn.ModuleList(parts).parameters(), betas=(0.9, 0.99), fused=True)
    rates = iter(rate * np.minimum(np.linspace(1, 0, updates, endpoint=False) ** 2, np.arange(1, updates + 1) / 30))

    def step(losses: Tensor) -> None:
        optimizer.param_groups[0]["lr"] = float(next(rates))
        optimizer.zero_grad()
        losses.mean().backward()
        optimizer.step()

    return step


def draw(rows: Tensor, count: int) -> Tensor:
    return rows[torch.randint(len(rows), (count,))]


class Lessons:
    """What the collected steps teach. Rows run over time and env, so a row's predecessor is `envs` rows back."""

    def __init__(self, policy: Policy, steps: Steps, delay_cost: float, batch: int, rate: float) -> None:
        self.policy, self.steps, self.delay_cost, self.batch, self.rate = policy, steps, delay_cost, batch, rate
        self.seen, self.first, self.starts, self.stops, self.costs = (torch.as_tensor(x).flatten(0, 1) for x in steps)
        self.envs, chance = steps.costs.shape[1], (self.costs / delay_cost * ~self.stops)[:, None]
        self.chance, self.log_odds = chance.float(), chance.logit().clamp(-RANGE, RANGE).float()
        self.going = (~self.starts & ~self.stops).nonzero()[:, 0]
        self.going = self.going[self.log_odds[self.going - self.envs, 0] < RANGE]
        policy.shown = bool(
            torch.cat([self.seen[self.going, :1], self.chance[self.going]], dim=1).T.corrcoef()[0, 1] > 0.9999
        )
        if policy.shown:
            self.first = nn.functional.pad(self.seen[:, 2:], (2, 0))

    def event(self, rows: Tensor) -> tuple[Tensor, ...]:
        log_rate = self.policy.constants(self.first[rows])[:, 2:].detach()
        return self.log_odds[rows - self.envs], log_rate, self.seen[rows - self.envs], self.seen[rows]

    def learn_constants(self, updates: int) -> None:
        policy, step = self.policy, descend([self.policy.start], 3 * self.rate, updates)
        starts = (self.starts & ~self.stops).nonzero()[:, 0]
        alarms = (self.stops & ~self.starts & (self.costs > 0)).nonzero()[:, 0]
        with torch.no_grad():  # An alarm costs the price of a false one times the chance that it is false.
            prices = self.costs.log().float()
            prices[alarms] -= logsigmoid(-policy.track(*self.event(alarms)))[:, 0]
        for _ in range(updates):
            start, rows = draw(starts, self.batch // 4), draw(self.going, 4 * self.batch)
            loss = (policy.constants(self.first[start])[:, :1] - self.log_odds[start]).abs().mean()
            if len(alarms):
                alarm = draw(alarms, self.batch // 2)
                loss += (policy.constants(self.first[alarm])[:, 1] - prices[alarm]).abs().mean()
            # On average the chance rises by the change rate times what is left. This is Poisson's loss for that rate.
            log_rate, before = policy.constants(self.first[rows])[:, 2:], self.chance[rows - self.envs]
            step(loss + 30 * (log_rate.exp() * (1 - before) - log_rate * (self.chance[rows] - before)))

    def learn_filter(self, updates: int) -> None:
        """Fit a mixture that grows ever sharper. A quarter of each batch is rows that it gets wrong."""
        policy, step = self.policy, descend([self.policy.gate, self.policy.experts], self.rate, updates)
        hard = self.going[:0]
        for update, scale in enumerate(np.geomspace(0.3, 0.03, updates).tolist()):
            if update % 100 == 0:
                with torch.no_grad():
                    rows = torch.cat([hard, draw(self.going, 32 * self.batch)])
                    misses = (policy.track(*self.event(rows)) - self.log_odds[rows]).abs()[:, 0]
                    hard = rows[misses.topk(self.batch).indices]
            rows = torch.cat([draw(self.going, self.batch - self.batch // 4), draw(hard, self.batch // 4)])
            proposals, votes = policy.proposals(*self.event(rows))
            misses = (proposals.clamp(max=RANGE) - self.log_odds[rows]).abs()
            step(-(votes.log_softmax(dim=1) - misses / scale).logsumexp(dim=1) * scale)

    def learn_stopping(self, updates: int, sweeps: int = 6) -> None:
        """Policy iteration along the collected episodes."""
        policy, shape = self.policy, self.steps.costs.shape
        step = descend([policy.loss_of_going_on], self.rate, updates)
        with torch.no_grad():
            constants = torch.cat([policy.constants(part) for part in self.first.split(8192)])
        # One more step pays the delay, and makes a false alarm a little less likely. Its mean, unlike the
        # change in the cost of an alarm, is free of noise.
        saving = constants[:, 1:].sum(dim=1, keepdim=True).exp() / self.delay_cost
        losses = (self.chance - saving * (1 - self.chance)).view(shape).numpy()
        goes_on = ~np.append(self.steps.starts[1:], np.zeros_like(self.steps.starts[:1]), axis=0)
        guess, targets = torch.zeros(len(self.seen)), np.empty_like(losses)

        def predicted(rows: Tensor) -> Tensor:
            return policy.regret_of_waiting(self.log_odds[rows], constants[rows], self.seen[rows])

        with torch.no_grad():  # Where an episode was stopped, no reward gave the chance.
            stopped = (self.stops & ~self.starts).nonzero()[:, 0]
            self.log_odds[stopped] = policy.track(*self.event(stopped))
        # While one more step pays by itself, going on is right whatever follows.
        known = (~self.stops & (self.log_odds[:, 0] < RANGE)).nonzero()[:, 0]
        doubtful = known[torch.as_tensor(losses).flatten()[known] > 0]
        met = doubtful = doubtful if len(doubtful) else known
        guess[:] = torch.as_tensor(losses).flatten().clamp(max=1)
        for update in range(updates):
            if update % -(-updates // sweeps) == 0:
                with torch.no_grad():
                    for part in torch.cat([doubtful, stopped]).split(4096):
                        guess[part] = predicted(part)
                guesses = guess.view(shape).numpy()
                trust, waits = np.where(self.steps.stops, 1, np.float32(TRUST) * (losses > 0)), guesses < 0
                now, onward = trust * guesses * waits, (1 - trust) * waits
                later = np.minimum(guesses[-1], 0)
                for time in reversed(range(len(losses))):
                    targets[time] = losses[time] + later * goes_on[time]
                    later = now[time] + onward[time] * targets[time]
                # Dwell on the steps that the policy would meet, rather than those long after it would have stopped.
                passed = sum(guess.roll(back * self.envs)[doubtful] > 0 for back in range(1, 4))
                met = torch.cat([doubtful[passed < 3], draw(doubtful, len(doubtful) // 30 + 1)])
            rows = torch.cat([draw(met, self.batch), draw(known, self.batch // 4)])
            # Only the sign decides, so errors count most where the loss is near zero.
            guessed = predicted(rows)
            step(((guessed - torch.as_tensor(targets).flatten()[rows]) / (1 + guessed.detach().abs())) ** 2)


def train(
    make_env: Callable[..., Any],
    seed: int,
    steps: int,
    report: Callable[[int, Any], None] = lambda steps, policy: None,
    *,
    num_envs: int = 250,
    width: int = 64,
    grids: tuple[int, ...] = (48, 384, 3072),
    batch_size: int = 512,
    learning_rate: float = 0.01,
    steps_per_update: int = 600,
) -> Policy:
    """Collect in rounds that double in size, and after each train on all that there is."""
    collector = Collector(make_env(min(num_envs, max(steps // 200, 3)), autoreset_mode="SameStep"), seed)
    policy = Policy(collector.seen.shape[1], width, list(grids))
    for upto in sorted(steps >> halvings for halvings in range(8) if not halvings or steps >> halvings >= 15_000):
        data, updates = collector.collect(max(upto, 12)), max(upto // steps_per_update, 100)
        if len(np.unique(data.costs[~data.stops])) <= 2:
            raise ValueError('this learner needs reward="expected", whose rewards tell how likely the change is')
        lessons = Lessons(policy, data, collector.delay_cost, batch_size, learning_rate)
        lessons.learn_constants(max(updates // 10, 60))
        if not policy.shown:
            lessons.learn_filter(updates)
        lessons.learn_stopping(max(updates * 3 // (5 if policy.shown else 8), 60))
        report(collector.steps, policy)
    return policy
