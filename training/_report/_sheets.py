"""The tables for a paper, with a line for each task, and the sentences that go with them."""

import math
import statistics
from collections.abc import Sequence

from anticq_gym.tasks._tiers import SHORT_NAMES
from anticq_gym.training._report._markup import Cell, Sheet
from anticq_gym.training._report._ranking import SOLVED, Order, budgets, medians, verdict, with_ceilings
from anticq_gym.training._report._rows import Row, TaskResults, by_title, explanations
from anticq_gym.training._report._statistics import CONFIDENCE, FALSE_DISCOVERY_RATE, MIN_SEEDS, Estimate

ROUGH_ERROR, ROUGH_SHARE_OF_REGRET = 0.01, 0.1
"""A single score has its relative error beside it if that is above both of these."""
VERDICTS = (
    f'A task is "solved" within {SOLVED:.0%}. If only the ceiling is within that, "memory" keeps it open. If the '
    f'ceiling is not, the "rewards" do, or "both" where memory adds over {100 * SOLVED:.0f} points. "Probably" means '
    "that the intervals leave it in doubt."
)


def short_name(task: str) -> str:
    """The heading of a table already says whether these are Memory tasks."""
    return task.partition("Memory")[0] if task in SHORT_NAMES else task


def points(share: float) -> str:
    """A share in percent, without the sign."""
    return f"{100 * share:z.{1 if abs(share) < 0.0995 else 0}f}"


def is_rough(single: Estimate) -> bool:
    return single.high - single.median > max(ROUGH_ERROR, ROUGH_SHARE_OF_REGRET * abs(single.median))


def estimate_text(estimate: Estimate) -> str:
    """One seed gives no interval over seeds, and neither does a baseline."""
    median, low, high, seeds = estimate
    if not math.isfinite(high):
        return "n/a"
    if seeds > 1:
        return f"{points(median)}% [{points(low)}, {points(high)}]"
    return f"{points(median)}% ±{points(high - median)}" if is_rough(estimate) else f"{points(median)}%"


def column(heading: str, texts: Sequence[str], seeds: Sequence[int]) -> list[Cell]:
    """A learner's cells, over their usual number of seeds. A cell with another number says so; an empty one has 0."""
    usual = max(statistics.multimode(filter(None, seeds)), default=0)
    texts = [text if count in (0, usual) else f"{text} (n={count})" for text, count in zip(texts, seeds, strict=True)]
    return [Cell(heading), *map(Cell, texts), Cell(str(usual or ""))]


def sheet_of(caption: str, columns: Sequence[Sequence[Cell]]) -> Sheet:
    """Lines that have nothing but their name are left out."""
    lines = [list(line) for line in zip(*columns, strict=True)]
    return Sheet(caption, [line for line in lines if any(cell.text for cell in line[1:])])


def _by_method(summaries: Sequence[Row]) -> dict[str, dict[str, Row]]:
    """Each method's summaries by task. Those that are ranked together are neighbours, with the most solved first."""
    found: dict[str, dict[str, Row]] = {}
    for summary in summaries:
        found.setdefault(summary["method"], {})[summary["task"]] = summary

    def place(method: str) -> tuple[bool, bool, bool, int, float]:
        own = list(found[method].values())
        typical = statistics.median(summary["relative_regret"] for summary in own)
        return not own[0]["steps"], not own[0]["ranked"], bool(own[0]["hindsight"]), -_solved(own), typical

    return {method: found[method] for method in sorted(found, key=place)}


def _solved(summaries: Sequence[Row]) -> int:
    return sum(summary["relative_regret"] <= SOLVED for summary in summaries)


def regret_sheet(caption: str, summaries: Sequence[Row]) -> Sheet:
    """A column for each method. The learners among them must have one budget."""
    tasks = list(dict.fromkeys(summary["task"] for summary in summaries))
    counts_rungs = len(tasks) > 1 and all(summary["tier"] != "basic" for summary in summaries)
    columns = [[Cell(name) for name in ("task", *map(short_name, tasks), "seeds", "rungs solved")]]
    for method, own in _by_method(summaries).items():
        texts = [estimate_text(own[task]["estimate"]) if task in own else "" for task in tasks]
        cells = column(method, texts, [own.get(task, {}).get("seeds") or 0 for task in tasks])
        for index, task in enumerate(tasks, 1):
            if task in own and own[task]["best"]:
                cells[index] = cells[index]._replace(style="best")
        ranked = [summary for summary in own.values() if summary["ranked"]]
        columns.append([*cells, Cell(f"{_solved(ranked)} of {len(ranked)}" if counts_rungs and ranked else "")])
    return sheet_of(caption, columns)


