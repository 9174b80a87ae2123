"""A detector's mean run lengths, as the field of change detection reports them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._scoring._audit import audit
from anticq_gym.solvers._scoring._call_policy import Actor, owner_of
from anticq_gym.solvers._scoring._play import play, spaces_of
from anticq_gym.solvers._scoring._read_env import EnvParts, read_env
from anticq_gym.solvers._scoring._sb3_models import with_own_wrappers
from anticq_gym.solvers._scoring._simulate import half_width, lanes_for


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
    Memory observations to anything else. A run of more than `max_steps` is refused, not cut short.
    """
    episodes, seed = _checks.integer("episodes", episodes, 2, 10**7), _checks.integer("seed", seed, 0, 2**46)
    max_steps, detector, given = _checks.integer("max_steps", max_steps, 1), owner_of(detector), read_env(env)
    if isinstance(env, Problem) and not isinstance(detector, IntervalPolicy):
        given = given._replace(setup=given.setup.replace(observation="memory"))
    parts = with_own_wrappers(detector, given._replace(setup=given.setup.replace(step_limit=NO_LIMIT)))
    actor, count = Actor(detector, parts.layers, spaces_of(parts)[1], True), lanes_for(parts, episodes)
    count = 1 if audit(actor, parts, count, thorough=False).random else count  # Its lanes might share a coin.
    return RunLengths(
        *(
            each
            for changed in (False, True)
            for each in _mean_length(actor, parts, count, episodes, seed, changed, max_steps)
        )
    )


def _mean_length(
    actor: Actor, parts: EnvParts, count: int, episodes: int, seed: int, changed: bool, max_steps: int
) -> tuple[float, float]:
    quota, played, lengths = math.ceil(episodes / count), np.zeros(count, np.int64), []
    for step in play(actor, parts, count, seed, held=changed):
        lengths += step.after["steps"][step.ends & (played < quota)].tolist()
        played += step.ends
        if played.min() >= quota:
            break
        if step.after["steps"].max() > max_steps:
            raise ValueError(
                f"{'after the change' if changed else 'with no change'}, the detector ran for more than {max_steps:,} "
                "steps. Raise max_steps, or take the false-alarm rate from evaluate"
            )
    values = np.array(lengths, float)
    return float(values.mean()), half_width(values, np.arange(len(values)), 0.0)
