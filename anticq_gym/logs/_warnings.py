"""The warnings that the log tools give."""

import inspect
import warnings


class LogWarning(UserWarning):
    """Something about a log may make an alarm wrong: its rows are out of order, say, or it contradicts the model."""


class FitWarning(UserWarning):
    """A fit may not be trusted: the log cannot pin a parameter down, the search is unsure, or the model fits badly."""


def warn(text: str, category: type[Warning] = LogWarning) -> None:
    """Warn in the name of the line that called into this package, however deep in it we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("anticq_gym."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
