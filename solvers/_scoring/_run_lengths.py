"""A detector's mean run lengths, as the field of change detection reports them."""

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
from anticq_gym.solvers._scoring._play import MAX_SEED, UNCOUNTED, play

MAX_EPISODES = 10**7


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
    episodes, seed = _checks.integer("episodes", episodes, 2, MAX_EPISODES), _checks.integer("seed", seed, 0, MAX_SEED)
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
