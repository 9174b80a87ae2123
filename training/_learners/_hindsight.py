"""The `hindsight` learner: a recurrent network that learns from when the change turned out to have come.

When an episode ends, its last info tells how late the alarm was, and so at which steps the change had already come.

1. A memory learns by cross-entropy the chance that the change has come, from the observations so far. To help it along,
   it also learns to predict the next event, both if the change has come and if it has not.
2. The costs and the change rate are read off the rewards and the labels (`Evidence` and `CostModel`).
3. A stopping rule on top learns by Q(lambda) how much more each way of continuing costs than stopping now. A way
   saves more the more it tells, that is, the further apart its two predictions of the next event lie.

It is never shown the problem or the exact belief, and its policy reads nothing but observations.
Stored policies name `HindsightPolicy`, so it must not move, and its layers must not change.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from anticq_gym.model._nudge import FIRST_NUDGE, STOP, WAIT
from anticq_gym.training._learners._memories import MakeMemory, memory_class
from anticq_gym.training._learners._policy_checks import check_numbers
from anticq_gym.training._learners._recurrent_policy import INPUT_GAIN, RecurrentPolicy, descend

LOG_ODDS_GAIN, INITIAL_LOG_ODDS = 3.0, -3.0
"""The memory's outputs are about 1 in size, and log-odds range over several times that."""
INITIAL_SHARE_LOG_ODDS = -3.0
"""A new rule expects to save little by going on, so that it stops, and its episodes show many changes."""
INFORMATION_GAIN = 3.0
"""A new rule thinks much of information, so that it tries the nudges that tell most before it learns to spare them."""
LOWEST_STEP_COST = -2.0
"""As an input to the rule, the cost of one more step is cut off here. Far below zero, its size no longer matters."""

BLIND_STOP_CHANCE = 0.01
"""While the costs are unknown, each step stops with this chance."""
OBEY_STOP_CHANCE = 0.15
"""Afterwards, the rule's wish to stop is obeyed with this chance, so that it sees what waiting longer would bring."""
RANDOM_WAY_CHANCE = 0.5
"""The chance of continuing in a random way, rather than the one that the rule prefers."""
ROUND_STEPS, FEWEST_ENVS = 850, 32
"""A small budget is spent on fewer envs, so that each still plays about this many steps in a round."""

COST_WIDTH, COST_LEARNING_RATE, COST_BATCH_SIZE = 16, 0.01, 512
FIRST_COST_UPDATES, COST_UPDATES = 150, 30
"""The cost model gets the first number of updates when it is new and at the end, and the second in other rounds."""
WARM_UP_UPDATES = 20
ADAM_BETAS = (0.9, 0.99)
MAX_GRADIENT_NORM = 0.3
TINY = 1e-6
"""Keeps a division safe."""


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
    return torch.randint(len(rows), (COST_BATCH_SIZE,))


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
        last = nn.Linear(COST_WIDTH, self.RATES + nudge_count)
        nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
        self.layers = nn.Sequential(nn.Linear(observation_size, COST_WIDTH), nn.SiLU(), last)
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
            descend(optimizer, loss, COST_LEARNING_RATE * (1 - update / updates), max_norm=None)


class Outlook(NamedTuple):
    """What the policy makes of each step, by time and env. Costs are in units of the delay cost."""

    log_odds: Tensor
    predictions: Tensor
    """For each way to continue: the next observation if the change will not have come, and if it will."""
    stop_cost: Tensor
    step_costs: Tensor
    """For each way to continue: how much more it costs to go on for exactly one step than to stop now."""
    excess_costs: Tensor
    """The same for going on and then acting as well as possible. The policy stops if none of these is below zero."""


