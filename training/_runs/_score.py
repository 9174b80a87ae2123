"""A policy's score, as a run folder stores it: a sharp one for its result, and rough ones for its learning curve."""

import contextlib
import dataclasses
import math
import random
import sys
import warnings
from typing import Any

import numpy as np

from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._tier_of import rung_of
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import AccuracyWarning, Evaluation
from anticq_gym.solvers._scoring._audit._audit import brief_audits
from anticq_gym.solvers._scoring._evaluate import evaluate_sharply
from anticq_gym.solvers._solve import optima
from anticq_gym.training._runs._outcome import Record

MEASURED = ("cost", "error", "delay", "false_alarm_rate")
"""What every result has, be it a learner's, a baseline's or the optimum's."""

EPISODES_BASIC, EPISODES_HARDER = 20_000, 10_000
"""Where scoring must simulate, a result rests on so many episodes, unless it needs more or has no time for them."""
SHARE_OF_THE_OPTIMUM, SHARE_OF_THE_REGRET = 0.005, 0.1
"""A result is sharp enough once its error is within either of these."""
SCORING_SECONDS = 60
"""The CPU time that the episodes of one result may take."""

CURVE_EPISODES_BASIC, CURVE_EPISODES_HARDER = 1000, 300
"""Where scoring must simulate: the episodes for a point on the curve."""
CURVE_TOLERANCE = 5e-4
"""Where scoring need not simulate: the error of a point on the curve, as a share of the optimal cost."""


def final_score(policy: Any, setup: Setup, seed: int = 0) -> Record:
    """A family is scored on its test split."""
    with Meter.only(None):  # These steps are not the learner's.
        result = evaluate_sharply(policy, _env(setup), seed=seed, **sharpness(setup))
    return require_finite(dataclasses.asdict(result))


def sharpness(setup: Setup) -> dict[str, Any]:
    """The keywords of `evaluate_sharply` for every result on a task."""
    episodes = EPISODES_HARDER if rung_of(setup) else EPISODES_BASIC
    return {"episodes": episodes, "wanted_error": _wanted_error, "seconds": SCORING_SECONDS}


def _wanted_error(result: Evaluation) -> float:
    return max(SHARE_OF_THE_OPTIMUM * (result.cost - result.regret), SHARE_OF_THE_REGRET * result.regret)


def rough_cost(policy: Any, setup: Setup, seed: int) -> float:
    """It leaves the learner's random streams as they were. A policy that never stops gets only a few episodes."""
    options: dict[str, Any] = {
        "episodes": CURVE_EPISODES_HARDER if rung_of(setup) else CURVE_EPISODES_BASIC,
        "wanted_error": lambda result: math.inf,
        "seconds": SCORING_SECONDS,
        "tolerance": CURVE_TOLERANCE * optima(setup.for_scoring().pool)[0].cost + 1e-9,
        "simulate": bool(setup.family),
    }
    pythons, numpys, torch = random.getstate(), np.random.get_state(), sys.modules.get("torch")
    keeping_torchs = torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext()
    with Meter.only(None), brief_audits(), warnings.catch_warnings(), keeping_torchs:
        warnings.simplefilter("ignore", AccuracyWarning)
        result = evaluate_sharply(policy, _env(setup), seed=seed, **options)
    random.setstate(pythons)
    np.random.set_state(numpys)
    return result.cost


def _env(setup: Setup) -> DetectionEnv:
    return DetectionEnv(**setup.for_scoring().keywords())


def require_finite(result: Record) -> Record:
    for name in MEASURED:
        if not math.isfinite(result[name]):
            raise FloatingPointError(f"scoring gave {result[name]} as the {name}, which is no result; please report it")
    return result
