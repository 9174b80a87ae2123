"""The published results, in two files that have one entry a line and are sorted, so that a change is a small diff.

`results.csv` has a line for each run, each ceiling run, and each task's optimum and baselines. `index.json` has the
format's number and each task's problem. It also has the learners' settings and the library versions, each under the
short digest by which the lines refer to it.
"""

import csv
import hashlib
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anticq_gym._stored._published import upgrade_published
from anticq_gym._support._files import replace_file
from anticq_gym.baselines import BASELINES
from anticq_gym.training._report._rows import RESULT, TaskResults, grouped, in_order
from anticq_gym.training._runs._records import Record

FORMAT = 2
FOLDER = Path(__file__).parent
KEY = ["task", "method", "steps", "ceiling", "seed"]
TRAINING = ["seconds", "steps_used", "steps_declared", "steps_elsewhere", "hindsight", "steps_to_1_percent"]
INDEXED = ["learner", "versions"]
COLUMNS = [*KEY, *RESULT, *TRAINING, *INDEXED]
_DIGEST_LENGTH = 8


@dataclass
class Store:
    """The store, in memory.

    Attributes:
        tasks: By short name, each task's `setup` as a run folder records it, its `tier` and its `rung`.
        lines: Each has all of `COLUMNS`. A baseline's `steps` and `seed` are None. `learner` holds a run's `version`,
            `settings` and `defaults`, and `versions` those of the libraries.
    """

    tasks: dict[str, Record]
    lines: list[Record]

    @classmethod
    def read(cls, folder: Path = FOLDER) -> "Store":
        index = json.loads((folder / "index.json").read_text("utf-8"))
        if index["format"] > FORMAT:
            raise ValueError(f"{folder} has format {index['format']}, newer than {FORMAT}; upgrade anticq-gym")

        def value(column: str, text: str) -> Any:
            if column in ("task", "method") or not text:
                return text or None
            return index[column][text] if column in INDEXED else json.loads(text)

        with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
            lines = [{column: value(column, text) for column, text in line.items()} for line in csv.DictReader(file)]
        return cls(*upgrade_published(index["tasks"], lines)) if index["format"] == 1 else cls(index["tasks"], lines)

    def write(self, folder: Path = FOLDER) -> None:
        index: dict[str, Record] = {"tasks": self.tasks, **{column: {} for column in INDEXED}}

        def text(column: str, value: Any) -> str:
            if value is None or isinstance(value, str):
                return value or ""
            written = json.dumps(value, sort_keys=True)
            if column in INDEXED:
                written = hashlib.sha256(written.encode()).hexdigest()[:_DIGEST_LENGTH]
                index[column][written] = value
            return written

        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(COLUMNS)
        writer.writerows([text(column, line[column]) for column in COLUMNS] for line in sorted(self.lines, key=key_of))
        sections = [f'"format": {FORMAT}', *(f'"{name}": {_entry_by_line(part)}' for name, part in index.items())]
        replace_file(folder / "index.json", [("{\n" + ",\n".join(sections) + "\n}\n").encode()])
        replace_file(folder / "results.csv", [table.getvalue().encode()])

    def results(self) -> list[TaskResults]:
        """As a run folder's, without what only its figures need."""
        tasks = []
        for name, lines in grouped(self.lines, lambda line: line["task"]).items():
            baselines = {line["method"]: line for line in lines if line["steps"] is None}
            results = {method: baselines[method] for method in sorted(baselines, key=BASELINES.index)}
            runs = [{**line, **line["learner"], "result": line} for line in lines if line["steps"]]
            tasks.append(TaskResults({"task": name, **self.tasks[name], "results": results}, runs))
        return in_order(tasks)


def key_of(line: Record) -> tuple[Any, ...]:
    """No two lines have the same."""
    return tuple(line[column] or 0 for column in KEY)


def _entry_by_line(entries: Record) -> str:
    lines = [f" {json.dumps(name)}: {json.dumps(entries[name], sort_keys=True)}" for name in sorted(entries)]
    return "{\n" + ",\n".join(lines) + "\n}"


def is_same_task(first: Record, second: Record) -> bool:
    """Whether two recorded setups have the same problem and present it alike. Machines may differ in a last digit."""

    def rounded(setup: Record) -> Any:
        return json.loads(json.dumps(setup), parse_float=lambda number: float(f"{float(number):.12g}"))

    return bool(rounded(first) == rounded(second))
