"""A run folder, which can be resumed and added to, and never mixes unlike runs. docs/benchmark.md has its format."""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from anticq_gym._support import _checks
from anticq_gym._support._files import replace_file
from anticq_gym.training._learners._settings import PROTOCOL
from anticq_gym.training._policies._store import SavedPolicy
from anticq_gym.training._runs._jobs import Job, versions
from anticq_gym.training._runs._outcome import Record
from anticq_gym.training._runs._outputs import RESULTS, TABLES, has_results, replace_output
from anticq_gym.training._runs._records import FORMAT, file_stem, learner_key, read_records, read_versioned

OUTPUTS = [RESULTS, "report.html", *TABLES, "runs", "models"]
_WAY_OUT = "Give it another name, or choose another folder"


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator["RunFolder"]:
        """Make the folder if need be, and keep other commands from writing to it meanwhile."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        if (self.path / "run.json").is_file():
            read_versioned(self.path / "run.json")
            if has_results(self.path) and not any(self.path.glob("runs/*.json")):
                raise ValueError(
                    f"{self.path} holds results, but not the records in runs/ from which they are made, so a new run "
                    "would replace them; choose another folder"
                )
        elif not self.records() and (taken := [name for name in OUTPUTS if (self.path / name).exists()]):
            raise ValueError(f"{self.path} holds {taken[0]} but is not a run folder; choose another folder")
        self.path.resolve().mkdir(parents=True, exist_ok=True)  # It may be a link to a folder that is yet to be made.
        with _lock(self.path):
            yield self

    def records(self) -> list[Record]:
        return read_records(self.path / "runs")

    def protocol(self) -> int:
        """The number of the budgets and built-in settings that the folder was begun with, and keeps."""
        if (summary := self.path / "run.json").is_file():
            return int(read_versioned(summary).get("protocol", 1))
        return min((int(record.get("protocol", 1)) for record in self.records()), default=PROTOCOL)

    def admit(self, jobs: Sequence[Job]) -> list[Job]:
        """Return the jobs still to do, once sure that their results would not mix with different ones."""
        stored, wanted = self.records(), [job.identity() for job in jobs]
        finished = {file_stem(record) for record in stored}
        unfinished = [index for index, identity in enumerate(wanted) if file_stem(identity) not in finished]
        self._require_same_settings(stored, wanted)
        self._require_same_code(stored, wanted)
        self._require_same_versions(stored, [wanted[index] for index in unfinished])
        self._write_summary([*stored, *wanted])
        return [jobs[index] for index in unfinished]

    def save(self, record: Record, policy: SavedPolicy | None) -> None:
        """The record is written last, because it is what marks the run as finished."""
        record = {"format": FORMAT, "protocol": self.protocol(), **record}
        if policy is not None and "not_saved" in record:  # It is not the scored policy, but may hold its weights.
            record["faulty_model"] = self.keep_policy(record, policy._replace(suffix=f".faulty{policy.suffix}"))
        elif policy is not None:
            record["model"] = self.keep_policy(record, policy)
        self.write(f"runs/{file_stem(record)}.json", json.dumps(record).encode())

    def keep_policy(self, identity: Record, policy: SavedPolicy) -> str:
        """Write a run's policy, and return its path within the folder."""
        name = f"models/{file_stem(identity)}{policy.suffix}"
        self.write(name, policy.content)
        return name

    def write(self, name: str, content: bytes) -> None:
        advice = ". Finished runs are kept, and the same command resumes"
        if name in (RESULTS, *TABLES):
            replace_output(self.path / name, content, advice)
        else:
            replace_file(self.path / name, [content], advice)

    def _require_same_settings(self, stored: Sequence[Record], wanted: Sequence[Record]) -> None:
        """But for the budget, since runs with different budgets are ranked apart."""
        setups = {record["task"]: record["setup"] for record in stored}
        settings = {(record["task"], record["method"]): _without_budget(record) for record in stored}
        for job in wanted:
            task, method = job["task"], job["method"]
            for what, there, here in (
                (f"the task {task}", setups.get(task), job["setup"]),
                (f"{method} on {task}", settings.get((task, method)), _without_budget(job)),
            ):
                if there is not None and there != here:
                    raise ValueError(
                        f"{self.path} holds results for {what} with other settings ({_difference(there, here)}); "
                        "choose another folder"
                    )

    def _require_same_code(self, stored: Sequence[Record], wanted: Sequence[Record]) -> None:
        """A name stands for one learner throughout the folder, on a task that is new to it too."""
        runs = {(job["task"], job["method"]): job for job in wanted if job["method"] is not None}
        for (task, method), job in runs.items():
            namesakes = [record for record in stored if record["method"] == method]
            for record in [each for each in namesakes if each["task"] == task] or namesakes:
                if _are_different_learners(record, job):
                    raise ValueError(
                        f"{self.path} holds results for {method} on {record['task']} with other settings: its code, "
                        f"or code or values that it uses, are not the same. {_WAY_OUT}"
                    )

    def _require_same_versions(self, stored: Sequence[Record], unfinished: Sequence[Record]) -> None:
        """Finished runs of a built-in learner's other version stay as they are, but no new run may join them."""
        known = set(map(_version, stored))
        for method, reward, version in set(map(_version, unfinished)):
            if others := sorted({each[2] for each in known if each[:2] == (method, reward)} - {None, version}):
                raise ValueError(
                    f"{self.path} holds results of version {others[0]} of {method}, and this is version {version}, "
                    f"whose results differ. {_WAY_OUT}"
                )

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
        summary = {"format": FORMAT, "protocol": self.protocol(), "versions": versions(), "tasks": tasks}
        self.write("run.json", json.dumps(summary, indent=1).encode())


def _lock(folder: Path) -> contextlib.AbstractContextManager[Any]:
    if not _has_locks(folder):
        print(f"Note: the disk of {folder} has no file locks, so run one command at a time there.", file=sys.stderr)
        return contextlib.nullcontext()
    try:
        return filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another command is writing to {folder}") from None


def _has_locks(folder: Path) -> bool:
    """Some network disks have none. There filelock fails, or finds the lock held, or leaves it so after a kill."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _version(record: Record) -> tuple[Any, ...]:
    """A learner's version can depend on the kind of reward, and results under two kinds are never ranked together."""
    return record["method"], record["setup"]["reward"], record.get("learner_version")


def _without_budget(record: Record) -> Record | None:
    return record["settings"] and {name: value for name, value in record["settings"].items() if name != "steps"}


def _are_different_learners(record: Record, job: Record) -> bool:
    if record.get("sources") not in (None, job["sources"]):
        return True
    # One name may stand for one built-in learner on belief tasks, and for another on Memory tasks.
    both_built_in = not job["sources"] and "code" not in record["settings"]
    if both_built_in and record["setup"]["observation"] != job["setup"]["observation"]:
        return False
    return learner_key(record) != learner_key(job)


def _difference(stored: Any, asked: Any, where: str = "") -> str:
    """The first value in which two nested tables differ, in words."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        key = next((key for key in {**stored, **asked} if stored.get(key) != asked.get(key)), None)
        if key is not None:
            return _difference(stored.get(key), asked.get(key), key)
    return f"{where} is {_checks.brief(stored)} there and {_checks.brief(asked)} here"
