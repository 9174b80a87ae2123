"""The two tables that every output shows, and the notes that say how to read them."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from anticq_gym.solvers._scoring._evaluation import relative, share_at_limit
from anticq_gym.tasks._registry import SHORT_NAMES
from anticq_gym.training._learners import LEEWAY
from anticq_gym.training._report import _ranking
from anticq_gym.training._report._ranking import CHANCE_TO_MISS, MIN_SEEDS, SOLVED, Estimate
from anticq_gym.training._report._rows import PUBLISHED, Row, grouped, marks

_PARTS = {"stopping early": "early_regret", "stopping late": "late_regret", "wrong nudges": "nudge_regret"}
_NOTES = {
    "interval": "A regret's brackets hold an interval for the median of all possible seeds. It includes the scores' "
    f"own errors, and misses at most 1 time in {1 / CHANCE_TO_MISS:g}. Two learners are ordered only where their "
    f"intervals lie apart, as those of equal learners do by chance on up to 1 task in {1 / CHANCE_TO_MISS:g}.",
    "score": "An overall score's brackets only average the ends of the tasks' intervals, and have no stated level.",
    "few seeds": f"Fewer than {MIN_SEEDS} seeds give no interval, and support no order. Parentheses hold only their "
    "range, and ± is a single score's own error.",
    "limit": '"At the limit" is the share of episodes that ran to the step limit, on which that cost then depends.',
    "ceiling": "A ceiling is the same learner, with the same rewards, seed and budget, but shown the belief.",
    "leak": "On a Memory task, expected rewards show the belief, so a learner could copy it from them in training.",
    "declared": "The steps in JAX were declared by the learner, and not counted, for {declared}.",
    "published": 'Runs marked "published" were trained when the step limit was a truncation. Their share of episodes '
    "at the limit was not kept, and their errors do not allow for one that the sample missed.",
    "with hindsight": "A learner with hindsight was told in training when each change had come, and is ranked apart.",
    "taught": "A taught learner was given the exact belief and each action's gap in training, and is ranked apart.",
    "used other envs": "A run that used other envs than make_env's, or evaluate, may have seen the belief, and is not "
    "ranked.",
    "over budget": f"A run that is over budget took over {LEEWAY - 1:.0%} more steps than it was given, and is not "
    "ranked.",
    "undeclared steps": "A run with undeclared steps made a JAX env and never called make_env.declare_steps, and is "
    "not ranked.",
}


class Table(NamedTuple):
    """Its first line has the headings, and its first column names the lines."""

    caption: str
    lines: list[list[str]]


def table_of(caption: str, corner: str, lines: Sequence[tuple[str, Row]]) -> Table:
    """Each line has its name, and its texts by heading. A line or a column with nothing in it is left out."""
    headings = dict.fromkeys(heading for _, line in lines for heading in line)
    kept = [heading for heading in headings if any(line.get(heading) for _, line in lines)]
    body = [[name, *(line.get(heading, "") for heading in kept)] for name, line in lines if any(line.values())]
    return Table(caption, [[corner, *kept], *body])


def _number(value: float | None, form: str) -> str:
    return "" if value is None or not math.isfinite(value) else format(value, form)


def _points(share: float) -> str:
    return f"{100 * share:z.{1 if abs(share) < 0.0995 else 0}f}"


def estimate_text(estimate: Estimate, show: Callable[[float], str] = _points, unit: str = "%") -> str:
    """An interval is in brackets, a mere range in parentheses, and a single score's error follows a ±."""
    median, low, high, seeds, at_limit = estimate
    text = f"{show(median)}{unit}"
    if not math.isfinite(high):
        text = "n/a"
    elif seeds > 1:
        text += (" [{}, {}]" if seeds >= MIN_SEEDS else " ({} to {})").format(show(low), show(high))
    elif show(high - median) != show(0):
        text += f" ±{show(high - median)}"
    return f"{text}; {share} at the limit" if (share := share_at_limit(at_limit)) else text


def _title(rows: Sequence[Row]) -> str:
    """For the rows of one kind of task."""
    first, own = rows[0], [row["task"].partition("(")[0] not in SHORT_NAMES for row in rows]
    title = _ranking.TIER_TITLES[first["tier"]]
    if any(own):
        title = "Your own tasks" if all(own) else f"{title} and your own tasks"
    seen, usual_reward = ("events", "flat") if first["observation"] == "memory" else ("belief", "expected")
    rewards = "" if first["reward"] == usual_reward else f", with {first['reward']} rewards"
    return f"{title}, from the {seen}{rewards}"


