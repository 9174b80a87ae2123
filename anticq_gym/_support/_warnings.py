"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings

_PASSED_OVER = ("anticq_gym.", "contextlib", "functools")
"""Our modules, and those of Python's through which they call each other."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
