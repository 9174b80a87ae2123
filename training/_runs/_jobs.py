"""The work that is sent to a worker: one learner's run, or the optimum and baselines of one task."""

import bisect
import dataclasses
import importlib.metadata
import inspect
import io
import platform
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym import baselines
from anticq_gym._version import __version__
from anticq_gym.baselines._names import playing
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import Solution, evaluate, tradeoff_curve
from anticq_gym.solvers._pieces._cells import ends
from anticq_gym.solvers._solve import default_tolerance, optimum
from anticq_gym.training._learners._by_name import Learner
from anticq_gym.training._runs._env_factory import MAX_SEED, EnvFactory, learner_seed

CHECKPOINTS = [1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4]
"""The shares of the budget at which a learning curve has points. Most learning happens early."""
Progress = Callable[[int], None]
Record = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """Without a learner, the job is the task's reference: its optimum and baselines."""

    task: str
    setup: Setup
    learner: Learner | None = None
    seed: int = 0

    @property
    def steps(self) -> int:
        return self.learner.settings["steps"] if self.learner else 0

    def identity(self) -> Record:
        """What a record starts with: all that decides the job's result, given the library versions."""
        setup = {**self.setup.keywords(), "problem": self.setup.problem._to_dict()}
        if self.learner is None:
            return {"task": self.task, "setup": setup, "method": None, "seed": None, "settings": None}
        learner = self.learner
        return {
            "task": self.task,
            "setup": setup,
            "method": learner.name,
            "seed": self.seed,
            "settings": learner.settings,
        }

    def run(self, progress: Progress) -> tuple[Record, bytes | None]:
        """Return the record, and the saved model if there is one."""
        if self.learner is None:
            results, model = _reference(self.setup), None
        else:
            results, model = _train(self.setup, self.learner, self.seed, progress)
        return {**self.identity(), "versions": versions(), **results}, model


def versions() -> dict[str, str]:
    libraries = ["gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib"]
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"python": platform.python_version(), "anticq-gym": __version__, **found}


def _score(policy: Any, setup: Setup, **options: Any) -> Record:
    return dataclasses.asdict(evaluate(policy, DetectionEnv(**setup.keywords()), **options))


def _train(setup: Setup, learner: Learner, seed: int, progress: Progress) -> tuple[Record, bytes | None]:
    import torch

    from anticq_gym.training._learners import _sb3

    # A worker runs many jobs, so each starts from the same state whichever came before it.
    own_seed, steps = learner_seed(seed), learner.settings["steps"]
    torch.set_num_threads(1)
    random.seed(own_seed)
    np.random.seed(own_seed)
    torch.manual_seed(own_seed)
    curve: list[list[float]] = []
    rough = 100 * default_tolerance(setup.problem)
    scoring, told, checked = 0.0, 0, 0

    def report(done: int, policy: Any) -> None:
        nonlocal scoring, told, checked
        if done - told >= steps / 100:
            progress(told := int(done))
        if (passed := bisect.bisect(CHECKPOINTS, done / steps)) > checked and done < steps:
            checked, began = passed, time.process_time()
            curve.append([int(done), _score(policy, setup, episodes=500, seed=seed, tolerance=rough)["cost"]])
            scoring += time.process_time() - began

    make_env, began = EnvFactory(setup, own_seed), time.process_time()
    if learner.function is None:
        policy = _sb3.learn(learner.settings, make_env, own_seed, steps, report)
    else:
        extras = {name: value for name, value in learner.settings.items() if name not in ("steps", "code")}
        if "report" in inspect.signature(learner.function).parameters:
            extras["report"] = report
        policy = learner.function(make_env, own_seed, steps, **extras)
    seconds = time.process_time() - began - scoring
    # A policy that hardly stops makes long episodes, and its large regret needs few of them. The trial
    # that decides this has episodes of its own, so the choice cannot bias the score.
    dawdles = _score(policy, setup, episodes=100, seed=MAX_SEED + 1, tolerance=rough)["delay"] > 100
    result, model = _score(policy, setup, episodes=1000 if dawdles else 20_000, seed=seed), io.BytesIO()
    if isinstance(policy, _sb3.BaseAlgorithm):
        policy.save(model)
    return {
        "result": result,
        "curve": [*curve, [steps, result["cost"]]],
        "seconds": seconds,
    }, model.getvalue() or None


def _reference(setup: Setup) -> Record:
    problem = setup.problem
    solution, classical, timer = (
        optimum(problem),
        baselines.classical_detector(problem),
        baselines.timer(problem),
    )
    on_beliefs = dataclasses.replace(setup, observation="belief")
    results = {
        "optimal": _solved(solution, on_beliefs),
        "classical": _solved(classical, dataclasses.replace(on_beliefs, problem=classical.problem)),
    }
    for name, make in playing(setup.memory).items():
        results[name] = _score(make(problem), setup) if name != "timer" else {**dataclasses.asdict(timer), "error": 0.0}
    return {
        "results": results,
        "value": [_value_curve(solution, bin) for bin in range(problem.bins)],
        "tradeoff": [column.tolist() for column in tradeoff_curve(problem, points=17)],
    }


def _solved(solution: Solution, setup: Setup) -> Record:
    result = _score(solution.policy, setup, tolerance=100 * default_tolerance(setup.problem))
    return {**result, "cost": solution.cost, "error": solution._error, "stopping_sets": solution.policy.intervals}


def _value_curve(solution: Solution, bin: int) -> list[list[float]]:
    beliefs = ends(solution._cells)[solution._cells.bin == bin].ravel()
    beliefs = np.union1d(np.linspace(0, 1, 401), beliefs if len(beliefs) <= 2000 else [])
    return [beliefs.tolist(), solution.value(beliefs, bin).tolist()]
