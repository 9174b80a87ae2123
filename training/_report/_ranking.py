"""What the rows say over their seeds: medians with their intervals, orders between learners, and overall scores.

A learner's regrets are skewed, since now and then a run fails badly, and two learners' spreads may differ fourfold. So
everything rests on one interval, for a median, which holds for any distribution.
"""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.training._report._rows import RESULT, Row, grouped, is_ranked, label

MIN_SEEDS = 5
CHANCE_TO_MISS = 2 / 2**MIN_SEEDS
"""That all of five seeds lie on one side of the true median. No interval misses it more often than this."""
SOLVED = 0.03
"""A method's `solved` counts the tasks on which its median relative regret is at most this."""
NEGLIGIBLE = 0.001
"""Two intervals of relative regret with a smaller gap would seem to touch in a table, and count as overlapping."""
TIER_TITLES = {
    "core": "Core tier",
    "open": "Open tier",
    "streams": "Streams ladder",
    "strangers": "Strangers ladder",
    "nudge": "Nudge ladder",
    "hard": "Hard tier",
    "basic": "Basic tier",
}
"""In the order in which the tiers are shown."""
_CLASS = ("tier", "observation", "reward", "hindsight", "teacher")
"""Learners are ranked together only if they agree in these."""


class Estimate(NamedTuple):
    """A relative regret over seeds.

    From `MIN_SEEDS` on, `low` and `high` bound an interval for the median of all possible seeds. With fewer they are
    only the seeds' range. `at_limit` is the share of all seeds' episodes that ran to the step limit.
    """

    median: float
    low: float
    high: float
    seeds: int
    at_limit: float


class Order(NamedTuple):
    """That on a task, and with one budget, a learner has less regret than another. Both go by their labels."""

    task: str
    steps: int
    better: str
    worse: str


def median_interval(values: Any, errors: Any) -> tuple[float, float]:
    """From the k-th lowest value to the k-th highest, each widened by its own error.

    Each seed falls below the true median with a chance of one half, so the chance that the interval misses it is twice
    a binomial tail. k is the largest that keeps to `CHANCE_TO_MISS`, and 1 if none does.
    """
    chances = 2 * bdtr(np.arange(len(values)), len(values), 0.5)
    k = max(int(np.count_nonzero(chances <= CHANCE_TO_MISS)), 1)
    return float(np.sort(values - errors)[k - 1]), float(np.sort(values + errors)[-k])


def _estimate(rows: Sequence[Row], prefix: str = "") -> Estimate | None:
    """Of the rows' own results or, with the prefix of those columns, of their ceilings."""
    if not (rows := [row for row in rows if row[f"{prefix}regret"] is not None]):
        return None
    regrets, errors = (np.array([row[prefix + name] for row in rows]) for name in ("regret", "error"))
    median, (low, high) = float(np.median(regrets)), median_interval(regrets, errors)
    low = min(max(low, 0), median)  # No true regret is negative, but for the classical detector's.
    median, low, high = (relative(each, rows[0]["cost"] - rows[0]["regret"]) for each in (median, low, high))
    at_limit = statistics.fmean(row[f"{prefix}truncation_rate"] or 0 for row in rows)
    return Estimate(median, low, high, len(rows), at_limit)


def medians(rows: Sequence[Row]) -> list[Row]:
    """One summary for each task, label and budget: like a row, but with each measure's median over seeds.

    `estimate` is the relative regret with its interval. `ceiling` is the same for the ceiling, over the seeds that have
    one, or None. A baseline's `seeds` and `steps` are None.
    """
    summaries = []
    for (task, method, steps), own in grouped(rows, lambda row: (row["task"], label(row), row["steps"])).items():
        own = own if steps else own[:1]  # A baseline's one result is repeated in the rows.
        summary = {name: own[0][name] for name in (*_CLASS, "weights", "state_size")}
        summary |= {"task": task, "method": method, "steps": steps, "seeds": len(own) if steps else None}
        summary |= {"unmarked": own[0]["method"], "ranked": is_ranked(own[0])}
        summary |= {"estimate": _estimate(own), "ceiling": _estimate(own, "ceiling_")}
        for name in (*RESULT, "regret", "relative_regret", "score", "seconds"):
            summary[name] = float(np.median(np.array([row[name] for row in own], float)))
        summary["steps_to_1_percent"] = statistics.median(row["steps_to_1_percent"] or math.inf for row in own)
        summaries.append(summary)
    return summaries


