"""Checks on what users pass in and have installed, and warnings. Each error names the parameter and what is allowed."""

import dataclasses
import difflib
import importlib.util
import inspect
import math
import numbers
import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

MAX_MAGNITUDE = 1e12

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200
brief = _BRIEF.repr
"""A value as a message shows it, however large it is."""


def number(
    name: str, value: Any, low: float = -MAX_MAGNITUDE, high: float = MAX_MAGNITUDE, *, above: bool = False
) -> float:
    """Return `value` as a float in [low, high], or in (low, high] with `above`."""
    if type(value) in (float, int) and low < value <= high:
        return value + 0.0
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and low <= value <= high) or (above and value == low):
        opening = "(" if above else "["
        raise ValueError(f"{name} must be a number in {opening}{low:g}, {high:g}], got {reprlib.repr(value)}")
    return float(value) + 0.0  # Adding zero turns -0.0 into 0.0.


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {allowed}, got {reprlib.repr(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {reprlib.repr(value)}")
    return bool(value)


def array(name: str, value: Any, ndim: int, shape: str, fits: Callable[..., bool] | None = None) -> Floats:
    """Return `value` as a finite float array of `ndim` dimensions, whose lengths pass `fits`. `shape` says which do."""
    try:
        result = np.asarray(value)
    except ValueError:
        result = np.asarray(None)
    if result.dtype.kind not in "iuf" or result.ndim != ndim:
        raise ValueError(f"{name} must be {shape}, got {reprlib.repr(value)}")
    if fits and not fits(*result.shape):
        raise ValueError(f"{name} must be {shape}, got shape {result.shape}")
    if not (np.abs(result) <= MAX_MAGNITUDE).all():
        raise ValueError(
            f"{name} must hold finite numbers in [{-MAX_MAGNITUDE:g}, {MAX_MAGNITUDE:g}], got {reprlib.repr(value)}"
        )
    return result.astype(np.float64)


def state_matrix(name: str, value: Any, max_columns: int) -> Floats:
    """Return a matrix with one row for each hidden state."""
    shape = f"a matrix of numbers with 2 rows (before, after) and 1 to {max_columns} columns"
    return array(name, value, 2, shape, lambda rows, columns: rows == 2 and 1 <= columns <= max_columns)


def probability_rows(name: str, rows: Any) -> None:
    """Check the innermost rows of an array, or of nested lists."""
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    if isinstance(rows[0], list):
        for index, row in enumerate(rows):
            probability_rows(f"{name}[{index}]", row)
    elif min(rows) < 0:
        raise ValueError(f"{name} must hold probabilities in [0, 1], got {min(rows):g}")
    elif abs(sum(rows) - 1) > 1e-6:
        raise ValueError(f"each row of {name.partition('[')[0]} must sum to 1, but {name} sums to {sum(rows):.9g}")


def choice(kind: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`, and otherwise name the nearest one."""
    names = list(options)
    if isinstance(value, str) and value in names:
        return value
    by_lower = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(value)[:100].lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    raise ValueError(f"unknown {kind} {brief(value)}.{hint} Choose from: {', '.join(names)}")


def build(cls: Any, data: Mapping[str, Any], noun: str) -> Any:
    """Make a dataclass from a table that a user wrote. `noun` is what an error calls one of its keys."""
    fields = dataclasses.fields(cls)
    for key in data:
        choice(noun, key, [item.name for item in fields])
    for item in fields:
        if item.default is dataclasses.MISSING and item.name not in data:
            raise ValueError(f"the {noun} {item.name!r} is missing")
    return cls(**data)


def instance(name: str, cls: Any, given: Any, wanted: str, noun: str = "key") -> Any:
    """Accept an instance of a dataclass, or the table that a file has in its place. `wanted` describes them."""
    if not isinstance(given, cls | Mapping):
        raise ValueError(f"{name} must be {wanted}, got {brief(given)}")
    try:
        return given if isinstance(given, cls) else build(cls, given, noun)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def frozen(values: Any) -> Any:
    """Turn nested lists or an array into nested tuples of Python numbers."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return tuple([frozen(item) for item in values]) if isinstance(values, (list, tuple)) else values


_MODULES = {
    "train": ["torch", "stable_baselines3", "sb3_contrib", "jinja2", "loky"],
    "dask": ["distributed"],
    "jax": ["jax", "gymnax", "flax", "optax"],
}


def missing_from(extra: str) -> list[str]:
    return [name for name in _MODULES[extra] if importlib.util.find_spec(name) is None]


def require(extra: str) -> None:
    if missing := missing_from(extra):
        raise ImportError(
            f"this needs {', '.join(missing)}, from the extra anticq-gym[{extra}]. "
            f'In a clone of anticq-gym, run: pip install ".[{extra}]"'
        )


_PASSED_OVER = ("anticq_gym.", "contextlib", "functools")
"""Our modules, and those of Python's through which they call each other."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
