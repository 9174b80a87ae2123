"""Train learners on tasks, and score them beside the optimum and the baselines."""

import itertools
import os
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from anticq_gym._lookup import GROUPS, find_task
from anticq_gym._support import _checks
from anticq_gym._support._extras import require
from anticq_gym.envs._setup import Setup
from anticq_gym.training._learners._by_name import make_learner, reference_names
from anticq_gym.training._report import _rows
from anticq_gym.training._runs._cpus import usable_cpus
from anticq_gym.training._runs._env_factory import MAX_SEED
from anticq_gym.training._runs._folder import RunFolder, write_atomically
from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._local import run_locally
from anticq_gym.training._runs._outcome import Outcome

MAX_SEEDS = 10_000
MAX_NAME = 1000


@dataclass(frozen=True)
class Comparison:
    """The results of every finished run in a folder.

    Attributes:
        rows: The rows of `results.csv`.
        leaderboard: For each method, by tier and observation: the interquartile mean of its score (`iqm`) with a 95%
            interval, the rungs that it solves, and its steps to come within 1%. Runs over budget are left out.
        failures: The `task`, `method`, `seed` and `error` of each run that failed this time.
        folder: Where `results.csv` and `report.html` are.
    """

    rows: list[dict[str, Any]]
    leaderboard: list[dict[str, Any]]
    failures: list[dict[str, Any]]
    folder: Path