def regret_table(caption: str, summaries: Sequence[Row], standings: Sequence[Row] = ()) -> Table:
    """A line for each task, and a column for each method and each ceiling. The learners must have one budget.

    `standings` are the methods' entries on the leaderboard, which give the columns their order and their last lines.
    """
    lines: dict[str, Row] = {summary["task"]: {} for summary in summaries}
    seeds, solved, scores = {}, {}, {}
    methods = grouped(summaries, lambda each: each["method"])
    for method in dict.fromkeys([*(entry["label"] for entry in standings), *methods]):
        for heading, name in ((method, "estimate"), (f"ceiling of {method}", "ceiling")):
            own = [summary for summary in methods[method] if summary[name]]
            usual = max(statistics.multimode(summary[name].seeds for summary in own), default=0)
            seeds[heading] = str(usual) if own and own[0]["steps"] else ""
            for summary in own:
                text = estimate_text(summary[name]) + f"; n={summary[name].seeds}" * (summary[name].seeds != usual)
                lines[summary["task"]][heading] = text
    for entry in standings if len(lines) > 1 else ():
        solved[entry["label"]] = f"{entry['solved']} of {entry['tasks']}"
        interval = f" [{entry['low']:z.3f}, {entry['high']:z.3f}]" if math.isfinite(entry["low"]) else ""
        scores[entry["label"]] = _number(entry["iqm"], "z.3f") + interval
    last_lines = [("seeds", seeds), (f"medians within {SOLVED:.0%}", solved), ("overall score", scores)]
    return table_of(caption, "task", [*lines.items(), *last_lines])


def regret_tables(rows: Sequence[Row]) -> list[Table]:
    """For the rows of one kind of task: a table for each budget from the largest down, and one for the baselines."""
    board = grouped(_ranking.leaderboard(rows), lambda entry: entry["steps"])
    summaries = [each for each in _ranking.medians(rows) if each["method"] != "optimal"]
    budgets, tables = grouped(summaries, lambda each: each["steps"]), []
    for steps in sorted(budgets, key=lambda steps: -(steps or 0)):
        whose = f"after {steps:,} steps, as the median over seeds" if steps else "of the baselines, given the model"
        tables.append(regret_table(f"{_title(rows)}: relative regret {whose}.", budgets[steps], board.get(steps, [])))
    return tables


def task_table(rows: Sequence[Row], detailed: bool = False) -> Table:
    """For the rows of one task: a line for each method, with the learners first, and a column for each measure."""
    summaries = sorted(_ranking.medians(rows), key=lambda each: (-(each["steps"] or 0), each["cost"]))
    optimal, has_nudges = rows[0]["cost"] - rows[0]["regret"], any(row["nudge_cost"] for row in rows)
    budgets, lines = {row["steps"] for row in rows}, []
    for each in summaries:
        line = {
            "steps": _number(each["steps"], ",d"),
            "seeds": _number(each["seeds"], "d"),
            "cost": _number(each["cost"], ",.4f"),
            "error": _number(each["error"], ".2g"),
            "relative regret": estimate_text(each["estimate"]),
            "ceiling": estimate_text(each["ceiling"]) if each["ceiling"] else "",
            "score": _number(each["score"], "z.3f"),
            "delay": _number(each["delay"], ".2f"),
            "false alarms": _number(each["false_alarm_rate"], ".1%"),
            "paid for nudges": _number(each["nudge_cost"], ".2f") if has_nudges else "",
        }
        if detailed:
            for cause, part in _PARTS.items():
                is_shown = math.isfinite(each[part]) and (has_nudges or part != "nudge_regret")
                line[f"regret from {cause}"] = _number(relative(each[part], optimal), "z.1%") if is_shown else ""
            line |= {name.replace("_", " "): _number(each[name], ",d") for name in ("weights", "state_size")}
            line["steps to 1%"] = _number(each["steps_to_1_percent"], ",.0f")
            line["CPU seconds"] = _number(each["seconds"], ",.0f")
        lines.append((with_budget(each["method"], each["steps"], budgets), line))
    return table_of(f"{rows[0]['task']}: medians over seeds", "method", lines)


def with_budget(method: str, steps: int | None, budgets: set[Any]) -> str:
    """Where the runs of several budgets are shown together, a learner's name has its own."""
    return f"{method}, {steps:,} steps" if steps and len(budgets - {None}) > 1 else method


def notes(rows: Sequence[Row]) -> list[str]:
    """A sentence for each thing in these rows' tables that a reader could mistake."""
    summaries = _ranking.medians(rows)
    estimates = [each[name] for each in summaries if each["steps"] for name in ("estimate", "ceiling") if each[name]]
    applies: dict[str, Any] = {
        "interval": any(each.seeds >= MIN_SEEDS for each in estimates),
        "few seeds": any(each.seeds < MIN_SEEDS for each in estimates),
        "score": any(entry["tasks"] > 1 and math.isfinite(entry["low"]) for entry in _ranking.leaderboard(rows)),
        "limit": any(share_at_limit(row[name]) for row in rows for name in row if name.endswith("truncation_rate")),
        "ceiling": any(each["ceiling"] for each in summaries),
        "leak": any((row["observation"], row["reward"]) == ("memory", "expected") for row in rows),
        "declared": sorted({row["method"] for row in rows if row["steps_declared"] is not None}),
        "published": any(row["method"].endswith(PUBLISHED) and row["truncation_rate"] is None for row in rows),
        **{mark: True for row in rows for mark in marks(row)},
    }
    return [note.format(declared=", ".join(applies["declared"])) for key, note in _NOTES.items() if applies.get(key)]
