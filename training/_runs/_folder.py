"""A run folder, which can be resumed and added to, and never mixes unlike runs. docs/benchmark.md has its format."""

import contextlib
import csv
import hashlib
import io
import itertools
import json
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._files import LockHeldError, replace_file, take_lock
from anticq_gym.training._runs._jobs import Job, Outcome, versions
from anticq_gym.training._runs._records import FORMAT, Record, file_stem, read_records, read_versioned

RESULTS, TABLES = "results.csv", ("table.md", "table.tex", "curves.csv")
OUTPUTS = [RESULTS, "report.html", *TABLES, "runs", "models"]
_DIGEST_LENGTH = 8
_WAY_OUT = "Give it another name, or choose another folder"
_RESUMES = ". Finished runs are kept, and the same command resumes"


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder if need be, and keep other commands from writing to it meanwhile."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        results = self.path / RESULTS
        if (self.path / "run.json").is_file():
            read_versioned(self.path / "run.json")
            has_rows = results.is_file() and len(results.read_bytes().strip().splitlines()) > 1
            if has_rows and not any(self.path.glob("runs/*.json")):
                raise ValueError(f"{self.path} holds results, but not the records in runs/; choose another folder")
        elif not self.records() and (taken := [name for name in OUTPUTS if (self.path / name).exists()]):
            raise ValueError(f"{self.path} holds {taken[0]} but is not a run folder; choose another folder")
        self.path.resolve().mkdir(parents=True, exist_ok=True)  # It may be a link to a folder that is yet to be made.
        try:
            lock = take_lock(self.path / ".lock")
        except LockHeldError:
            raise ValueError(f"another command is writing to {self.path}") from None
        if lock is None:
            print(f"Note: the disk of {self.path} has no file locks, so run one command at a time.", file=sys.stderr)
        with lock or contextlib.nullcontext():
            yield

    def records(self) -> list[Record]:
        return read_records(self.path / "runs")

    def admit(self, jobs: Sequence[Job]) -> list[Job]:
        """Return the jobs still to do, once sure that their results would not mix with different ones."""
        stored, wanted = self.records(), [job.identity() for job in jobs]
        finished = set(map(file_stem, stored))
        is_new = [file_stem(job) not in finished for job in wanted]
        tasks = {record["task"]: record for record in stored}
        learners = {(record["method"], record["setup"]["observation"]): record for record in stored if record["method"]}
        for job, new in zip(wanted, is_new, strict=True):
            methods = [learners.get((job["method"], observation)) for observation in ("belief", "memory")]
            for record in filter(None, [tasks.get(job["task"]), *methods]):
                if conflict := _conflict(record, job, new):
                    raise ValueError(f"{self.path} holds results {conflict}")
        self._write_summary([*stored, *wanted])
        return list(itertools.compress(jobs, is_new))

    def save(self, job: Job, outcome: Outcome) -> str | None:
        """Write what a job has left, and return its policy's path within the folder.

        The record is written last, because it is what marks the run as finished.
        """
        stem, record, model = file_stem(job.identity()), outcome.record, None
        # A policy that acts otherwise when it is opened again is not the scored one, but may hold its weights.
        faulty = record is not None and "not_saved" in record
        if policy := outcome.policy:
            self.write(model := f"models/{stem}{'.faulty' if faulty else ''}{policy.suffix}", policy.content)
        if record is not None:
            record = record | {"faulty_model" if faulty else "model": model}
            self.write(f"runs/{stem}.json", json.dumps(record).encode())
        return model

    def write(self, name: str, content: bytes) -> None:
        """A hidden file beside a table has its digest, by which edits to it are noticed."""
        path, digest_file = self.path / name, self.path / f".{name}.digest"
        if name in (RESULTS, *TABLES) and path.is_file() and (old := path.read_bytes()) not in (b"", content):
            unedited = digest_file.is_file() and digest_file.read_bytes() == _digest(old).encode()
            if not (_facts(old) <= _facts(content) if name == RESULTS else unedited):
                replace_file(copy := path.with_stem(f"{path.stem}.earlier-{_digest(old)}"), [old], _RESUMES)
                print(f"Note: {path} held more than the records in runs/ do, so it is kept as {copy}", file=sys.stderr)
        replace_file(path, [content], _RESUMES)
        if name in TABLES:
            replace_file(digest_file, [_digest(content).encode()], _RESUMES)

    def _write_summary(self, identities: Sequence[Record]) -> None:
        """A learner's `seeds` go with its `settings`. Its ceilings and other budgets are listed under `further`."""
        tasks: Record = {}
        for job in identities:
            learners = tasks.setdefault(job["task"], {**job["setup"], "learners": {}})["learners"]
            if job["method"] is not None:
                described = {"version": job["learner_version"], "settings": job["settings"], "seeds": []}
                entry = learners.setdefault(job["method"], described)
                if job.get("ceiling") or job["settings"] != entry["settings"]:
                    kind = f"{job['settings']['steps']} steps{', ceiling' if job.get('ceiling') else ''}"
                    entry = entry.setdefault("further", {}).setdefault(kind, {"seeds": []})
                entry["seeds"] = sorted({*entry["seeds"], job["seed"]})
        summary = {"format": FORMAT, "versions": versions(), "tasks": tasks}
        self.write("run.json", json.dumps(summary, indent=1).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]


