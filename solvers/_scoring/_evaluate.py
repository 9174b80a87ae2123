"""The cost and regret of any policy: find the task, audit the policy, cost or simulate it, and report."""

from typing import Any

from anticq_gym._support import _checks
from anticq_gym.envs._finding._read_env import read_env
from anticq_gym.solvers._scoring._actor import prepare
from anticq_gym.solvers._scoring._audit import Audit
from anticq_gym.solvers._scoring._confidence import Budget
from anticq_gym.solvers._scoring._cost_exactly import LANES_BEFORE_EXACT, allows_exact_cost, cost_exactly
from anticq_gym.solvers._scoring._evaluation import Evaluation, against_mixture, report, warn_if_inaccurate
from anticq_gym.solvers._scoring._play import MAX_SEED
from anticq_gym.solvers._scoring._simulate import cost_by_simulation
from anticq_gym.solvers._solve import optima, solve_mixture

MAX_EPISODES = 10**8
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
    solutions, unknown = optima(parts.setup.pool), parts.setup.mixture and solve_mixture(parts.setup.mixture)
    score = cost_exactly(audit, solutions, tolerance) if may_be_exact else None
    score = score or cost_by_simulation(audit, solutions, budget, seed)
    result = report(score, solutions, parts.setup)
    warn_if_inaccurate(result, score, parts.setup, tolerance)
    return against_mixture(result, unknown) if unknown else result


def rough_cost(policy: Any, env: Any, seed: int = 0) -> float:
    """A quick cost for a learning curve, and never for a result.

    Early in training a policy often never stops, and its full audit would take longer than the training.
    """
    actor, parts = prepare(policy, read_env(env))
    may_be_exact = allows_exact_cost(parts) and not parts.setup.family
    audit, solutions = Audit(actor, parts, ROUGH.lanes(parts), brief=True), optima(parts.setup.pool)
    exact = cost_exactly(audit, solutions, ROUGH_TOLERANCE * solutions[0].cost + 1e-9) if may_be_exact else None
    return (exact or cost_by_simulation(audit, solutions, ROUGH, seed)).cost