def _is_below(first: Row, second: Row) -> bool:
    has_intervals = min(first["seeds"], second["seeds"]) >= MIN_SEEDS
    return has_intervals and first["estimate"].high + NEGLIGIBLE < second["estimate"].low


def supported_orders(rows: Sequence[Row]) -> list[Order]:
    """The pairs of learners that are ranked together on a task, and have intervals that do not overlap.

    Two learners with equal medians are so ordered with a chance of at most `CHANCE_TO_MISS` on each task.
    """
    entrants = [summary for summary in medians(rows) if summary["steps"] and summary["ranked"]]
    contests = grouped(entrants, lambda each: (each["task"], each["steps"], each["hindsight"], bool(each["teacher"])))
    pairs = (pair for rivals in contests.values() for pair in itertools.permutations(rivals, 2))
    return [Order(a["task"], a["steps"], a["method"], b["method"]) for a, b in pairs if _is_below(a, b)]


def by_kind(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows or summaries of the tasks that share a table and an overall score, in the order of `TIER_TITLES`."""
    kinds = grouped(rows, lambda row: (list(TIER_TITLES).index(row["tier"]), row["observation"], row["reward"]))
    return [kinds[kind] for kind in sorted(kinds)]


def _interquartile_mean(values: Sequence[float]) -> float:
    return statistics.fmean(sorted(values)[len(values) // 4 : len(values) - len(values) // 4])


def _overall(own: Sequence[Row], timers: dict[str, float]) -> tuple[float, float, float]:
    """A method's overall score and its interval. `timers` has the timer's relative regret on each task with a score.

    Each task gives one figure, so tasks weigh alike however many seeds they have. A method that lacks one has no score.
    """
    own = [summary for summary in own if summary["task"] in timers]
    if not own or len(own) < len(timers):
        return math.nan, math.nan, math.nan
    score = _interquartile_mean([summary["score"] for summary in own])
    if any(summary["estimate"].seeds < MIN_SEEDS for summary in own):
        return score, math.nan, math.nan
    low = _interquartile_mean([1 - summary["estimate"].high / timers[summary["task"]] for summary in own])
    high = _interquartile_mean([1 - summary["estimate"].low / timers[summary["task"]] for summary in own])
    return score, low, high


def _standing(own: Sequence[Row], timers: dict[str, float]) -> Row:
    steps_to_close = statistics.median(summary["steps_to_1_percent"] for summary in own)
    return {
        **{name: own[0][name] for name in (*_CLASS, "steps")},
        "method": own[0]["unmarked"],
        "label": own[0]["method"],
        "tasks": len(own),
        "seeds": min(summary["seeds"] or 0 for summary in own) or None,
        **dict(zip(("iqm", "low", "high"), _overall(own, timers), strict=True)),
        "solved": sum(summary["relative_regret"] <= SOLVED for summary in own),
        "steps_to_1_percent": steps_to_close if math.isfinite(steps_to_close) else None,
    }


def _place(entry: Row) -> tuple[Any, ...]:
    """Learners without help come first and baselines last. Then go the budget, rungs solved, and the score."""
    solved = 0 if entry["tier"] == "basic" else entry["solved"]
    score = -math.inf if math.isnan(entry["iqm"]) else entry["iqm"]
    return not entry["steps"], bool(entry["teacher"]), bool(entry["hindsight"]), -(entry["steps"] or 0), -solved, -score


def leaderboard(rows: Sequence[Row]) -> list[Row]:
    """Each ranked method's standing on each kind of task. See `Comparison.leaderboard`."""
    board = []
    for summaries in by_kind(medians(rows)):
        scored = [each for each in summaries if not each["steps"] and math.isfinite(each["score"])]
        timers = {each["task"]: each["relative_regret"] for each in scored if each["method"] == "timer"}
        methods = grouped((each for each in summaries if each["ranked"]), lambda each: (each["method"], each["steps"]))
        board += sorted((_standing(own, timers) for own in methods.values()), key=_place)
    return board
