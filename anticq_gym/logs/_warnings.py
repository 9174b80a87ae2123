"""The warnings that the log tools give."""

from anticq_gym._support import _warnings


class LogWarning(UserWarning):
    """Something about a log may make an alarm wrong: its rows are out of order, say, or it contradicts the model."""


def warn(text: str, category: type[Warning] = LogWarning) -> None:
    _warnings.warn(text, category)
