"""The cost and regret of any policy: find the task, audit the policy, cost or simulate it, and report."""

import math
import time
from collections.abc import Callable
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.envs._finding._read_env import read_env
from anticq_gym.solvers._scoring._audit._audit import Audit
from anticq_gym.solvers._scoring._call_policy import prepare
from anticq_gym.solvers._scoring._cost_exactly import LANES_BEFORE_EXACT, allows_exact_cost, cost_exactly
from anticq_gym.solvers._scoring._evaluation import Evaluation, Score, report, warn_if_inaccurate
from anticq_gym.solvers._scoring._play import MAX_SEED
from anticq_gym.solvers._scoring._ruled_out import warning_of_ruled_out_events
from anticq_gym.solvers._scoring._sampling._confidence import lanes_for
from anticq_gym.solvers._scoring._sampling._simulate import Simulation
from anticq_gym.solvers._solve import optima

MAX_EPISODES = 10**8
TRIAL_SHARE = 1 / 8
"""Within a limit on time, this share of the episodes is played first, to see how long they take."""
OFTEN_TRUNCATED = 0.1
"""If more episodes than this share reach the step limit, they are long, and few of them show so large a regret."""
CLOCK_TICK = 0.016
"""In seconds. Windows counts CPU time no finer than this."""


def evaluate(
    policy: Any,
    env: Any,
    *,
    episodes: int = 20_000,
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
        env: An env of this suite, single or vector, with its wrappers; its ID; or a `Problem` or a `Family`.
            A family is scored on the env's own split, and otherwise on its test split. A `Problem` gets a step limit
            of at least 20 times the mean wait for the change.
        episodes: How many episodes to simulate, at least. One episode has all of a task's streams.
        seed: Picks the simulated episodes.
        deterministic: Passed to `predict`.
        tolerance: The error to aim for without sampling; by default ten times the solver's.
        simulate: Simulate even a deterministic policy of the belief.
    """
    episodes, seed = _checks.integer("episodes", episodes, 2, MAX_EPISODES), _checks.integer("seed", seed, 0, MAX_SEED)
    tolerance = tolerance if tolerance is None else _checks.number("tolerance", tolerance, 0, above=True)
    return _evaluate(policy, env, episodes, seed, deterministic=deterministic, tolerance=tolerance, simulate=simulate)


def evaluate_sharply(
    policy: Any,
    env: Any,
    *,
    episodes: int,
    seed: int = 0,
    wanted_error: Callable[[Evaluation], float],
    seconds: float,
    **options: Any,
) -> Evaluation:
    """As `evaluate`, but a simulation goes on, doubling its episodes, until its error is at most `wanted_error`.

    It plays only as many as fit in about `seconds` of CPU time. That may be fewer than `episodes`, down to
    `TRIAL_SHARE` of them, which also do for a policy that is often truncated. Their number moves by factors of two, so
    that it seldom depends on the machine. `options` are the other keywords of `evaluate`.
    """

    def play(simulation: Simulation) -> Score:
        began, multiple = time.process_time(), TRIAL_SHARE
        while True:
            score = simulation.score(multiple)
            result = report(score, simulation.solutions, simulation.setup)
            doublings = math.floor(math.log2(seconds / max(time.process_time() - began, CLOCK_TICK)))
            enough = multiple >= 1 or result.truncation_rate > OFTEN_TRUNCATED
            if doublings < 1 or (enough and result.error <= wanted_error(result)):
                return score
            multiple = min(multiple * 2**doublings, max(2 * multiple, 1))

    return _evaluate(policy, env, episodes, seed, play=play, **options)


def _evaluate(
    policy: Any,
    env: Any,
    episodes: int,
    seed: int,
    *,
    deterministic: bool = True,
    tolerance: float | None = None,
    simulate: bool = False,
    play: Callable[[Simulation], Score] = Simulation.score,
) -> Evaluation:
    actor, parts = prepare(policy, read_env(env), deterministic)

    may_be_exact = deterministic and not simulate and allows_exact_cost(parts)
    audit = Audit(actor, parts, max(lanes_for(parts, episodes), LANES_BEFORE_EXACT if may_be_exact else 0))

    solutions = optima(parts.setup.pool)
    score = cost_exactly(audit, solutions, tolerance) if may_be_exact else None
    if score is None:
        with warning_of_ruled_out_events():
            score = play(Simulation(audit, solutions, episodes, seed))

    result = report(score, solutions, parts.setup)
    warn_if_inaccurate(result, score, parts.setup, tolerance)
    return result
