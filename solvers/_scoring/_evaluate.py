"""A policy's cost and regret, or its run lengths: find the task, audit the policy, cost or simulate it, and report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs._finding._read_env import read_env
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._scoring._actor import owner_of, prepare
from anticq_gym.solvers._scoring._audit import Audit
from anticq_gym.solvers._scoring._confidence import Budget, Design
from anticq_gym.solvers._scoring._cost_exactly import LANES_BEFORE_EXACT, allows_exact_cost, cost_exactly
from anticq_gym.solvers._scoring._evaluation import Evaluation, report, warn_if_inaccurate
from anticq_gym.solvers._scoring._play import MAX_SEED, UNCOUNTED, play
from anticq_gym.solvers._scoring._simulate import cost_by_simulation
from anticq_gym.solvers._solve import optima, solve_mixture

MAX_EPISODES, MAX_RUNS = 10**8, 10**7
SHARP = Budget(first_episodes=2048, usual_episodes=65_536, fewest_steps=500_000, most_steps=30_000_000)
"""The default sample. A sharp score of a good policy takes from 2 to 10 million steps on most built-in tasks."""
ROUGH = Budget(first_episodes=128, usual_episodes=1000, fewest_steps=25_000, most_steps=25_000)
ROUGH_TOLERANCE = 5e-4
"""For a point on a learning curve: its sample or, where it needs none, its error as a share of the optimal cost."""


def evaluate(
    policy: Any,
    env: Any,
    *,
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    tolerance: float | None = None,
    simulate: bool = False,
) -> Evaluation:
    """Score a policy against the optimum. `env` is left untouched.

    The policy first plays real episodes. If it proves to be a deterministic function of the belief, it is scored
    without sampling. Any other is simulated. One that cannot be scored truly raises a `ValueError` with the cause.

    Args:
        policy: A function from a batch of observations to actions, or an object with
            Stable-Baselines3's `predict(observation, state, episode_start, deterministic)`, or some of those.
            A policy with memory returns it as `state` and clears it where `episode_start` is set. One that takes no
            `episode_start` is given `state=None` at the start of every episode, which takes longer.
        env: An env of this suite, single or vector, with its wrappers; its ID; or a `Problem`, a `Family` or a
            `Mixture`. A family is scored on the env's own split, and otherwise on its test split.
        episodes: How many episodes to simulate, at least. One episode has all of a task's streams. By default the
            sample grows until `error` is 1% of the optimal cost or a tenth of the regret, or to 30 million steps.
        seed: Picks the simulated episodes.
        deterministic: Passed to `predict`.
        tolerance: The error to aim for without sampling; by default ten times the solver's.
        simulate: Simulate even a deterministic policy of the belief.
    """
    budget, seed = SHARP, _checks.integer("seed", seed, 0, MAX_SEED)
    if episodes is not None:
        episodes = _checks.integer("episodes", episodes, 2, MAX_EPISODES)
        budget = Budget(first_episodes=episodes, usual_episodes=episodes)
    tolerance = tolerance if tolerance is None else _checks.number("tolerance", tolerance, 0, above=True)

    actor, parts = prepare(policy, read_env(env), deterministic)
    may_be_exact = deterministic and not simulate and allows_exact_cost(parts)
    audit = Audit(actor, parts, max(budget.lanes(parts), LANES_BEFORE_EXACT if may_be_exact else 0))
    solutions, mixture = optima(parts.setup.pool), parts.setup.mixture and solve_mixture(parts.setup.mixture)
    score = cost_exactly(audit, solutions, tolerance) if may_be_exact else None
    score = score or cost_by_simulation(audit, solutions, budget, seed)
    result = report(score, solutions, parts.setup, mixture)
    warn_if_inaccurate(result, solutions, parts.setup, tolerance)
    return result


def rough_cost(policy: Any, env: Any, seed: int = 0) -> float:
    """A quick cost for a learning curve, and never for a result.

    Early in training a policy often never stops, and its full audit would take longer than the training.
    """
    actor, parts = prepare(policy, read_env(env))
    may_be_exact = allows_exact_cost(parts) and not parts.setup.family
    audit, solutions = Audit(actor, parts, ROUGH.lanes(parts), brief=True), optima(parts.setup.pool)
    exact = cost_exactly(audit, solutions, ROUGH_TOLERANCE * solutions[0].cost + 1e-9) if may_be_exact else None
    return (exact or cost_by_simulation(audit, solutions, ROUGH, seed)).cost


@dataclass(frozen=True)
class RunLengths:
    """Each is the mean number of agents seen up to the alarm, and its error is half a 95% confidence interval.

    Attributes:
        no_change: If the change never comes: the average run length to a false alarm.
        delay: If every agent acts after the change. It counts the agent at whom the alarm comes, as the field does.
    """

    no_change: float
    no_change_error: float
    delay: float
    delay_error: float


def run_lengths(
    detector: Any, env: Any, *, episodes: int = 4000, seed: int = 0, max_steps: int = 200_000
) -> RunLengths:
    """Simulate any policy with the change held off, and with it there from the start. Agents expect it as usual.

    `env` is as for `evaluate`, without its step limit. A `Problem` shows the belief to an `IntervalPolicy`, and
    Memory observations to anything else. A run of more than `max_steps` is refused, not cut short. Where the problem
    has nudges, the policy uses them as it likes, and a nudged agent counts like any other.
    """
    episodes, seed = _checks.integer("episodes", episodes, 2, MAX_RUNS), _checks.integer("seed", seed, 0, MAX_SEED)
    max_steps, detector, given = _checks.integer("max_steps", max_steps, 1), owner_of(detector), read_env(env)
    if given.setup.streams > 1:
        raise ValueError(
            f"a run length belongs to one stream, and this env has {given.setup.streams}. Make it with streams=1, or "
            "take the delay and the false-alarm rate from evaluate"
        )
    setup = given.setup.replace(step_limit=NO_LIMIT)
    if isinstance(env, Problem) and not isinstance(detector, IntervalPolicy):
        setup = setup.replace(observation="memory")
    actor, parts = prepare(detector, given._replace(setup=setup))
    audit = Audit(actor, parts, Budget(episodes, episodes).lanes(parts))
    no_change, no_change_error = _mean_length(audit, episodes, seed, max_steps, changed=False)
    delay, delay_error = _mean_length(audit, episodes, seed, max_steps, changed=True)
    return RunLengths(no_change, no_change_error, delay, delay_error)


def _mean_length(audit: Audit, episodes: int, seed: int, max_steps: int, changed: bool) -> tuple[float, float]:
    """Return the mean and its error."""
    design = Design.of(audit, episodes)
    lengths, lanes = np.zeros(design.episodes), np.zeros(design.episodes, np.int64)
    steps = play(audit.actor, audit.parts, design.lanes, seed, design.episodes, changed=changed)
    for step in audit.watch(steps, design.episodes):
        counted = step.episodes != UNCOUNTED
        if step.after["steps"][counted].max() > max_steps:
            raise ValueError(
                f"{'after the change' if changed else 'with no change'}, the detector ran for more than {max_steps:,} "
                "steps. Raise max_steps, or take the false-alarm rate from evaluate"
            )
        ended = np.flatnonzero(step.ends & counted)
        lengths[step.episodes[ended]], lanes[step.episodes[ended]] = step.after["steps"][ended], ended
    if not audit.confirm():
        return _mean_length(audit, episodes, seed, max_steps, changed)
    return float(lengths.mean()), design.error(lengths, lanes)
