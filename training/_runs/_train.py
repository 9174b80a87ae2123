"""One learner's run: train it, count its steps, and score it on the way and at the end."""

import dataclasses
import inspect
import io
import random
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._lookup import tier_of
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import AccuracyWarning, evaluate
from anticq_gym.solvers._scoring._sb3_models import VIEW, own_view, view_as_data
from anticq_gym.solvers._solve import optima
from anticq_gym.training._learners._by_name import Learner
from anticq_gym.training._learners._settings import LEEWAY
from anticq_gym.training._runs._env_factory import MAX_SEED, EnvFactory, learner_seed

CHECKPOINTS = [int(1_000_000 * 2.0**power) for power in range(-12, 20)]


def score(policy: Any, setup: Setup, **options: Any) -> dict[str, Any]:
    with Meter.only(None):
        return dataclasses.asdict(evaluate(policy, DetectionEnv(**setup.for_scoring().keywords()), **options))


def _glance(policy: Any, setup: Setup, episodes: int, seed: int) -> dict[str, Any]:
    """A quick score, which leaves the learner's random streams and its network's mode as they were."""
    import torch

    tolerance, streams = (
        5e-4 * optima(setup.for_scoring().pool)[0].cost + 1e-9,
        (random.getstate(), np.random.get_state()),
    )
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore", AccuracyWarning)
        result = score(policy, setup, episodes=episodes, seed=seed, tolerance=tolerance, simulate=bool(setup.family))
    random.setstate(streams[0])
    np.random.set_state(streams[1])
    return result


class _Curve:
    """The `report` that a learner is given. A policy counts at the first checkpoint whose steps it has kept within."""

    def __init__(self, setup: Setup, budget: int, seed: int, meter: Meter, progress: Callable[[int], None]) -> None:
        self._setup, self._budget, self._seed, self._meter, self._progress = setup, budget, seed, meter, progress
        self._due = [steps for steps in CHECKPOINTS if budget / 64 <= steps < budget]
        self._told = 0
        self.points: list[list[float]] = []
        self.seconds = 0.0

    def __call__(self, done: int, policy: Any) -> None:
        if done - self._told >= self._budget / 100:
            self._told = int(done)
            self._progress(self._told)
        if self._due and done >= self._due[0]:
            used, began = max(done, self._meter.total()), time.process_time()
            self._due = [steps for steps in self._due if used <= LEEWAY * steps]
            if self._due:
                episodes = 300 if tier_of(self._setup) == "hard" else 1000
                self.points.append([self._due.pop(0), _glance(policy, self._setup, episodes, self._seed)["cost"]])
            self.seconds += time.process_time() - began


def train_and_score(
    setup: Setup, learner: Learner, seed: int, progress: Callable[[int], None]
) -> tuple[dict[str, Any], bytes | None]:
    """Return the results, and the saved model if there is one."""
    import torch

    from anticq_gym.training._learners import _sb3

    own_seed, steps = learner_seed(seed), learner.settings["steps"]
    with learner.loaded() as function:
        # A worker runs many jobs, so each starts from the same state whichever came before it.
        torch.set_num_threads(1)
        random.seed(own_seed)
        np.random.seed(own_seed)
        torch.manual_seed(own_seed)
        with Meter.start() as meter:
            make_env, curve = EnvFactory(setup, own_seed), _Curve(setup, steps, seed, meter, progress)
            began = time.process_time()
            if function is None:
                policy = _sb3.learn(learner.settings, make_env, own_seed, steps, curve, learner.keeps_to_budget)
            else:
                extras = {name: value for name, value in learner.settings.items() if name not in ("steps", "code")}
                if "report" in inspect.signature(function).parameters:
                    extras["report"] = curve
                policy = function(make_env, own_seed, steps, **extras)
            seconds, used = time.process_time() - began - curve.seconds, meter.total()
        # A policy that hardly stops makes long episodes, and its large regret needs few of them. The trial
        # that decides this has episodes of its own, so the choice cannot bias the score.
        dawdles = _glance(policy, setup, 100, MAX_SEED + 1)["truncation_rate"] > 0.1
        episodes = 1000 if dawdles else 10_000 if tier_of(setup) == "hard" else 20_000
        result, model = score(policy, setup, episodes=episodes, seed=seed), io.BytesIO()
        if isinstance(policy := getattr(policy, "__self__", policy), _sb3.BaseAlgorithm):
            if view := own_view(policy):
                setattr(policy, VIEW, view_as_data(view))
            policy.save(model)
    points = [*curve.points, [steps if used <= LEEWAY * steps else used, result["cost"]]]
    return {"result": result, "curve": points, "seconds": seconds, "steps_used": used}, model.getvalue() or None
