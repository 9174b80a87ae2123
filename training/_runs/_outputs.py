"""A run folder's results and tables are made anew from its records. What that would lose is set aside first."""

import csv
import hashlib
import io
import sys
from pathlib import Path

from anticq_gym._support._files import replace_file

RESULTS, TABLES = "results.csv", ("table.md", "table.tex")
_DIGEST_LENGTH = 8


def has_results(folder: Path) -> bool:
    """Whether there is more in the folder's results than their header."""
    return (folder / RESULTS).is_file() and len((folder / RESULTS).read_bytes().strip().splitlines()) > 1


def replace_output(path: Path, content: bytes, advice: str) -> None:
    """Write the results or a table. A hidden file beside a table has its digest, by which edits to it are noticed."""
    digest_file = path.with_name(f".{path.name}.digest")
    old = path.read_bytes() if path.is_file() else b""
    if old and old != content:
        if path.name == RESULTS:
            would_lose = not _facts(old) <= _facts(content)
        else:
            would_lose = not digest_file.is_file() or digest_file.read_bytes() != _digest(old).encode()
        if would_lose:
            copy = path.with_stem(f"{path.stem}.earlier-{_digest(old)}")
            replace_file(copy, [old], advice)
            print(f"Note: {path} held more than the records in runs/ do, so it is kept as {copy}", file=sys.stderr)
    replace_file(path, [content], advice)
    if path.name in TABLES:
        replace_file(digest_file, [_digest(content).encode()], advice)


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
