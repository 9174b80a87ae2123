"""What the rows say over their seeds: medians, standings, which learner is better, and what keeps a task open."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.training._report._rows import MEASURES, PARTS, PUBLISHED, TIER_TITLES, Row, is_learner, is_ranked, label
from anticq_gym.training._report._statistics import (
    MIN_SEEDS,
    Estimate,
    Sample,
    estimate,
    interquartile_interval,
    supported,
)

SOLVED = 0.03
"""A rung is solved if the median relative regret is at most this."""
NEGLIGIBLE = 0.001
"""No learner is called better for a lead in relative regret that is too small for the tables to show."""


class Order(NamedTuple):
    """That on a task, and with one budget, a learner has less regret than another. Both go by their labels."""

    task: str
    steps: int
    better: str
    worse: str


def _by_cell(rows: Sequence[Row]) -> dict[tuple[str, str, int | None], list[Row]]:
    """By task, label and budget. A baseline's one result is repeated in the rows, and counts once here."""
    cells: dict[tuple[str, str, int | None], list[Row]] = {}
    for row in rows:
        cell = cells.setdefault((row["task"], label(row), row["steps"]), [])
        if is_learner(row) or not cell:
            cell.append(row)
    return cells


def _contest(cell: Sequence[Row]) -> tuple[Any, ...]:
    """Learners are rivals if they have these in common."""
    return cell[0]["task"], cell[0]["steps"], cell[0]["hindsight"]


def _optimal(rows: Sequence[Row]) -> float:
    return float(rows[0]["cost"] - rows[0]["regret"])


def _sample(rows: Sequence[Row], value: str = "regret", error: str = "error") -> Sample:
    known = [row for row in rows if row[value] is not None]
    return Sample(np.array([row[value] for row in known]), np.array([row[error] for row in known]))


def _relative_estimate(sample: Sample, optimal: float) -> Estimate | None:
    if not len(sample.values):
        return None
    median, low, high, seeds = estimate(sample)
    low = min(max(low, 0), median)  # No true regret is negative, but for the classical detector's.
    return Estimate(relative(median, optimal), relative(low, optimal), relative(high, optimal), seeds)


def _median(values: Sequence[float | None], missing: float) -> float:
    return statistics.median(missing if value is None else value for value in values)


def medians(rows: Sequence[Row], orders: Sequence[Order] = ()) -> list[Row]:
    """One summary for each task, label and budget, with the median of each measure over seeds.

    `estimate` is the relative regret with its interval. `ceiling` is the same for the ceiling, over the seeds that have
    one, or None. `best` says that `orders` put a learner above each of its rivals. A baseline's `seeds` and `steps` are
    None.
    """
    cells = _by_cell(rows)
    entrants = Counter(_contest(cell) for cell in cells.values() if is_ranked(cell[0]))
    wins: Counter[tuple[Any, ...]] = Counter((order.task, order.better, order.steps) for order in orders)
    return [
        {
            "task": task,
            "method": method,
            "steps": steps,
            "hindsight": cell[0]["hindsight"],
            "tier": cell[0]["tier"],
            "ranked": is_ranked(cell[0]),
            "best": 0 < wins[task, method, steps] == entrants[_contest(cell)] - 1,
            "seeds": len(cell) if steps else None,
            "optimal": _optimal(cell),
            "estimate": _relative_estimate(_sample(cell), _optimal(cell)),
            "ceiling": _relative_estimate(_sample(cell, "ceiling_regret", "ceiling_error"), _optimal(cell)),
            "worst": max(row["relative_regret"] for row in cell),
            **{name: statistics.median(row[name] for row in cell) for name in MEASURES},
            **{name: _median([row[name] for row in cell], math.nan) for name in (*PARTS, "seconds")},
            "steps_to_1_percent": _median([row["steps_to_1_percent"] for row in cell], math.inf),
        }
        for (task, method, steps), cell in cells.items()
    ]


def budgets(rows: Sequence[Row]) -> list[int]:
    """The largest comes first."""
    return sorted({row["steps"] for row in rows if is_learner(row)}, reverse=True)


def with_ceilings(summaries: Sequence[Row]) -> dict[str, list[Row]]:
    """The summaries that have a ceiling, under a name for their learner and budget."""
    found: dict[str, list[Row]] = {}
    for summary in summaries:
        if summary["ceiling"]:
            found.setdefault(f"{summary['method']} after {summary['steps']:,} steps", []).append(summary)
    return found