def ceiling_sheet(learner: str, summaries: Sequence[Row], title: str = "") -> Sheet:
    """`summaries` are one learner's, and each has a ceiling."""

    def estimates(heading: str, name: str) -> list[Cell]:
        found = [summary[name] for summary in summaries]
        return column(heading, [estimate_text(each) for each in found], [each.seeds for each in found])

    def plain(heading: str, texts: Sequence[str], last: str = "") -> list[Cell]:
        return [Cell(text) for text in (heading, *texts, last)]

    added = [summary["estimate"].median - summary["ceiling"].median for summary in summaries]
    columns = [
        plain("task", [short_name(summary["task"]) for summary in summaries], "seeds"),
        estimates("from the events", "estimate"),
        estimates("ceiling", "ceiling"),
        plain("memory adds", [points(share) if math.isfinite(share) else "n/a" for share in added]),
        plain("kept open by", [verdict(summary["estimate"], summary["ceiling"]) for summary in summaries]),
    ]
    return sheet_of(f"{title}{learner}, and its ceiling, which was shown the belief. Relative regret.", columns)


def order_sentences(orders: Sequence[Order], brief: bool = False) -> list[str]:
    """One for each pair of learners. `brief` is for a place that already says the budget and the kind of task."""
    wins: dict[tuple[int, str, str], list[str]] = {}
    for task, steps, better, worse in orders:
        wins.setdefault((steps, better, worse), []).append(short_name(task) if brief else task)
    sentences = []
    for (steps, better, worse), tasks in sorted(wins.items()):
        opening = "" if brief else f"After {steps:,} steps, "
        sentences.append(f"{opening}{better} is better than {worse} on {', '.join(tasks)}.")
    return sentences


def reading_notes(summaries: Sequence[Row], orders: Sequence[Order]) -> list[str]:
    """What the intervals mean, and what is and is not claimed."""
    learners = [summary for summary in summaries if summary["seeds"]]
    seeds = {each.seeds for summary in learners for each in (summary["estimate"], summary["ceiling"]) if each}
    notes = []
    if any(count >= MIN_SEEDS for count in seeds):
        notes.append(
            f"From {MIN_SEEDS} seeds on, an interval holds the learner's true median with a chance of at least "
            f"{CONFIDENCE:.0%}. It includes the scores' own errors."
        )
    if any(1 < count < MIN_SEEDS for count in seeds):
        notes.append(
            f"With fewer than {MIN_SEEDS} seeds, an interval is only their range. It misses the true median one time "
            "in two with two seeds, in four with three, and in eight with four."
        )
    if 1 in seeds:
        notes.append("One seed gives no interval, and says little about the next.")
    if orders:
        notes.append(
            "A learner is called better only by a rank test on the seeds, such that at most "
            f"{FALSE_DISCOVERY_RATE:.0%} of these claims are expected to be wrong. No other order is claimed."
        )
    elif len({summary["method"] for summary in learners if summary["ranked"]}) > 1:
        notes.append("No learner is called better, since the seeds support no such claim. It takes about five of each.")
    return notes


def paper_tables(
    tasks: Sequence[TaskResults], rows: Sequence[Row], orders: Sequence[Order]
) -> tuple[list[Sheet], list[str]]:
    """All tables of a run folder, and the sentences under them."""
    summaries, sheets = medians(rows, orders), []
    bold = " Bold: better than every rival." if any(each["best"] for each in summaries) else ""
    for title, group in by_title(tasks).items():
        names = [task.name for task in group]
        own = [summary for name in names for summary in summaries if summary["task"] == name]
        for steps in budgets(own):
            caption = f"{title}: relative regret after {steps:,} steps, as the median [interval] over seeds.{bold}"
            sheets.append(regret_sheet(caption, [summary for summary in own if summary["steps"] == steps]))
        sheets += [ceiling_sheet(learner, each, f"{title}: ") for learner, each in with_ceilings(own).items()]
        baselines = [summary for summary in own if not summary["steps"] and summary["method"] != "optimal"]
        sheets.append(regret_sheet(f"{title}: relative regret of the baselines, which know the model.", baselines))
    verdicts = [VERDICTS] if with_ceilings(summaries) else []
    return sheets, [*order_sentences(orders), *reading_notes(summaries, orders), *verdicts, *explanations(rows)]
