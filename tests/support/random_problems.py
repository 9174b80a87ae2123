"""Seeded random problems."""

import numpy as np

from anticq_gym import (
    DepositAgent,
    InvestorAgent,
    Nudge,
    PlanningAgent,
    Population,
    Problem,
    RewardMatrixAgent,
    SignalAgent,
    ThresholdAgent,
)


def stochastic(random, *shape, zeros=False):
    rows = random.dirichlet(np.full(shape[-1], 0.7), shape[:-1])
    if zeros:
        rows[(random.random(shape) < 0.3) & (rows < rows.max(axis=-1, keepdims=True))] = 0
    return rows / rows.sum(axis=-1, keepdims=True)


def forecaster(random, actions):
    """Rewards under which every action is best somewhere, in a shuffled order."""
    guesses = random.random(actions)
    return RewardMatrixAgent([-(guesses**2), -((1 - guesses) ** 2)])


def random_problem(seed, change_rate=None):
    random = np.random.default_rng(seed)
    agent = [
        forecaster(random, random.integers(2, 5)),
        forecaster(random, 2),
        InvestorAgent(alpha=random.uniform(0.8, 1.4)),
        DepositAgent(random.uniform(0, 0.3)),
        SignalAgent(),
    ][seed % 5]
    fields = {"signal_matrix": stochastic(random, 2, random.integers(2, 4), zeros=seed % 7 == 0)}
    if seed % 5 < 3 and seed % 4 == 0:
        fields = {"signal_shift": random.uniform(0.5, 3) * random.choice([-1, 1])}
    elif seed % 6 == 3:
        fields.update(bin_matrices=stochastic(random, 2, 2, 2, zeros=seed % 4 == 1), initial_bin=seed % 2)
    return Problem(
        agent=agent,
        change_rate=change_rate or 10 ** random.uniform(-1.1, 0),
        delay_cost=random.uniform(0.5, 2),
        false_alarm_cost=random.uniform(2, 12),
        initial_belief=random.choice([0, 0.3 * random.random()]),
        **fields,
    )


def random_population(seed):
    """With two actions, and finite signals, Gaussian signals or a second stage in turn."""
    random = np.random.default_rng(seed)
    members = [
        ThresholdAgent(np.sort(random.random(2)), [0, 1, 0]),
        forecaster(random, 2),
        InvestorAgent(alpha=random.uniform(0.8, 1.4)),
        SignalAgent(),
    ]
    fields = {"signal_matrix": stochastic(random, 2, 2)}
    if seed % 3 == 1:
        members, fields = members[:3], {"signal_shift": random.uniform(1, 3) * random.choice([-1, 1])}
    elif seed % 3 == 2:
        members = [DepositAgent(beta) for beta in random.uniform(0, 0.3, 2)]
    return Problem(
        agent=Population(members, stochastic(random, len(members)), lapse=random.choice([0, 0.02, 0.3])),
        change_rate=random.uniform(0.1, 0.3),
        delay_cost=1,
        false_alarm_cost=random.uniform(5, 15),
        **fields,
    )


def random_nudged(seed, change_rate=None):
    """With one to three nudges, of which some are free. Every third has private Gaussian signals."""
    random, gaussian = np.random.default_rng(seed), seed % 3 == 2

    def threshold():
        return ThresholdAgent([random.uniform(0.05, 0.9)], random.permutation(2))

    def agent():
        kinds = [
            threshold(),
            forecaster(random, random.integers(2, 4)),
            Population([threshold(), threshold()], stochastic(random, 2), lapse=random.choice([0, 0.1])),
            SignalAgent(),
        ]
        return kinds[random.integers(3 if gaussian else 4)]

    signals = {"signal_matrix": stochastic(random, 2, random.integers(2, 4), zeros=seed % 7 == 0)}
    return Problem(
        agent=threshold(),
        nudges=[Nudge(agent(), random.choice([0, 0.05, 0.3])) for _ in range(random.integers(1, 4))],
        change_rate=change_rate or random.uniform(0.08, 0.4),
        delay_cost=random.uniform(0.5, 2),
        false_alarm_cost=random.uniform(5, 20),
        initial_belief=random.choice([0, 0.3 * random.random()]),
        **({"signal_shift": random.uniform(0.7, 2.5) * random.choice([-1, 1])} if gaussian else signals),
    )


def random_staged_nudges(seed):
    """Nudges among two-stage agents, with a physical state, or both. Some nudges take away the second stage."""
    random, two_stage, bins = np.random.default_rng(seed), seed % 3 > 0, 1 if seed % 3 == 1 else 2

    def one_stage():
        return [ThresholdAgent([random.uniform(0.2, 0.8)], [0, 1]), SignalAgent()][random.integers(2)]

    def deposit():
        return DepositAgent(random.choice([0, random.uniform(0, 0.4)]))

    agents = [deposit() if two_stage and random.random() < 0.7 else one_stage() for _ in range(random.integers(1, 3))]
    right = random.uniform(0.75, 0.95, 2)
    return Problem(
        agent=DepositAgent(random.uniform(0.2, 0.5)) if two_stage else forecaster(random, 2),
        nudges=[Nudge(agent, random.choice([0, 0.02, 0.1])) for agent in agents],
        signal_matrix=[[1 - right[0], right[0]], [right[1], 1 - right[1]]],
        bin_matrices=stochastic(random, 2, 2, 2, zeros=seed % 4 == 0) if bins > 1 else None,
        initial_bin=seed % bins,
        change_rate=random.uniform(0.3, 0.5),
        delay_cost=1,
        false_alarm_cost=random.uniform(2, 5),
    )


def random_planning(seed):
    """A planner with random moves, whose selves disagree. Every third has Gaussian signals."""
    random = np.random.default_rng(seed)
    horizon, states = int(random.integers(2, 4)), int(random.integers(2, 4))
    rewards = random.normal(size=(horizon, states, horizon, states, 2, 2))
    agent = PlanningAgent(stochastic(random, 2, states, states), lambda *at: rewards[at], horizon, naive=seed % 2 == 1)
    signals = {"signal_shift": random.uniform(1, 3)} if seed % 3 == 2 else {"signal_matrix": stochastic(random, 2, 3)}
    rate, alarm = random.uniform(0.2, 0.5), random.uniform(3, 8)
    return Problem(agent=agent, change_rate=rate, delay_cost=1, false_alarm_cost=alarm, **signals)
