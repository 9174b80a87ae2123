"""Reading the published results: all of them, or those that a user's runs can be compared with."""

from collections.abc import Sequence
from typing import Any

from anticq_gym.training._published._store import Store, is_same_task
from anticq_gym.training._report._rows import PUBLISHED, Row, TaskResults
from anticq_gym.training._runs._records import Record


def published_results() -> list[dict[str, Any]]:
    """Return the results behind the leaderboard. This needs no extra.

    The rows have the keys of `Comparison.rows`: there is one for each task, method, budget (`steps`) and seed. A
    baseline's `steps` is None, and its one result stands beside each seed. No policy ships, so `model` is None.
    """
    return [row for task in Store.read().results() for row in task.rows()]


def _twins(setup: Record, published: Sequence[TaskResults]) -> list[TaskResults]:
    """A task is known by its problem and presentation, whatever it has been named."""
    return [task for task in published if is_same_task(task.reference["setup"], setup)]


def rows_beside(tasks: Sequence[TaskResults]) -> list[Row]:
    """The published runs on these tasks, at the budgets of their own runs, or at all budgets if they have none."""
    published = Store.read().results()
    return [
        row | {"task": task.name, "tier": task.reference["tier"], "method": row["method"] + PUBLISHED}
        for task in tasks
        for twin in _twins(task.reference["setup"], published)
        for row in twin.rows()
        if row["steps"] in (task.budgets or twin.budgets)
    ]


def notes_on_unmatched(identities: Sequence[Record]) -> list[str]:
    """For planned jobs, a sentence on each task and budget that no published run shares."""
    published, notes = Store.read().results(), []
    for task, setup in {job["task"]: job["setup"] for job in identities}.items():
        ours = {steps for twin in _twins(setup, published) for steps in twin.budgets}
        planned = {job["settings"]["steps"] for job in identities if job["task"] == task and job["settings"]}
        if not ours:
            notes.append(f"No published result matches {task!r}: none has its problem, observations and rewards.")
        elif planned - ours:
            asked, there = (" or ".join(f"{steps:,}" for steps in sorted(each)) for each in (planned - ours, ours))
            notes.append(f"No published result matches {task!r} at {asked} steps. Those on it have {there} steps.")
    return notes