class HindsightPolicy(RecurrentPolicy):
    """observation -> memory -> the chance that the change has come -> the stopping rule."""

    def __init__(
        self, observation_size: int, action_count: int, memory: MakeMemory, memory_width: int, head_width: int
    ) -> None:
        super().__init__(observation_size, action_count, memory, memory_width, head_width)
        self.action_of_way = torch.tensor([WAIT, *range(FIRST_NUDGE, action_count)])
        ways, summaries = len(self.action_of_way), ("log-odds", "chance", "step cost")
        self.belief = nn.Linear(memory_width, 1)
        self.predictor = nn.Linear(memory_width, ways * 2 * observation_size)
        self.cost_model = CostModel(observation_size, ways - 1)
        rule_inputs = len(summaries) + observation_size + memory_width
        self.rule = nn.Sequential(nn.Linear(rule_inputs, head_width), nn.Tanh(), nn.Linear(head_width, 2))
        # Which entries of an observation have been seen to change within an episode. A family's context never does.
        self.is_event: Tensor
        self.register_buffer("is_event", torch.zeros(observation_size, dtype=torch.bool))

    def forward(self, observations: Tensor, starts: Tensor, state: Tensor, costs: Costs) -> tuple[Outlook, Tensor]:
        remembered, state = self.memory(INPUT_GAIN * observations, starts, state)
        log_odds = INITIAL_LOG_ODDS + LOG_ODDS_GAIN * self.belief(remembered)

        # One more step pays the delay if the change has come. If it has not, it may come in that step, which saves a
        # false alarm. This mean is free of the noise that the next event would add.
        chance = log_odds.detach().sigmoid()
        stop_cost = costs.false_alarm * (1 - chance)
        step_costs = costs.by_way + chance - costs.change_rate * stop_cost

        # The ways to continue differ in how much their next event tells about the change. Their values lie too close
        # for the rule to learn one for each, but the predictions show which way tells most.
        predictions = self.predictor(remembered).unflatten(-1, (-1, 2, self.observation_size)).sigmoid()
        if_unchanged, if_changed = predictions.detach().unbind(dim=-2)
        information = ((if_changed - if_unchanged).square() * self.is_event).sum(dim=-1)
        information_lost = information.amax(dim=-1, keepdim=True) - information

        # Being free to go on after that step can save at most the cost of stopping. The rule learns what share of it
        # the way that tells most saves, and what information is worth.
        summary = [log_odds / LOG_ODDS_GAIN, chance, step_costs[..., :1].clamp(min=LOWEST_STEP_COST)]
        share, worth = self.rule(torch.cat([*summary, observations, remembered], dim=-1).detach()).split(1, dim=-1)
        worth = INFORMATION_GAIN * nn.functional.softplus(worth)
        shares_saved = torch.sigmoid(INITIAL_SHARE_LOG_ODDS + share - worth * information_lost)
        excess_costs = step_costs - shares_saved * stop_cost
        return Outlook(log_odds.squeeze(-1), predictions, stop_cost.squeeze(-1), step_costs, excess_costs), state

    def act(self, observations: Tensor, starts: Tensor, state: Tensor, deterministic: bool) -> tuple[Tensor, Tensor]:
        outlook, state = self(observations, starts, state, self.cost_model(observations))
        least_excess, way = outlook.excess_costs.min(dim=-1)
        return torch.where(least_excess < 0, self.action_of_way[way], STOP), state


def collect(env: Any, policy: HindsightPolicy, length: int, random: np.random.Generator) -> Steps:
    """Play `length` steps in each env, from new episodes. The last step stops them all, so that all have labels."""
    shape, blind = (length, env.num_envs), not policy.cost_model.is_fitted
    random_ways, luck = random.choice(policy.action_of_way.numpy(), shape), random.random(shape)
    delays, false_alarms = np.zeros(shape, np.int64), np.zeros(shape, bool)
    (observation, _), start, state, played = env.reset(), np.ones(env.num_envs, bool), None, []
    for time in range(length):
        if time == length - 1:
            action = np.full(env.num_envs, STOP)
        elif blind:
            action = np.where(luck[time] < BLIND_STOP_CHANCE, STOP, random_ways[time])
        else:
            wish, state = policy.predict(observation, state, start)
            obeyed = luck[time] < np.where(wish == STOP, OBEY_STOP_CHANCE, 1 - RANDOM_WAY_CHANCE)
            action = np.where(obeyed, wish, random_ways[time])
        next_observation, reward, terminated, truncated, info = env.step(action)
        played.append((observation, start, action, -reward.astype(np.float32)))
        observation, start = next_observation, terminated | truncated
        if start.any():
            delays[time], false_alarms[time] = info["final_info"]["delay"], info["final_info"]["false_alarm"]
    observations, starts, actions, costs = (torch.tensor(np.array(column)) for column in zip(*played, strict=True))
    changed = label(actions, starts.roll(-1, dims=0), torch.tensor(delays), torch.tensor(false_alarms))
    return Steps(observations, starts, actions, costs, changed)


def rule_error(outlook: Outlook, change_rate: Tensor, ways: Tensor, goes_on: Tensor, trace: float) -> Tensor:
    """The squared error of Watkins's Q(lambda). The last step only lends its value to those before it."""
    taken = outlook.excess_costs.gather(-1, ways.unsqueeze(-1)).squeeze(-1)
    with torch.no_grad():
        best = outlook.excess_costs.amin(dim=-1).clamp(max=0)  # Stopping has no excess over itself.
        targets = outlook.step_costs.gather(-1, ways.unsqueeze(-1)).squeeze(-1)[:-1] + best[1:]

        # A control variate. The surprise in the next cost of stopping has a mean of zero, and where going on saves most
        # of that cost, it is nearly all of the target's noise. Left in, it would drown the differences between nudges.
        saved = (outlook.step_costs - outlook.excess_costs)[:-1, :, 0]
        surprise = outlook.stop_cost[1:] - ((1 - change_rate) * outlook.stop_cost)[:-1]
        targets += (saved / (outlook.stop_cost[:-1] + TINY)).clamp(0, 1).sqrt() * surprise

        carried = trace * (goes_on & (taken == best))
        for time in reversed(range(len(targets) - 1)):
            targets[time] += carried[time + 1] * (targets[time + 1] - taken[time + 1])
    # Whether to stop is a close choice only where going on saves little, so errors count most there.
    # Whether to nudge can be close at any belief, so with nudges all errors count alike.
    has_nudges = outlook.excess_costs.shape[-1] > 1
    errors = taken[:-1] - targets if has_nudges else (taken[:-1] - targets) / (1 + saved)
    return (errors.square() * goes_on[:-1]).mean()


