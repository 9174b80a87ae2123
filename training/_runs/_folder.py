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

from anticq_gym.training._runs._jobs import Job, Record, versions

FORMAT = 1
OUTPUTS = ["results.csv", "report.html", "runs", "models"]


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash or a full disk, `path` holds its old content or all of the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(exist_ok=True)
        partial.unlink(missing_ok=True)
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        advice = "Finished runs are kept, and the same command resumes"
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}. {advice}") from error


def _stem(record: Record) -> str:
    """A file name that no choice of names can steer; the digest keeps similar names apart."""
    key = [record["task"], record["method"], record["seed"]]
    words = [re.sub(r"[^A-Za-z0-9]+", "_", str(part))[:40].strip("_") for part in key if part is not None]
    return "-".join([*filter(None, words), hashlib.sha256(json.dumps(key).encode()).hexdigest()[:10]])


def _read(path: Path) -> Record:
    try:
        data = json.loads(path.read_bytes())
        version = int(data["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); delete it to have it made again") from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, newer than {FORMAT}; upgrade anticq-gym to read it")
    return dict(data)


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator["RunFolder"]:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        if (self.path / "run.json").exists():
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
        return [_read(path) for path in sorted(self.path.glob("runs/*.json"))]

    def admit(self, jobs: Sequence[Job]) -> list[Job]:
        """Return the jobs still to do, once sure that their results would not mix with different ones."""
        records, wanted = self.records(), [job.identity() for job in jobs]
        setups = {record["task"]: record["setup"] for record in records}
        settings = {(record["task"], record["method"]): record["settings"] for record in records}
        for job in wanted:
            task, method = job["task"], job["method"]
            self._require_same(f"the task {task}", setups.get(task), job["setup"])
            self._require_same(f"{method} on {task}", settings.get((task, method)), job["settings"])
        self._write_summary([*records, *wanted])
        finished = {_stem(record) for record in records}
        return [job for job, identity in zip(jobs, wanted, strict=True) if _stem(identity) not in finished]

    def save(self, record: Record, model: bytes | None) -> None:
        """The record is written last, because it is what marks the run as finished."""
        record = {"format": FORMAT, **record}
        if model is not None:
            record["model"] = f"models/{_stem(record)}.zip"
            write_atomically(self.path / record["model"], model)
        write_atomically(self.path / "runs" / f"{_stem(record)}.json", json.dumps(record).encode())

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
                entry = learners.setdefault(job["method"], {"settings": job["settings"], "seeds": []})
                entry["seeds"] = sorted({*entry["seeds"], job["seed"]})
        summary = {"format": FORMAT, "versions": versions(), "tasks": tasks}
        write_atomically(self.path / "run.json", json.dumps(summary, indent=1).encode())


def _difference(stored: Any, asked: Any, where: str = "") -> str:
    if isinstance(stored, dict) and isinstance(asked, dict):
        key = next((key for key in {**stored, **asked} if stored.get(key) != asked.get(key)), None)
        if key is not None:
            return _difference(stored.get(key), asked.get(key), key)
    return f"{where} is {stored!r} there and {asked!r} here"
