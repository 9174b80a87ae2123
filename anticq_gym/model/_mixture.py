"""Mixtures: each episode draws one of several kinds of problem, and nothing shows which."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import tomli_w

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym.model._family import SPLITS, Family, Pool
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import FORMAT, Problem

MAX_KINDS = 256
MAX_COPIES = 1000
"""An env draws evenly from its pool, so a kind gets its share by being listed there so often, of this many at most."""


class Mixture(Family):
    """A family with no context and one split. Give it to `solve`, `Detector` or `register`, or to an env as `problem`.

    Its Memory task hides the kind. Its belief task shows the true kind's belief, and then that kind, one-hot.

    Args:
        kinds: Up to 256 problems with the same two costs, kind of signal, bins and second actions, and no nudges.
        shares: Their chances, in proportion; equal by default. Unless they are fractions with a denominator of at most
            1,000, they are rounded to thousandths. The attribute has those that are used.
    """

    def __init__(self, kinds: Iterable[Problem], shares: Any = None) -> None:
        self.kinds = _checked_kinds(kinds)
        copies = _copies(shares, len(self.kinds))
        self.shares = tuple((copies / copies.sum()).tolist())
        self._kind_of = np.repeat(np.arange(len(copies)), copies)
        pool = Pool([self.kinds[kind] for kind in self._kind_of], np.zeros((copies.sum(), 0)))
        self._hold(dict.fromkeys(SPLITS, pool), {"kinds": self.kinds})

    def replace(self, **changes: Any) -> "Mixture":
        """Return a copy with `changes` made to every kind."""
        return Mixture([kind.replace(**changes) for kind in self.kinds], self.shares)

    def to_toml(self) -> str:
        """Return the text of a problem file, which `load_problem` reads."""
        return tomli_w.dumps({"format": FORMAT, **self._to_dict()})

    @functools.cached_property
    def _told(self) -> Family:
        """The family of its belief task."""
        pairs = [(self.kinds[kind], np.eye(1, len(self.kinds), kind)[0]) for kind in self._kind_of.tolist()]
        return Family(pairs, pairs)

    @functools.cached_property
    def _names(self) -> list[str]:
        """For each kind, its values of whatever differs between the kinds."""
        rows = [{**(data := kind._to_dict()).pop("agent"), **data} for kind in self.kinds]
        differing = {key for row in rows for key in row if any(other.get(key) != row[key] for other in rows)}
        return [", ".join(f"{key}={row[key]!s:.40}" for key in row if key in differing) for row in rows]

    def _describe(self) -> dict[str, Any]:
        return {"shares": self.shares, "kinds": [kind._to_dict() for kind in self.kinds]}


def widest(task: Problem | Mixture) -> Problem:
    """A problem that has the task's costs, and a place for each of its events."""
    return task if isinstance(task, Problem) else max(task.kinds, key=lambda kind: layout_of(kind).actions)


def _checked_kinds(given: Any) -> tuple[Problem, ...]:
    kinds = tuple(given) if isinstance(given, Iterable) else ()
    if not 1 <= len(kinds) <= MAX_KINDS or not all(isinstance(kind, Problem) for kind in kinds):
        raise ValueError(f"kinds must be a list of 1 to {MAX_KINDS} Problems, got {_checks.brief(given)}")
    for index, kind in enumerate(kinds):
        if (kind.delay_cost, kind.false_alarm_cost) != (kinds[0].delay_cost, kinds[0].false_alarm_cost):
            raise ValueError(f"kinds[{index}] has other costs than kinds[0], and all kinds must share their two costs")
        if kind.nudges:
            raise ValueError(f"a mixture takes no nudges, and kinds[{index}] has some")
        if layout_of(kind).kind is PublicGaussian:
            raise ValueError(
                f"kinds[{index}] has a public Gaussian signal, which an env shows on the scale of its own kind. In a "
                "mixture, give a signal_matrix, or use a ThresholdAgent with several switch points"
            )
    return kinds


def _copies(shares: Any, kinds: int) -> Integers:
    """The smallest whole numbers in the proportions of `shares`."""
    shape = f"{kinds} positive numbers, one for each kind"
    weights = np.ones(kinds) if shares is None else _checks.array("shares", shares, 1, shape)
    if len(weights) != kinds or not (weights > 0).all():
        raise ValueError(f"shares must be {shape}, got {_checks.brief(shares)}")
    weights = weights / weights.max()
    wanted = np.outer(np.arange(1, MAX_COPIES + 1), weights / weights.sum())
    if wanted[-1].min() < 1 - 1e-9:
        raise ValueError(f"each share must be at least 1 in {MAX_COPIES:,} of their sum")
    if (exact := np.abs(wanted - wanted.round()).max(axis=1) < 1e-9).any():
        return np.asarray(wanted[exact.argmax()].round(), np.int64)
    copies = np.floor(wanted[-1] + 1e-9).astype(np.int64)
    copies[np.argsort(copies - wanted[-1])[: MAX_COPIES - copies.sum()]] += 1  # The largest remainders round up.
    return copies