def verdict(whole: Estimate, ceiling: Estimate) -> str:
    """What keeps a task open: "memory", "rewards" or "both"; or else "solved".

    The medians give the word. It has "probably" before it unless the intervals, from enough seeds, give it too.
    """
    if whole.median <= SOLVED:
        word, is_clear = "solved", whole.high <= SOLVED
    elif ceiling.median <= SOLVED:
        word, is_clear = "memory", ceiling.high <= SOLVED < whole.low
    elif whole.median - ceiling.median <= SOLVED:
        word, is_clear = "rewards", min(whole.low, ceiling.low) > SOLVED
    else:
        word, is_clear = "both", ceiling.low > SOLVED and whole.low > ceiling.high
    seeds = whole.seeds if word == "solved" else min(whole.seeds, ceiling.seeds)
    return word if is_clear and seeds >= MIN_SEEDS else f"probably {word}"


def supported_orders(rows: Sequence[Row]) -> list[Order]:
    """Of all pairs of learners that are ranked together on a task, those whose order the seeds support.

    Two results that are set beside a user's are not compared. Their many clear orders would lower the bar for the rest.
    """
    rivals: dict[tuple[Any, ...], dict[str, Sample]] = {}
    for (_, method, steps), cell in _by_cell(rows).items():
        if steps and is_ranked(cell[0]):
            regrets, errors = _sample(cell)
            sample = Sample(regrets, errors + NEGLIGIBLE / 2 * _optimal(cell))
            rivals.setdefault(_contest(cell), {})[method] = sample
    candidates = {}
    for (task, steps, _), samples in rivals.items():
        best_first = sorted(samples, key=lambda method: estimate(samples[method]).median)
        for better, worse in itertools.combinations(best_first, 2):
            if not (PUBLISHED in better and PUBLISHED in worse):
                candidates[Order(task, steps, better, worse)] = samples[better], samples[worse]
    return list(itertools.compress(candidates, supported(list(candidates.values()))))


class League(NamedTuple):
    """The runs that are ranked together.

    On open tasks `hindsight` is False or True for a learner, and None for the baselines, which are given the model.
    On other tasks it is None for all. `steps` is the budget, and None for the baselines.
    """

    tier: str
    observation: str
    reward: str
    hindsight: bool | None
    steps: int | None


def leagues(rows: Sequence[Row]) -> dict[League, list[Row]]:
    """The rows that are ranked, in the order in which they are shown."""
    found: dict[League, list[Row]] = {}
    for row in filter(is_ranked, rows):
        found.setdefault(League(*(row[name] for name in League._fields)), []).append(row)

    def place(league: League) -> tuple[Any, ...]:
        tier, hindsight = list(TIER_TITLES).index(league.tier), [False, True, None].index(league.hindsight)
        return tier, league.observation, league.reward, hindsight, -(league.steps or 0)

    return {league: found[league] for league in sorted(found, key=place)}


def scores(rows: Sequence[Row]) -> dict[str, list[Floats]]:
    """For each method, its scores on each task."""
    found: dict[str, dict[str, list[float]]] = {}
    for row in rows:
        if math.isfinite(row["score"]):
            found.setdefault(row["method"], {}).setdefault(row["task"], []).append(row["score"])
    return {method: [np.array(runs) for runs in tasks.values()] for method, tasks in found.items()}


def leaderboard(rows: Sequence[Row]) -> list[Row]:
    """League by league, from the best method down: by the rungs solved where there are rungs, and then by score."""
    board = []
    for league, members in leagues(rows).items():
        entries = []
        for method, tasks in scores(members).items():
            summary = medians([row for row in members if row["method"] == method])
            steps = statistics.median(row["steps_to_1_percent"] for row in summary)
            iqm, low, high = interquartile_interval(tasks)
            entries.append(
                {
                    **league._asdict(),
                    "method": method,
                    "label": summary[0]["method"],
                    "tasks": len(tasks),
                    "seeds": min(row["seeds"] or 0 for row in summary) or None,
                    **{"iqm": iqm, "low": low, "high": high},
                    "solved": sum(row["relative_regret"] <= SOLVED for row in summary),
                    "steps_to_1_percent": steps if math.isfinite(steps) else None,
                }
            )
        board += sorted(entries, key=lambda entry: (0 if entry["tier"] == "basic" else -entry["solved"], -entry["iqm"]))
    return board