def _facts(results: bytes) -> set[object]:
    """The columns, and each row's task and cost. A baseline's seeds may change, so only a learner's count."""
    try:
        reader = csv.DictReader(io.StringIO(results.decode("utf-8-sig", "replace"), newline=""))
        rows = list(reader)
    except csv.Error:
        return {results}
    costs = {(row.get("task"), row.get("cost"), row.get("steps") and row.get("seed")) for row in rows}
    return {*(reader.fieldnames or ()), *costs}


def _conflict(stored: Record, job: Record, is_new: bool) -> str | None:
    """Why a job cannot stand beside a record that has its task's name or its learner's, if it cannot."""
    task, method = stored["task"], job["method"]
    if task == job["task"] and stored["setup"] != job["setup"]:
        return f"for the task {task} with other settings ({_difference(stored['setup'], job['setup'])}). {_WAY_OUT}"
    is_namesake = method is not None and stored["method"] == method
    if stored["format"] < FORMAT:
        if is_new or (is_namesake and "code" in job["settings"]):
            return (
                f"for {method if is_namesake else task} from an earlier release, which trained and scored otherwise, "
                "so it cannot go on with them. Choose another folder. To report on this one, name no learners"
            )
        return None
    if not is_namesake:
        return None
    if stored["settings"].get("code") != job["settings"].get("code"):
        return f"for {method} on {task} from other code: it, or values that it uses, are not the same. {_WAY_OUT}"
    # One name may stand for one built-in learner on belief tasks, and for another on Memory tasks.
    if stored["setup"]["observation"] != job["setup"]["observation"]:
        return None
    # The budget may differ, since runs with different budgets are ranked apart.
    there, here = ({"learner": each["built_in"], **each["settings"], "steps": None} for each in (stored, job))
    if is_new:  # Finished runs of a built-in learner's other version stay, but no new run may join them.
        there["version"], here["version"] = stored["learner_version"], job["learner_version"]
    if there != here:
        return f"for {method} on {task} with other settings ({_difference(there, here)}). {_WAY_OUT}"
    return None


def _difference(stored: Any, asked: Any, where: str = "") -> str:
    """The first value in which two nested tables differ, in words."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        key = next((key for key in {**stored, **asked} if stored.get(key) != asked.get(key)), None)
        if key is not None:
            return _difference(stored.get(key), asked.get(key), key)
    return f"{where} is {_checks.brief(stored)} there and {_checks.brief(asked)} here"
