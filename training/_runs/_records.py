"""The files in a run folder's `runs/`: their names, and reading them, those of earlier releases too."""

import hashlib
import json
import math
import re
import warnings
from pathlib import Path

from anticq_gym._support import _checks
from anticq_gym._support._text import read_json
from anticq_gym.training._runs._outcome import Record

FORMAT = 1
_REQUIRED_KEYS = {"task", "setup", "method", "seed", "settings", "versions"}
_IDENTITY_KEYS = ("setup", "settings", "sources", "learner_version")
_WORD_LENGTH, _DIGEST_LENGTH = 40, 10
_FIRST_LEARNED_FILTER = "d633d062c5f252dd"
"""The fingerprint by which release 0.1.0 recorded version 1 of `learned_filter`."""


def file_stem(record: Record) -> str:
    """A name for each job, which no choice of names can steer out of the folder.

    The digest keeps similar names apart, and a learner's runs with different budgets. Earlier releases named files
    otherwise, so a stored job is known by its content.
    """
    key = [record["task"], record["method"], record["seed"], "ceiling" if record.get("ceiling") else None]
    words = [re.sub(r"[^A-Za-z0-9]+", "_", str(part))[:_WORD_LENGTH].strip("_") for part in key if part is not None]
    key.append(record["settings"] and record["settings"]["steps"])
    digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:_DIGEST_LENGTH]
    return "-".join([*filter(None, words), digest])


def learner_key(record: Record) -> str:
    """What makes a learner the one it is, on any task: a fingerprint of its code, its algorithm or its own name."""
    return str(record["settings"].get("code") or record["settings"].get("algorithm") or record["built_in"])


def read_versioned(path: Path) -> Record:
    """Read a record or `run.json`, unless a later release wrote it in a format that this one does not know."""
    try:
        data = read_json(path)
        version = int(data["format"])
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged ({_checks.brief(error)}); delete it to have it made again") from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, newer than {FORMAT}; upgrade anticq-gym to read it")
    return dict(data)


def read_records(folder: Path) -> list[Record]:
    """Each run once, however often its file was copied."""
    found: dict[str, tuple[Path, Record]] = {}
    not_finite: dict[str, Path] = {}
    # A copy has a longer name than its original, so originals come first.
    for path in filter(_is_record, sorted(folder.glob("*.json"), key=lambda path: (len(path.name), path.name))):
        record = read_versioned(path)
        if not record.keys() >= _REQUIRED_KEYS or ("results" if record["method"] is None else "result") not in record:
            raise ValueError(f"{path} is damaged (parts are missing); delete it to have it made again")
        if not _has_finite_costs(record):
            not_finite[file_stem(record)] = path
            continue
        record = _with_learner_version(record)
        first, original = found.setdefault(file_stem(record), (path, record))
        if any(original.get(key) != record.get(key) for key in _IDENTITY_KEYS):
            raise ValueError(f"{first} and {path} are two different runs under one name; move one of them away")
    for stem in sorted(not_finite.keys() - found.keys()):
        warnings.warn(f"{not_finite[stem]} has a cost that is not finite, so its run is unfinished", stacklevel=2)
    return [record for _, (_, record) in sorted(found.items())]


def _is_record(path: Path) -> bool:
    """Hidden files, such as macOS's `._` twins, are not ours. One with another name may be a renamed record."""
    if path.name.startswith((".", "~")) or not path.is_file():
        return False
    if re.search(f"[0-9a-f]{{{_DIGEST_LENGTH}}}", path.name):
        return True
    try:
        return read_json(path).keys() >= _REQUIRED_KEYS
    except (ValueError, AttributeError):
        return False


def _has_finite_costs(record: Record) -> bool:
    results = record["results"].values() if record["method"] is None else [record["result"]]
    return all(math.isfinite(result["cost"]) for result in results)


def _with_learner_version(record: Record) -> Record:
    """Release 0.1.0 recorded no versions of learners. Its built-in ones were all at version 1."""
    if record["method"] is None or "learner_version" in record:
        return record
    settings = dict(record["settings"])
    if settings.get("code") == _FIRST_LEARNED_FILTER:
        del settings["code"]
        return {**record, "settings": settings, "sources": None, "built_in": "learned_filter", "learner_version": 1}
    return {**record, "built_in": None, "learner_version": None if "code" in settings else 1}
