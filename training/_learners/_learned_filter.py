"""The `learned_filter` learner: what can be had when the rewards show the belief during training.

1. It seldom stops while it collects, because one long episode shows what every stopping time would have cost.
2. With `reward="expected"`, the cost of waiting is in proportion to the belief. A recurrent network learns to track
   that from the observations alone. Its state is its own last output, so training can feed it the true one (teacher
   forcing), and no gradient has to travel through time.
3. A second network learns, along the same episodes, how much is lost by going on instead of stopping.

Rewards are only ever targets; the policy never reads one. The networks are in `_learned_filter_policy.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from anticq_gym.training._learners._learned_filter_policy import RANGE, Policy, shown_log_odds, without_belief

USUAL_DELAY_COSTS = (0.25, 4.0)
"""The networks are made for a delay cost of about 1. Outside this range, costs are measured in delay costs."""
ALL_BUT_SURE = 0.97
LATE_STOP_CHANCE, EARLY_STOP_CHANCE = 0.15, 0.002
"""While collecting, the chance of stopping once the change is all but sure, and before that."""
PATIENT_ENVS = 2
"""These never stop, and so find the full cost of delay."""
SHOWN_CORRELATION = 0.9999
"""The observation shows the belief if its first entry goes with the cost of waiting this closely."""

ADAM_BETAS, WARM_UP_UPDATES = (0.9, 0.99), 30
CHANGE_RATE_WEIGHT = 30
FIRST_SPREAD, LAST_SPREAD = 0.3, 0.03
"""The error in log-odds that the filter's mixture tolerates, at the start and at the end of a round."""
SEARCH_EVERY, SEARCH_BATCHES = 100, 32
"""After this many updates, this many batches are searched for the rows that the filter gets most wrong."""
SWEEPS = 6
"""Of policy iteration."""
TRUST = 0.5
"""How far a target leans on the network's own guess one step on, rather than on the rest of the episode."""
STEPS_PAST_A_STOP, ONE_LATER_ROW_IN = 3, 30
"""The stopping rule studies steps up to this far past where it would stop, and a few drawn from all the doubtful."""
ROWS_AT_ONCE = 4096
"""Bounds the memory that a pass over all rows takes."""

FEWEST_ENVS, FEWEST_STEPS_AN_ENV, FEWEST_STEPS = 3, 200, 12
MOST_ROUNDS, SHORTEST_ROUND = 8, 15_000
FEWEST_FILTER_UPDATES, FEWEST_OTHER_UPDATES = 100, 60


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
            late = self.paid > ALL_BUT_SURE * self.delay_cost
            stops = self.random.random(len(late)) < np.where(late, LATE_STOP_CHANCE, EARLY_STOP_CHANCE)
            stops[:PATIENT_ENVS] = False
            seen, rewards, terminated, truncated, _ = self.env.step(stops)
            self.rows.append(Steps(self.seen, self.first, self.starts, stops, -rewards))
            self.steps, self.starts = self.steps + len(stops), terminated | truncated
            self.delay_cost = max(self.delay_cost, -(rewards * ~stops).min())
            self.seen, self.paid = seen, -rewards * ~self.starts
            self.first = np.where(self.starts[:, None], seen, self.first)
        return Steps(*map(np.array, zip(*self.rows, strict=True)))


