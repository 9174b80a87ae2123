"""Names that say what was changed, such as Deadline(beta=0.1) and gru_q(memory_width=1)."""

import contextlib
import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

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
