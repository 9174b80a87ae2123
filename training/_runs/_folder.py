"""A run folder. docs/benchmark.md describes its format."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from anticq_gym._support import _checks
from anticq_gym._support._files import replace_file
from anticq_gym._support._text import read_json
from anticq_gym.training._learners._settings import PROTOCOL
from anticq_gym.training._policies._store import SavedPolicy
from anticq_gym.training._runs._jobs import Job, versions
from anticq_gym.training._runs._outcome import Record

FORMAT = 1
OUTPUTS = ["results.csv", "report.html", "runs", "models"]

_KEYS = {"task", "setup", "method", "seed", "settings", "versions"}
_FIRST_LEARNED_FILTER = "d633d062c5f252dd"
"""The fingerprint by which release 0.1.0 recorded version 1 of `learned_filter`."""


def write_atomically(path: Path, content: bytes) -> None:
    replace_file(path, [content], ". Finished runs are kept, and the same command resumes")


def _stem(record: Record) -> str:
    """A file name that no choice of names can steer; the digest keeps similar names apart."""
    key = [record["task"], record["method"], record["seed"]]
    words = [re.sub(r"[^A-Za-z0-9]+", "_", str(part))[:40].strip("_") for part in key if part is not None]
    return "-".join([*filter(None, words), hashlib.sha256(json.dumps(key).encode()).hexdigest()[:10]])


def _read(path: Path) -> Record:
    try:
        data = read_json(path)
        version = int(data["format"])
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged ({_checks.brief(error)}); delete it to have it made again") from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, newer than {FORMAT}; upgrade anticq-gym to read it")
    return dict(data)


def _is_record(path: Path) -> bool:
    """For a file that has none of our names: a renamed record, or a stranger to be left alone."""
    try:
        return read_json(path).keys() >= _KEYS
    except (ValueError, AttributeError):
        return False


def _with_version(record: Record) -> Record:
    """Release 0.1.0 recorded no versions of learners. Its built-in ones were all at version 1."""
    if record["method"] is None or "learner_version" in record:
        return record
    settings = dict(record["settings"])
    if settings.get("code") == _FIRST_LEARNED_FILTER:
        del settings["code"]
        return {**record, "settings": settings, "sources": None, "built_in": "learned_filter", "learner_version": 1}
    return {**record, "built_in": None, "learner_version": None if "code" in settings else 1}


def learner_key(record: Record) -> Any:
    """What makes a learner the one it is, on any task."""
    return record["settings"].get("code") or record["settings"].get("algorithm") or record["built_in"]


def _require_same_versions(path: Path, records: Sequence[Record], unfinished: Sequence[Record]) -> None:
    """Finished runs of another version stay as they are, but no new run may join them."""
    stored = {(record["method"], record.get("learner_version")) for record in records}
    for method, version in {(job["method"], job.get("learner_version")) for job in unfinished}:
        if others := sorted(other for name, other in stored if name == method and other not in (None, version)):
            raise ValueError(
                f"{path} holds results of version {others[0]} of {method}, and this is version {version}, whose "
                "results differ. Give it another name, or choose another folder"
            )


def _require_one_learner_per_name(path: Path, records: Sequence[Record], wanted: Sequence[Record]) -> None:
    for job in {(job["task"], job["method"]): job for job in wanted if job["method"] is not None}.values():
        namesakes = [record for record in records if record["method"] == job["method"]]
        for record in [each for each in namesakes if each["task"] == job["task"]] or namesakes:
            edited = record.get("sources") not in (None, job["sources"])
            comparable = (
                job["sources"]
                or "code" in record["settings"]
                or record["setup"]["observation"] == job["setup"]["observation"]
            )
            if edited or (comparable and learner_key(record) != learner_key(job)):
                raise ValueError(
                    f"{path} holds results for {job['method']} on {record['task']} with other settings: its code, or "
                    "code or values that it uses, are not the same. Give it another name, or choose another folder"
                )


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator["RunFolder"]:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        if (self.path / "run.json").is_file():
            _read(self.path / "run.json")
        elif not self.records() and (taken := [name for name in OUTPUTS if (self.path / name).exists()]):
            raise ValueError(f"{self.path} holds {taken[0]} but is not a run folder; choose another folder")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.path / ".lock").acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"another command is writing to {self.path}") from None
        with held:
            yield self

    def records(self) -> list[Record]:
        """Each run once, however often it was copied. Hidden files, such as macOS's `._` twins, are not ours."""
        found: dict[str, tuple[Path, Record]] = {}
        for path in sorted(self.path.glob("runs/*.json"), key=lambda path: (len(path.name), path.name)):
            if (
                path.name.startswith((".", "~"))
                or not path.is_file()
                or (not re.search(r"[0-9a-f]{10}", path.name) and not _is_record(path))
            ):
                continue
            record = _read(path)
            if not record.keys() >= _KEYS or ("results" if record["method"] is None else "result") not in record:
                raise ValueError(f"{path} is damaged (parts are missing); delete it to have it made again")
            record = _with_version(record)
            first, original = found.setdefault(_stem(record), (path, record))
            if any(original.get(key) != record.get(key) for key in ("setup", "settings", "sources", "learner_version")):
                raise ValueError(f"{first} and {path} are two different runs under one name; move one of them away")
        return [record for _, (_, record) in sorted(found.items())]

    def protocol(self) -> int:
        """A folder keeps the budgets and the reference settings that it was begun with."""
        if (summary := self.path / "run.json").is_file():
            return int(_read(summary).get("protocol", 1))
        return min((int(record.get("protocol", 1)) for record in self.records()), default=PROTOCOL)

    def admit(self, jobs: Sequence[Job]) -> list[Job]:
        """Return the jobs still to do, once sure that their results would not mix with different ones."""
        records, wanted = self.records(), [job.identity() for job in jobs]
        setups = {record["task"]: record["setup"] for record in records}
        settings = {(record["task"], record["method"]): record["settings"] for record in records}
        for job in wanted:
            task, method = job["task"], job["method"]
            self._require_same(f"the task {task}", setups.get(task), job["setup"])
            self._require_same(f"{method} on {task}", settings.get((task, method)), job["settings"])
        _require_one_learner_per_name(self.path, records, wanted)
        finished = {_stem(record) for record in records}
        _require_same_versions(self.path, records, [job for job in wanted if _stem(job) not in finished])
        self._write_summary([*records, *wanted])
        return [job for job, identity in zip(jobs, wanted, strict=True) if _stem(identity) not in finished]

    def save(self, record: Record, policy: SavedPolicy | None) -> None:
        """The record is written last, because it is what marks the run as finished."""
        record = {"format": FORMAT, "protocol": self.protocol(), **record}
        if policy is not None:
            record["model"] = self.keep_policy(record, policy)
        write_atomically(self.path / "runs" / f"{_stem(record)}.json", json.dumps(record).encode())

    def keep_policy(self, identity: Record, policy: SavedPolicy) -> str:
        """Write a run's policy, and return its path within the folder."""
        name = f"models/{_stem(identity)}{policy.suffix}"
        write_atomically(self.path / name, policy.content)
        return name

    def _require_same(self, what: str, stored: Record | None, asked: Record | None) -> None:
        if stored is not None and stored != asked:
            raise ValueError(
                f"{self.path} holds results for {what} with other settings ({_difference(stored, asked)}); "
                "choose another folder"
            )

    def _write_summary(self, identities: Sequence[Record]) -> None:
        tasks: Record = {}
        for job in identities:
            learners = tasks.setdefault(job["task"], {**job["setup"], "learners": {}})["learners"]
            if job["method"] is not None:
                entry = learners.setdefault(
                    job["method"], {"version": job["learner_version"], "settings": job["settings"], "seeds": []}
                )
                entry["seeds"] = sorted({*entry["seeds"], job["seed"]})
        summary = {"format": FORMAT, "protocol": self.protocol(), "versions": versions(), "tasks": tasks}
        write_atomically(self.path / "run.json", json.dumps(summary, indent=1).encode())


def _difference(stored: Any, asked: Any, where: str = "") -> str:
    if isinstance(stored, dict) and isinstance(asked, dict):
        key = next((key for key in {**stored, **asked} if stored.get(key) != asked.get(key)), None)
        if key is not None:
            return _difference(stored.get(key), asked.get(key), key)
    return f"{where} is {_checks.brief(stored)} there and {_checks.brief(asked)} here"
