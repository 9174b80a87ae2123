"""A policy's score, as a run folder stores it."""

import dataclasses
import math
from typing import Any

from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._tier_of import rung_of
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import evaluate
from anticq_gym.training._runs._outcome import Record

MEASURED = ("cost", "error", "delay", "false_alarm_rate")
"""What every result has, be it a learner's, a baseline's or the optimum's."""
EPISODES_BASIC, EPISODES_HARDER = 20_000, 10_000


def final_episodes(setup: Setup) -> int:
    """How many episodes a result rests on, where scoring must simulate. Those of the basic tier are the shortest."""
    return EPISODES_HARDER if rung_of(setup) else EPISODES_BASIC


def score(policy: Any, setup: Setup, **options: Any) -> Record:
    """`options` go to `evaluate`. A family is scored on its test split."""
    with Meter.only(None):  # These steps are not the learner's.
        result = evaluate(policy, DetectionEnv(**setup.for_scoring().keywords()), **options)
    return require_finite(dataclasses.asdict(result))


def require_finite(result: Record) -> Record:
    for name in MEASURED:
        if not math.isfinite(result[name]):
            raise FloatingPointError(f"scoring gave {result[name]} as the {name}, which is no result; please report it")
    return result