def study(policy: HindsightPolicy, steps: Steps, stretch: int, trace: float) -> Iterator[Tensor]:
    """Go once through the steps in order, and yield the loss of each `stretch`. The memory's state is carried on."""
    goes_on, costs = steps.goes_on, policy.cost_model(steps.observations)
    ways = (steps.actions - FIRST_NUDGE + 1).clamp(min=0)
    # The prediction has a row for each way and each hidden state.
    cases, next_observations = 2 * ways + steps.changed.roll(-1, dims=0), steps.observations.roll(-1, dims=0)
    policy.is_event |= (next_observations != steps.observations)[goes_on].any(dim=0)
    next_events, predicted = next_observations.clamp(0, 1), goes_on.unsqueeze(-1) & policy.is_event

    state = policy.initial_state(goes_on.shape[1])
    for begin in range(0, len(goes_on), stretch):
        now = slice(begin, begin + stretch)
        costs_now = Costs(*(column[now] for column in costs))
        outlook, state = policy(steps.observations[now], steps.starts[now], state.detach(), costs_now)
        belief_error = nn.functional.binary_cross_entropy_with_logits(outlook.log_odds, steps.changed[now].float())
        by_case = outlook.predictions.flatten(-3, -2)
        prediction = by_case.take_along_dim(cases[now][..., None, None], dim=-2).squeeze(-2)
        prediction_error = ((prediction - next_events[now]).square() * predicted[now]).sum(dim=-1).mean()
        stopping_error = rule_error(outlook, costs_now.change_rate.squeeze(-1), ways[now], goes_on[now], trace)
        yield belief_error + prediction_error + stopping_error


def train(
    make_env: Callable[..., Any],
    seed: int,
    steps: int,
    report: Callable[[int, Any], None] = lambda steps, policy: None,
    *,
    memory: str | MakeMemory = "gru",
    memory_width: int = 48,
    head_width: int = 32,
    num_envs: int = 384,
    rounds: int = 6,
    minibatches: int = 2,
    reviews: int = 1,
    stretch: int = 16,
    learning_rate: float = 0.02,
    trace: float = 0.8,
) -> HindsightPolicy:
    """Collect in `rounds`, and study each round's steps once. Then go through all steps again, `reviews` times.

    A round's envs are studied in `minibatches` groups. `trace` is the lambda of Q(lambda). The learning rate warms up,
    and then falls linearly to zero.
    """
    check_settings(locals())
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    group_size = max(min(num_envs, max(steps // (rounds * ROUND_STEPS), FEWEST_ENVS)) // minibatches, 1)
    num_envs = group_size * minibatches
    stretches = max(steps // (rounds * num_envs * stretch), 1)
    env = make_env(num_envs, autoreset_mode="SameStep", hindsight=True)
    env.reset(seed=seed)
    (observation_size,), action_count = env.single_observation_space.shape, int(env.single_action_space.n)
    policy = HindsightPolicy(observation_size, action_count, memory_class(memory), memory_width, head_width)

    parameters = [value for name, value in policy.named_parameters() if not name.startswith("cost_model")]
    optimizer = torch.optim.Adam(parameters, betas=ADAM_BETAS, fused=True)
    total_updates, updates = (1 + reviews) * rounds * minibatches * stretches, 0

    def study_in_groups(collected: Steps) -> None:
        nonlocal updates
        for envs in torch.randperm(collected.starts.shape[1]).split(group_size):
            for loss in study(policy, Steps(*(column[:, envs] for column in collected)), stretch, trace):
                share = min((updates + 1) / WARM_UP_UPDATES, 1 - updates / total_updates)
                descend(optimizer, loss, share * learning_rate, MAX_GRADIENT_NORM)
                updates += 1

    every_round: list[Steps] = []
    for done in range(1, rounds + 1):
        every_round.append(collect(env, policy, stretches * stretch, random))
        so_far = Steps(*(torch.cat(columns, dim=1) for columns in zip(*every_round, strict=True)))
        evidence = Evidence(so_far)
        if not evidence.missing():
            is_routine = policy.cost_model.is_fitted and done < rounds
            policy.cost_model.fit(evidence, COST_UPDATES if is_routine else FIRST_COST_UPDATES)
            study_in_groups(every_round[-1])
            if done < rounds:
                report(so_far.starts.numel(), policy)
    env.close()
    if evidence.missing():
        raise ValueError(
            f"in {so_far.starts.numel():,} steps the hindsight learner never met {' or '.join(evidence.missing())}. "
            'Give it more steps, costs above zero, and a reward other than "terminal", which hides each step\'s cost'
        )
    for _ in range(reviews):
        study_in_groups(so_far)
    return policy


def check_settings(settings: dict[str, Any]) -> None:
    check_numbers(train, settings, reviews=(0,), stretch=(2,), trace=(0, 1))
    memory_class(settings["memory"])
