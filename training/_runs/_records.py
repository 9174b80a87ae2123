"""The files in a run folder's `runs/`: their names, and reading them, those of earlier releases too."""

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any

from anticq_gym._stored._run_folders import upgraded
from anticq_gym._support import _checks
from anticq_gym._support._checks import warn
from anticq_gym._support._text import read_json
from anticq_gym.training._learners import BUILT_IN

Record = dict[str, Any]
"""Plain data, as a run folder stores it."""
FORMAT = 2
_REQUIRED_KEYS = {"task", "setup", "method", "seed", "settings", "versions"}
_IDENTITY_KEYS = ("format", "setup", "settings", "learner_version")
_WAY_OUT = "move it away, and what is missing is made again"
_WORD_LENGTH, _DIGEST_LENGTH = 40, 10


def file_stem(record: Record) -> str:
    """A name for each job, which no choice of names can steer out of the folder.

    The digest keeps apart similar names, a learner's runs with different budgets, and the files of other formats. A
    stored job is known by its content, whatever its file is called.
    """
    key = [record["task"], record["method"], record["seed"], "ceiling" if record.get("ceiling") else None]
    words = [re.sub(r"[^A-Za-z0-9]+", "_", str(part))[:_WORD_LENGTH].strip("_") for part in key if part is not None]
    key += [record["settings"] and record["settings"]["steps"], FORMAT]
    digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:_DIGEST_LENGTH]
    return "-".join([*filter(None, words), digest])


def read_versioned(path: Path) -> Record:
    """Read a record or `run.json`, unless a later release wrote it in a format that this one does not know."""
    try:
        data = read_json(path)
        version = int(data["format"])
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged, or not ours ({_checks.brief(error)}); {_WAY_OUT}") from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, newer than {FORMAT}; upgrade anticq-gym to read it")
    return dict(data)


def read_records(folder: Path) -> list[Record]:
    """Each run once, however often its file was copied."""
    found: dict[str, tuple[Path, Record]] = {}
    # Hidden files, such as macOS's `._` twins, are not ours. A copy has a longer name, so originals come first.
    for path in sorted(folder.glob("[!.~]*.json"), key=lambda path: (len(path.name), path.name)):
        record = read_versioned(path)
        if not record.keys() >= _REQUIRED_KEYS or ("results" if record["method"] is None else "result") not in record:
            raise ValueError(f"{path} is damaged (parts are missing); {_WAY_OUT}")
        if record["format"] < FORMAT:
            record = upgraded(record, _usual_settings)
        results = record["results"].values() if record["method"] is None else [record["result"]]
        if not all(math.isfinite(result["cost"]) for result in results):
            warn(f"{path} has a cost that is not finite, so it counts as unfinished", UserWarning)
            continue
        first, original = found.setdefault(file_stem(record), (path, record))
        if any(original.get(key) != record.get(key) for key in _IDENTITY_KEYS):
            raise ValueError(f"{first} and {path} are two different runs under one name; move one of them away")
    return [record for _, (_, record) in sorted(found.items())]


def _usual_settings(built_in: str, memory: bool) -> Record | None:
    return BUILT_IN[built_in].settings_for(memory) if built_in in BUILT_IN else None
