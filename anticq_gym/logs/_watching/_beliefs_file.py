"""Write a log again as it streams in, with each row's belief beside it."""

import os
from pathlib import Path
from typing import IO

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.logs._log import Log
from anticq_gym.logs._watching._tracker import Part


class BeliefsFile:
    """The file is opened at the first row, so a log that is refused at once leaves an older file as it was.

    It is written in place and not swapped in at the end, so that it can be followed while a monitor runs.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        self._file: IO[str] | None = None

    def take(self, part: Part, alarms: Integers) -> None:
        log, steps = part.log, part.rows["step"]
        at_alarm = steps == np.maximum(alarms[part.episodes], 1)
        columns = {"row": log._rows, "step": steps, "belief": part.rows["belief"], "alarm": at_alarm.astype(np.int64)}
        for name, cells in log._others.items():
            while name in columns:
                name += " (in the log)"
            columns[name] = cells
        text = Log(log._roles, columns, log._rows)._text(header=self._file is None)
        try:
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("w", encoding="utf-8", errors="replace", newline="")
            self._file.writelines(text)
            self._file.flush()
        except OSError as error:
            raise OSError(error.errno, f"cannot write {self._path}: {error.strerror}") from error

    def close(self) -> None:
        if self._file:
            self._file.close()
