"""Count the steps of every env that a learner makes, in its own process and in those that it starts."""

import contextlib
import mmap
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_VARIABLE = "ANTICQ_STEP_METER"
_counters: dict[tuple[str, int], Any] = {}


class Meter:
    """A folder with one counter for each process, so that no two write to the same one, and with notes."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    @classmethod
    def running(cls) -> "Meter | None":
        return cls(folder) if (folder := os.environ.get(_VARIABLE)) else None

    @classmethod
    @contextlib.contextmanager
    def start(cls) -> Iterator["Meter"]:
        with tempfile.TemporaryDirectory(prefix="anticq-", ignore_cleanup_errors=True) as folder, cls.only(cls(folder)):
            try:
                yield cls(folder)
            finally:
                _counters.clear()

    @staticmethod
    @contextlib.contextmanager
    def only(meter: "Meter | None") -> Iterator[None]:
        """Meanwhile new envs report to `meter`, or to none."""
        before, os.environ[_VARIABLE] = os.environ.get(_VARIABLE, ""), meter.folder if meter else ""
        try:
            yield
        finally:
            os.environ[_VARIABLE] = before

    @classmethod
    def note_jax_env(cls) -> None:
        """Compiled steps cannot be counted, so the running meter only learns that there may be some."""
        if meter := cls.running():
            meter.note("jax")

    def note(self, fact: str, number: int = 1) -> None:
        with contextlib.suppress(FileNotFoundError), Path(self.folder, f"{fact}.note").open("a") as file:
            file.write(f"{number}\n")

    def noted(self, fact: str) -> int | None:
        """The sum of the numbers that were noted for it, if any were."""
        file = Path(self.folder, f"{fact}.note")
        return sum(map(int, file.read_text().split())) if file.exists() else None

    def total(self) -> int:
        return sum(int.from_bytes(file.read_bytes(), sys.byteorder) for file in Path(self.folder).glob("*.count"))

    def counting(self, step: Callable[..., Any], episodes: Any, restarts: bool) -> Callable[..., Any]:
        """With `restarts`, an env whose episode has ended only resets, which is no step."""

        def counted(*arguments: Any) -> Any:
            self._counter()[0] += len(episodes) - (int(episodes["ended"].sum()) if restarts else 0)
            return step(*arguments)

        return counted

    def _counter(self) -> Any:
        if (key := (self.folder, os.getpid())) not in _counters:
            try:
                with tempfile.NamedTemporaryFile(suffix=".count", dir=self.folder, delete=False) as file:
                    file.truncate(8)
                    _counters[key] = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")
            except FileNotFoundError:  # The run is over.
                _counters[key] = [0]
        return _counters[key]
