"""Train learners on tasks, and score them beside the optimum and the baselines."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from anticq_gym._support import _checks
from anticq_gym._support._checks import require
from anticq_gym.training._dispatch import run_locally, run_on_cluster, usable_cpus
from anticq_gym.training._plan import core_budgets, name_learners, name_tasks, plan_jobs
from anticq_gym.training._published import notes_on_unmatched, rows_beside
from anticq_gym.training._report._documents import documents
from anticq_gym.training._report._ranking import leaderboard, supported_orders
from anticq_gym.training._report._rows import PUBLISHED, by_task, with_core_tier
from anticq_gym.training._runs._folder import RunFolder
from anticq_gym.training._runs._jobs import Job, Outcome
from anticq_gym.training._worker import Libraries, library_settings

MAX_WORKERS = 1024


@dataclass(frozen=True)
class Comparison:
    """The results of every finished run in a folder.

    Attributes:
        rows: The rows of `results.csv`: one for each task, method, budget and seed. A baseline has no `steps`, and its
            one result stands beside each of the learners' seeds. Beside the measures that the page on results lists,
            a row has:

            - `delay`, `false_alarm_rate` and `nudge_cost`: the mean delay, the chance of a false alarm, and the mean
              paid for nudges. With streams, the first two are one stream's.
            - `truncation_rate`: the share of episodes that ran to the step limit.
            - `tier`, `observation` and `reward`: what kind of task it is.
            - `hindsight`: on an open task, whether the learner asked for it. Elsewhere the last `info` always tells.
            - `teacher`: whether the learner asked for one.
            - `weights`: the numbers in the policy's `parameters()`, if it has that method, as torch's modules do.
            - `state_size`: the numbers in the state that it returns for one env, unless it also has wrappers.
            - `over_budget`, `steps_unknown` (it used a JAX env and declared no steps), `steps_elsewhere` (in envs that
              `make_env` did not make) and `other_jax_envs`: what can keep a run from being ranked.
            - `seconds`: the CPU seconds of training, without those of scoring.
            - `model`: the policy's file, from the top of the folder.

            In the file, a name that a spreadsheet would run as a formula gets a leading apostrophe.
        leaderboard: The methods within each `tier`, `observation`, `reward`, budget (`steps`), and class of `hindsight`
            and `teacher`. They are listed by the rungs that they have `solved`, and then by `iqm`: the interquartile
            mean, over the tasks, of a method's median score. `low` and `high` are the same of the ends of each task's
            interval, and NaN unless every task has five `seeds`. All three are NaN for a method that lacks one of the
            tier's tasks in the folder. Each has its `steps_to_1_percent`. Unranked runs are left out.
        failures: The `task`, `method`, `seed` and `error` of each run that failed this time, and whether it was a
            `ceiling`. If it failed only in being scored, `model` is where its policy was kept.
        folder: Where `results.csv`, `curves.csv`, `report.html`, `table.md` and `table.tex` are.
        orders: What the seeds support: that on a `task`, with a budget of `steps`, the learner `better` has less regret
            than the learner `worse`. Each has five seeds there, and their intervals do not overlap.
        published: If they were asked for, the published rows that match. Each `method` ends in " (published)".
    """

    rows: list[dict[str, Any]]
    leaderboard: list[dict[str, Any]]
    failures: list[dict[str, Any]]
    folder: Path
    orders: list[dict[str, Any]] = field(default_factory=list)
    published: list[dict[str, Any]] = field(default_factory=list)


def compare(
    tasks: Sequence[Any] | Mapping[str, Any],
    learners: Sequence[Any] | Mapping[str, Any] = ("reference",),
    *,
    out: str | os.PathLike[str],
    seeds: int | Sequence[int] = 3,
    memory_seeds: int | Sequence[int] | None = None,
    steps: int | None = None,
    settings: Mapping[str, Mapping[str, Any] | Sequence[Mapping[str, Any]]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    params: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    ceiling: bool = False,
    published: bool = False,
) -> Comparison:
    """Run every learner on every task and seed, and write results, policies, tables and a report into `out`.

    Runs that `out` already holds are not repeated. A run that fails is reported, and the rest go on.

    Args:
        tasks: Short names such as "Whisper1Memory", env IDs, problem files, problems, families, or envs without
            wrappers. A mapping names them. "core", "open", "streams", "strangers", "anticipation", "nudge",
            "hard" and "basic" stand for those tiers.
        learners: Names of built-in learners, "reference" for all of those that suit a task, `"module:train"`,
            or functions `train(make_env, seed, steps) -> policy`. A mapping names them.
        seeds: How many seeds, from 0, or a list of them.
        memory_seeds: The same for Memory tasks, if it differs.
        steps: The step budget of every learner, in place of the tier's.
        settings: Settings to override, by learner's name. They become part of it. A list of mappings sweeps:
            `{"gru_q": [{"memory_width": 1}, {}]}` makes "gru_q(memory_width=1)" and "gru_q".
        workers: How many local processes. By default there is one for each CPU that this process may use.
        scheduler: The address of a Dask scheduler to use in their place.
        params: Changes to the parameters of every task. A list of values sweeps one: `{"beta": [0, 0.5]}` makes
            "Deadline(beta=0)" and "Deadline(beta=0.5)" of "Deadline". A list of mappings makes a task for each.
        ceiling: Whether to train each learner a second time on each Memory task, with the same rewards, seed and
            budget, but shown the belief. That run's regret is the column `ceiling_regret`.
        published: Whether the tables and the report also show the published results of the same task and budget. They
            do not enter `results.csv`.
    """
    libraries = library_settings()  # Before any learner's module is imported, which may change them for itself.
    setups, named, folder = name_tasks(tasks, params), name_learners(learners), RunFolder(out)
    if taken := [name for name in named if name.endswith(PUBLISHED)]:
        raise ValueError(f"a name such as {taken[0]!r} marks a published result; give the learner another")
    jobs = plan_jobs(setups, named, seeds, memory_seeds, steps, settings, ceiling, core_budgets(tasks, params))
    workers = usable_cpus() if workers is None else _checks.integer("workers", workers, 1, MAX_WORKERS)
    if scheduler is not None:
        require("dask")
    with folder.locked():
        unfinished = folder.admit(jobs)
        for note in notes_on_unmatched([job.identity() for job in jobs]) if published else []:
            print(note, file=sys.stderr)
        failures = _run(unfinished, libraries, folder, workers, scheduler) if unfinished else []
        return _write_results(folder, failures, published)


def _write_results(folder: RunFolder, failures: list[dict[str, Any]], published: bool) -> Comparison:
    """They cover every run in the folder, whichever command made it."""
    tasks = with_core_tier(by_task(folder.records()))
    rows, beside = [row for task in tasks for row in task.rows()], rows_beside(tasks) if published else []
    for name, content in documents(tasks, beside, failures):
        folder.write(name, content)
    orders = [order._asdict() for order in supported_orders(rows + beside)]
    return Comparison(rows, leaderboard(rows + beside), failures, folder.path, orders, beside)


def _run(
    jobs: list[Job], libraries: Libraries, folder: RunFolder, workers: int, scheduler: str | None
) -> list[dict[str, Any]]:
    """Store each outcome as it comes, and return the failures."""
    failures: list[dict[str, Any]] = []

    def finish(job: Job, outcome: Outcome) -> None:
        model = folder.save(job, outcome)
        if outcome.record is None:
            failure = {"task": job.task, "method": job.method, "seed": job.seed, "ceiling": job.ceiling}
            failures.append(failure | {"error": outcome.error, "model": model})
        if trouble := _trouble(outcome, model and folder.path / model):
            who = f"the ceiling of {job.method}" if job.ceiling else job.method
            bar.write(f"{who} on {job.task}, seed {job.seed} {trouble}", file=sys.stderr)
        bar.update()

    # With disable=None, tqdm draws only on a terminal.
    with tqdm(total=len(jobs), desc="training", unit="job", disable=None, smoothing=0) as bar:
        if scheduler is None:
            run_locally(jobs, libraries, workers, finish)
        else:
            run_on_cluster(jobs, libraries, scheduler, finish)
    return sorted(failures, key=lambda failure: (failure["task"], failure["method"], failure["seed"]))


def _trouble(outcome: Outcome, model: object) -> str | None:
    """What went wrong with a job, if anything did."""
    if outcome.record is None:
        kept = f"\nIts policy could not be scored, and is kept as {model}" if model else ""
        return f"failed: {outcome.error.strip().splitlines()[-1]}{kept}"
    if cause := outcome.record.get("not_saved"):
        return f"is scored, but could not be saved: {cause}"
    if cause := outcome.record.get("not_checked"):
        return f"is saved, but could not be checked against the scored policy: {cause}"
    return None