def compare(
    tasks: Sequence[Any] | Mapping[str, Any],
    learners: Sequence[Any] | Mapping[str, Any] = ("reference",),
    *,
    out: str | os.PathLike[str],
    seeds: int | Sequence[int] = 3,
    memory_seeds: int | Sequence[int] | None = None,
    steps: int | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Run every learner on every task and seed, and write the results and a report into `out`.

    Runs that `out` already holds are not repeated. A run that fails is reported, and the rest go on.

    Args:
        tasks: Names, env IDs, problem files, `Problem`s, `Family`s or envs without wrappers. A mapping names them.
            "basic" and "hard" stand for the two tiers, and "all" for the first.
        learners: Names of reference learners, "reference" for all that suit a task, `"module:train"`,
            or functions `train(make_env, seed, steps) -> policy`. A mapping names them.
        seeds: How many seeds, from 0, or a list of them.
        memory_seeds: The same for Memory tasks, if it differs.
        steps: The step budget of every learner, in place of the tier's.
        settings: Settings to override, by learner's name.
        workers: How many local processes; by default one for each core.
        scheduler: The address of a Dask scheduler to use in their place.
    """
    named, protocol = (_name_tasks(tasks), _name_learners(learners)), RunFolder(out).protocol()
    jobs = _plan(*named, seeds, memory_seeds, steps, settings or {}, protocol)
    workers = usable_cpus() if workers is None else _checks.integer("workers", workers, 1, 1024)
    if scheduler is not None:
        require("dask")
    with RunFolder(out).locked() as folder:
        _say_where_rewards_show_the_belief(named[0])
        failures = _run(folder.admit(jobs), folder, workers, scheduler)
        from anticq_gym.training._report._page import render

        results = _rows.by_task(folder.records())
        rows = [row for task in results for row in task.rows()]
        write_atomically(folder.path / "results.csv", _rows.to_csv(rows))
        write_atomically(folder.path / "report.html", render(results, rows, failures))
    return Comparison(rows, _rows.leaderboard(rows), failures, folder.path)


def _say_where_rewards_show_the_belief(tasks: dict[str, Setup]) -> None:
    names = [name for name, setup in tasks.items() if setup.memory and setup.reward == "expected"]
    if names:
        where = repr(names[0]) if len(names) == 1 else f"{len(names)} Memory tasks (-v0)"
        print(
            f"Note: the rewards of {where} show the belief, so a learner can copy it from them in training. "
            "To test memory, use a Memory-v1 task or the open tier.",
            file=sys.stderr,
        )


def _listed(items: Any) -> list[tuple[str | None, Any]]:
    if isinstance(items, Mapping):
        return [(str(name), item) for name, item in items.items()]
    return [(None, item) for item in (items if isinstance(items, Iterable) and not isinstance(items, str) else [items])]


def _add(kind: str, named: dict[str, Any], name: str, item: Any) -> None:
    if len(name) > MAX_NAME:
        raise ValueError(f"the name of a {kind} has a limit of {MAX_NAME:,} characters, got {_checks.brief(name)}")
    if named.setdefault(name, item) != item:
        raise ValueError(f"two different {kind}s are both called {name!r}; give them names of their own")


def _name_tasks(tasks: Any) -> dict[str, Setup]:
    named: dict[str, Setup] = {}
    for given, task in _listed(tasks):
        for each in GROUPS.get(task, [task]) if isinstance(task, str) else [task]:
            name, setup = find_task(each)
            _add(
                "task",
                named,
                given or name,
                setup.replace(split="train", num_problems=None) if setup.split == "test" else setup,
            )
    if not named:
        raise ValueError("give at least one task")
    return named


def _name_learners(learners: Any) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for given, learner in _listed(learners):
        name = learner if isinstance(learner, str) else getattr(learner, "__name__", type(learner).__name__)
        _add("learner", named, given or name, learner)
    return named


def _seed_list(name: str, seeds: Any) -> list[int]:
    if isinstance(seeds, Iterable) and (listed := list(itertools.islice(seeds, MAX_SEEDS + 1))):
        _checks.integer(f"the number of {name}", len(listed), 1, MAX_SEEDS)
        return sorted({_checks.integer(f"each of {name}", seed, 0, MAX_SEED) for seed in listed})
    return list(range(_checks.integer(name, seeds, 1, MAX_SEEDS)))


def _plan(
    tasks: dict[str, Setup],
    learners: dict[str, Any],
    seeds: Any,
    memory_seeds: Any,
    steps: int | None,
    settings: Mapping[str, Mapping[str, Any]],
    protocol: int,
) -> list[Job]:
    seeds = _seed_list("seeds", seeds)
    memory_seeds = seeds if memory_seeds is None else _seed_list("memory_seeds", memory_seeds)
    budget = {} if steps is None else {"steps": _checks.integer("steps", steps, 1)}
    runs = []
    for task, setup in tasks.items():
        sources: dict[str, Any] = {}
        for name, source in learners.items():
            if source == "reference":
                for each in reference_names(setup, protocol):
                    _add("learner", sources, each, each)
            else:
                _add("learner", sources, name, source)
        for name, source in sources.items():
            learner = make_learner(name, source, setup, {**budget, **settings.get(name, {})}, protocol)
            runs += [Job(task, setup, learner, seed) for seed in (memory_seeds if setup.memory else seeds)]
    for name in settings:
        _checks.choice("learner in the settings", name, {run.learner.name for run in runs if run.learner})
    # Seed by seed, so that a comparison that is cut short has something for every task.
    return [Job(task, setup) for task, setup in tasks.items()] + sorted(runs, key=lambda run: run.seed)


def _run(jobs: list[Job], folder: RunFolder, workers: int, scheduler: str | None) -> list[dict[str, Any]]:
    failures: list[dict[str, Any]] = []
    if not jobs:
        return failures
    done, lock, finished = [0] * len(jobs), threading.Lock(), 0
    # With disable=None, tqdm draws only on a terminal.
    bar = tqdm(
        total=sum(job.steps for job in jobs),
        desc="training",
        unit="step",
        unit_scale=True,
        disable=None,
        smoothing=0.02,
    )

    def progress(index: int, steps: int) -> None:
        with lock:
            steps = min(steps, jobs[index].steps)
            bar.update(steps - done[index])
            done[index] = steps

    def finish(index: int, outcome: Outcome) -> None:
        nonlocal finished
        job = jobs[index]
        method = job.learner.name if job.learner else "the optimum and baselines"
        where = f"{job.task}, seed {job.seed}"
        if outcome.record is not None:
            folder.save(outcome.record, outcome.policy)
            if cause := outcome.record.get("not_saved"):
                bar.write(f"The policy of {method} on {where} is scored, but could not be saved: {cause}", sys.stderr)
        else:
            kept = outcome.policy and folder.keep_policy(job.identity(), outcome.policy)
            failures.append(
                {"task": job.task, "method": method, "seed": job.seed, "error": outcome.error, "model": kept}
            )
            bar.write(f"{method} failed on {where}: {_last_line(outcome.error)}", sys.stderr)
            if kept:
                bar.write(f"Its policy could not be scored, and is kept as {folder.path / kept}", sys.stderr)
        progress(index, job.steps)
        with lock:
            finished += 1
            bar.set_postfix_str(f"{finished}/{len(jobs)} jobs")

    with bar:
        if scheduler is None:
            run_locally(jobs, workers, progress, finish)
        else:
            from anticq_gym.training._runs._dask import run_on_cluster

            run_on_cluster(jobs, scheduler, finish)
    return sorted(failures, key=lambda failure: (failure["task"], failure["method"], failure["seed"]))


def _last_line(text: str) -> str:
    return text.strip().splitlines()[-1]
