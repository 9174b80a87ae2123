"""Text that users type or save, read within limits that keep a mistake quick to refuse, and text that they see."""

import contextlib
import hashlib
import io
import json
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

MAX_BYTES = 64 * 2**20
MAX_NESTING = 16
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_STRUCTURE = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|' r"'{3}.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*", re.DOTALL
)
"""Strings and comments, whose brackets and dots are only text."""


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    with Path(path).open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    _check_length(len(raw))
    return raw


def _check_length(length: int) -> None:
    if length > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 2**20} MB")


def encoding_of(start: bytes) -> str:
    """Unicode if a file's `start` can be read so, and else Windows-1252, in which Excel and Notepad have long saved."""
    from charset_normalizer import from_bytes  # Plain ASCII never pays for the import.

    whole = start.rstrip(bytes(range(128, 256)))  # It may end within a character, or within a pair of UTF-16's bytes.
    matches = from_bytes(whole + b" " * (len(whole) % 2), cp_isolation=_ENCODINGS, threshold=math.inf)
    return max(matches, key=lambda match: match.multi_byte_usage).encoding if matches else "utf-8"


def decode(raw: bytes) -> str:
    try:
        text = io.TextIOWrapper(io.BytesIO(raw), "ascii" if raw.isascii() else encoding_of(raw)).read()
    except UnicodeError as error:
        raise ValueError(f"{error}; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("it holds a null character, as text in another encoding does; save the file as UTF-8")
    return text


def check_toml_size(text: str) -> None:
    """Python's parser recurses on brackets, and takes quadratic time and memory on the parts of a key."""
    _check_length(len(text))
    bare, depth = _STRUCTURE.sub("", text), 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        if (depth := depth + (1 if bracket[0] in "[{" else -1)) > MAX_NESTING:
            raise ValueError(f"brackets are nested deeper than the limit of {MAX_NESTING}")
    if re.search(rf"(?:\.[^.,=\n]*+){{{MAX_NESTING}}}", bare):
        raise ValueError(f"a dotted key has more parts than the limit of {MAX_NESTING}")


def read_toml(text: str) -> dict[str, Any]:
    check_toml_size(text)
    try:
        return tomllib.loads(text.removeprefix("\ufeff"))
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(where[1]) - 1][:100]!r}" if where else ""
        raise ValueError(f"not valid TOML. {str(error)[:200]}{line}") from None


def check_nesting(what: str, value: Any) -> None:
    """Lists and tables that users build in Python have the same limit as those they type."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = {id(item): item for item in level if isinstance(item, Mapping | list | tuple)}.values()
        level = [part for item in containers for part in (item.values() if isinstance(item, Mapping) else item)]
    if level:
        raise ValueError(f"{what} are nested deeper than the limit of {MAX_NESTING}")


def read_json(path: str | os.PathLike[str]) -> Any:
    """For files that we wrote, which hold what users typed a few levels down."""
    try:
        return json.loads(read_bytes(path))
    except RecursionError:
        raise ValueError(f"it is nested far deeper than the limit of {MAX_NESTING}") from None


def inert(value: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return value


def printable(text: str) -> str:
    """A user's text, with its control characters spelled out so that they cannot act on a terminal.

    Spaces of every width stay as they are.
    """
    if text.isprintable():
        return text
    return "".join(
        each if each.isprintable() or unicodedata.category(each) == "Zs" else repr(each)[1:-1] for each in text
    )


LONGEST_SHOWN_VALUE, DIGEST_LENGTH = 40, 6
"""A value that is longer than the first of these gives way to a digest."""


def to_json(value: Any) -> str:
    """NumPy's numbers and arrays count as plain ones. Anything else that JSON cannot hold raises a `TypeError`."""

    def plain(thing: Any) -> Any:
        if not isinstance(thing, np.ndarray | np.generic):
            raise TypeError(f"got a {type(thing).__name__}")
        return thing.tolist()

    return json.dumps(value, default=plain, sort_keys=True, separators=(",", ":"))


def labelled(name: str, changes: Mapping[str, Any], result: Any = None) -> str:
    """`name` with `changes` in its brackets. Equal values read the same, however they were written.

    A value that cannot be shown gives way to a digest of itself, or of the `result` of the changes if that is given.
    """
    if not changes:
        return name
    listed = ", ".join(f"{key}={_as_text(changes[key], result)}" for key in sorted(changes))
    return f"{name[:-1]}, {listed})" if name.endswith(")") else f"{name}({listed})"


def _as_text(value: Any, result: Any) -> str:
    with contextlib.suppress(TypeError):
        text = value if isinstance(value, str) else re.sub(r"\.0\b", "", to_json(value))
        if len(text) <= LONGEST_SHOWN_VALUE:
            return text
    return "#" + hashlib.sha256(to_json(result or value).encode()).hexdigest()[:DIGEST_LENGTH]