def descend(parts: list[nn.Module], rate: float, updates: int) -> Callable[[Tensor], None]:
    """Return a function that takes one step down a loss, at a rate that warms up and then falls to zero."""
    optimizer = torch.optim.Adam(nn.ModuleList(parts).parameters(), betas=ADAM_BETAS, fused=True)
    falling, warming = np.linspace(1, 0, updates, endpoint=False) ** 2, np.arange(1, updates + 1) / WARM_UP_UPDATES
    rates = iter(rate * np.minimum(falling, warming))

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
        if not USUAL_DELAY_COSTS[0] <= delay_cost <= USUAL_DELAY_COSTS[1]:
            steps, delay_cost = steps._replace(costs=steps.costs / delay_cost), 1.0
        self.policy, self.steps, self.delay_cost, self.batch, self.rate = policy, steps, delay_cost, batch, rate
        self.seen, self.first, self.starts, self.stops, self.costs = (torch.as_tensor(x).flatten(0, 1) for x in steps)
        self.envs, chance = steps.costs.shape[1], (self.costs / delay_cost * ~self.stops)[:, None]
        self.chance, self.log_odds = chance.float(), chance.logit().clamp(-RANGE, RANGE).float()
        self.going = (~self.starts & ~self.stops).nonzero()[:, 0]
        self.going = self.going[self.log_odds[self.going - self.envs, 0] < RANGE]
        first_entry_and_chance = torch.cat([self.seen[self.going, :1], self.chance[self.going]], dim=1)
        policy.shown = bool(first_entry_and_chance.T.corrcoef()[0, 1] > SHOWN_CORRELATION)
        if policy.shown:
            self.first = without_belief(self.seen)

    def event(self, rows: Tensor) -> tuple[Tensor, ...]:
        """The filter's inputs at these rows, with the true log-odds of the step before."""
        log_rate = self.policy.constants(self.first[rows])[:, 2:].detach()
        return self.log_odds[rows - self.envs], log_rate, self.seen[rows - self.envs], self.seen[rows]

    def tracked(self, rows: Tensor) -> Tensor:
        """The policy's own log-odds at these rows. They stand in where a stop left no reward to give the true ones."""
        return shown_log_odds(self.seen[rows]) if self.policy.shown else self.policy.track(*self.event(rows))

    def learn_constants(self, updates: int) -> None:
        """Learn the first log-odds, the cost of a false alarm and the change rate, from the first observation."""
        policy, step = self.policy, descend([self.policy.start], 3 * self.rate, updates)
        starts = (self.starts & ~self.stops).nonzero()[:, 0]
        alarms = (self.stops & ~self.starts & (self.costs > 0)).nonzero()[:, 0]
        with torch.no_grad():  # An alarm costs the price of a false one times the chance that it is false.
            prices = self.costs.log().float()
            prices[alarms] -= logsigmoid(-self.tracked(alarms))[:, 0]
        for _ in range(updates):
            start, rows = draw(starts, self.batch // 4), draw(self.going, 4 * self.batch)
            loss = (policy.constants(self.first[start])[:, :1] - self.log_odds[start]).abs().mean()
            if len(alarms):
                alarm = draw(alarms, self.batch // 2)
                loss += (policy.constants(self.first[alarm])[:, 1] - prices[alarm]).abs().mean()
            # On average the chance rises by the change rate times what is left. This is Poisson's loss for that rate.
            log_rate, before = policy.constants(self.first[rows])[:, 2:], self.chance[rows - self.envs]
            step(loss + CHANGE_RATE_WEIGHT * (log_rate.exp() * (1 - before) - log_rate * (self.chance[rows] - before)))

    def learn_filter(self, updates: int) -> None:
        """Fit a mixture that grows ever sharper. A quarter of each batch is rows that it gets wrong."""
        policy, step = self.policy, descend([self.policy.gate, self.policy.experts], self.rate, updates)
        hard = self.going[:0]
        for update, scale in enumerate(np.geomspace(FIRST_SPREAD, LAST_SPREAD, updates).tolist()):
            if update % SEARCH_EVERY == 0:
                with torch.no_grad():
                    rows = torch.cat([hard, draw(self.going, SEARCH_BATCHES * self.batch)])
                    misses = (policy.track(*self.event(rows)) - self.log_odds[rows]).abs()[:, 0]
                    hard = rows[misses.topk(self.batch).indices]
            rows = torch.cat([draw(self.going, self.batch - self.batch // 4), draw(hard, self.batch // 4)])
            proposals, votes = policy.proposals(*self.event(rows))
            misses = (proposals.clamp(max=RANGE) - self.log_odds[rows]).abs()
            step(-(votes.log_softmax(dim=1) - misses / scale).logsumexp(dim=1) * scale)

    def learn_stopping(self, updates: int) -> None:
        """Policy iteration along the collected episodes."""
        policy, shape = self.policy, self.steps.costs.shape
        step = descend([policy.loss_of_going_on], self.rate, updates)
        with torch.no_grad():
            constants = torch.cat([policy.constants(part) for part in self.first.split(2 * ROWS_AT_ONCE)])
        # One more step pays the delay, and makes a false alarm a little less likely. Its mean, unlike the
        # change in the cost of an alarm, is free of noise.
        saving = constants[:, 1:].sum(dim=1, keepdim=True).exp() / self.delay_cost
        losses = (self.chance - saving * (1 - self.chance)).view(shape).numpy()
        goes_on = ~np.append(self.steps.starts[1:], np.zeros_like(self.steps.starts[:1]), axis=0)
        guess, targets = torch.zeros(len(self.seen)), np.empty_like(losses)

        def predicted(rows: Tensor) -> Tensor:
            return policy.regret_of_waiting(self.log_odds[rows], constants[rows], self.seen[rows])

        with torch.no_grad():
            stopped = (self.stops & ~self.starts).nonzero()[:, 0]
            self.log_odds[stopped] = self.tracked(stopped)
        # While one more step pays by itself, going on is right whatever follows.
        known = (~self.stops & (self.log_odds[:, 0] < RANGE)).nonzero()[:, 0]
        doubtful = known[torch.as_tensor(losses).flatten()[known] > 0]
        met = doubtful = doubtful if len(doubtful) else known
        guess[:] = torch.as_tensor(losses).flatten().clamp(max=1)
        for update in range(updates):
            if update % -(-updates // SWEEPS) == 0:
                with torch.no_grad():
                    for part in torch.cat([doubtful, stopped]).split(ROWS_AT_ONCE):
                        guess[part] = predicted(part)
                guesses = guess.view(shape).numpy()
                trust, waits = np.where(self.steps.stops, 1, np.float32(TRUST) * (losses > 0)), guesses < 0
                now, onward = trust * guesses * waits, (1 - trust) * waits
                later = np.minimum(guesses[-1], 0)
                for time in reversed(range(len(losses))):
                    targets[time] = losses[time] + later * goes_on[time]
                    later = now[time] + onward[time] * targets[time]
                # Dwell on the steps that the policy would meet, rather than those long after it would have stopped.
                passed = sum(guess.roll((back + 1) * self.envs)[doubtful] > 0 for back in range(STEPS_PAST_A_STOP))
                a_few = draw(doubtful, len(doubtful) // ONE_LATER_ROW_IN + 1)
                met = torch.cat([doubtful[passed < STEPS_PAST_A_STOP], a_few])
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
    num_envs = min(num_envs, max(steps // FEWEST_STEPS_AN_ENV, FEWEST_ENVS))
    collector = Collector(make_env(num_envs, autoreset_mode="SameStep"), seed)
    policy = Policy(collector.seen.shape[1], width, list(grids))
    earlier = [steps // 2**halvings for halvings in range(1, MOST_ROUNDS)]
    for upto in [*sorted(upto for upto in earlier if upto >= SHORTEST_ROUND), steps]:
        data = collector.collect(max(upto, FEWEST_STEPS))
        updates = max(upto // steps_per_update, FEWEST_FILTER_UPDATES)
        if len(np.unique(data.costs[~data.stops])) <= 2:
            raise ValueError('this learner needs reward="expected", whose rewards tell how likely the change is')
        lessons = Lessons(policy, data, collector.delay_cost, batch_size, learning_rate)
        lessons.learn_constants(max(updates // 10, FEWEST_OTHER_UPDATES))
        if not policy.shown:
            lessons.learn_filter(updates)
        lessons.learn_stopping(max(updates * 3 // (5 if policy.shown else 8), FEWEST_OTHER_UPDATES))
        report(collector.steps, policy)
    return policy
