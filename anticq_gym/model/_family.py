"""Families of problems: each episode draws one, and shows its context."""

import functools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._packing import Layout, Packed, layout_of, pack
from anticq_gym.model._problem import Problem, from_dict

MAX_PROBLEMS = 100_000
MAX_CONTEXT = 256
SPLITS = ["train", "test"]


class Pool:
    """The problems that one env draws from, and their contexts as rows."""

    def __init__(self, problems: Sequence[Problem], contexts: Any) -> None:
        self.problems, self.contexts = tuple(problems), np.ascontiguousarray(contexts, np.float32)

    @functools.cached_property
    def packed(self) -> Packed:
        return pack(self.problems)


class Family:
    """Problems to train on, and unseen ones to be scored on. Give it to `register`, or to an env as `problem`.

    Args:
        train: Pairs of a `Problem` and its context, a list of numbers that follows each observation.
        test: The same. All problems must have one kind of signal, and the same bins, second actions and number
            of nudges. Different problems must have different contexts.
    """

    def __init__(self, train: Iterable[tuple[Problem, Any]], test: Iterable[tuple[Problem, Any]]) -> None:
        self._hold({"train": _pool("train", train), "test": _pool("test", test)})
        _check_contexts(self._pools)

    def _hold(self, pools: dict[str, Pool], named: Mapping[str, Sequence[Problem]] | None = None) -> None:
        """`named` has the problems as errors list them, if that is not by split."""
        self._pools, named = pools, named or {split: pool.problems for split, pool in pools.items()}
        if len({pool.contexts.shape[1] for pool in self._pools.values()}) > 1:
            raise ValueError("the contexts of train and test must have the same length")
        layouts = {layout_of(each): f"{name}[{index}]" for name in named for index, each in enumerate(named[name])}
        if len(kinds := {layout._replace(actions=0): name for layout, name in layouts.items()}) > 1:
            one, two, *_ = kinds.values()
            raise ValueError(
                f"the problems {one} and {two} cannot share an env: they differ in their kind of signal, "
                "their physical state, their second actions or their number of nudges"
            )
        self._layout: Layout = max(layouts, key=lambda layout: layout.actions)
        contexts = np.concatenate([pool.contexts for pool in self._pools.values()])
        self._bounds = np.minimum(contexts.min(axis=0), -1), np.maximum(contexts.max(axis=0), 1)
        self._least_rate = min(problem.change_rate for pool in self._pools.values() for problem in pool.problems)

    @property
    def train(self) -> list[tuple[Problem, Floats]]:
        """The pairs to train on."""
        return self._pairs("train")

    @property
    def test(self) -> list[tuple[Problem, Floats]]:
        """The pairs to be scored on."""
        return self._pairs("test")

    def replace(self, **changes: Any) -> "Family":
        """Return a copy with `changes` made to every problem."""
        return Family(
            *([(problem.replace(**changes), context) for problem, context in self._pairs(split)] for split in SPLITS)
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Family) and self._json == other._json)

    def __hash__(self) -> int:
        return hash(self._json)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Family":
        return self

    @property
    def _anticipates(self) -> bool:
        """Of the problems that are scored."""
        return any(problem._anticipates for problem in self._pool("test", None).problems)

    def _pairs(self, split: str) -> list[tuple[Problem, Floats]]:
        pool = self._pool(split, None)
        return list(zip(pool.problems, pool.contexts.astype(float), strict=True))

    def _pool(self, split: str, count: int | None) -> Pool:
        """A split, or its first `count` problems."""
        pool = self._pools[split]
        if count is None or _checks.integer("num_problems", count, 1, len(pool.problems)) == len(pool.problems):
            return pool
        return Pool(pool.problems[:count], pool.contexts[:count])

    @functools.cached_property
    def _json(self) -> str:
        return json.dumps(self._describe())

    def _describe(self) -> dict[str, Any]:
        splits = {
            split: [
                {"problem": problem._to_dict(), "context": context.tolist()} for problem, context in self._pairs(split)
            ]
            for split in SPLITS
        }
        return {"family": splits}

    def _to_dict(self) -> dict[str, Any]:
        return dict(json.loads(self._json))


def family_from_dict(splits: Mapping[str, Any]) -> Family:
    """Read a family that was stored. Its contexts are not checked again, so that every run folder opens."""
    family = Family.__new__(Family)
    try:
        pairs = {split: [(from_dict(each["problem"]), each["context"]) for each in splits[split]] for split in SPLITS}
        family._hold({split: _pool(split, own) for split, own in pairs.items()})
    except (KeyError, TypeError) as error:
        raise ValueError(f"a family needs train and test, each a list of problem and context: {error!r}") from None
    return family


def _check_contexts(pools: Mapping[str, Pool]) -> None:
    """Regret is measured from each problem's own optimum, which a policy can reach only if it is told the problem."""
    if not pools["train"].contexts.size:
        raise ValueError("the contexts are empty. Give each problem a number that tells it apart, or use a Mixture")
    owners: dict[tuple[float, ...], tuple[str, Problem]] = {}
    for split, pool in pools.items():
        for index, (problem, context) in enumerate(zip(pool.problems, pool.contexts.tolist(), strict=True)):
            name, owner = owners.setdefault(tuple(context), (f"{split}[{index}]", problem))
            if owner is not problem and owner != problem:
                raise ValueError(
                    f"{name} and {split}[{index}] are different problems with one context, as float32 shows it. No "
                    "policy could tell them apart and reach both optima: give each its own context, or use a Mixture"
                )


def _pool(split: str, given: Any) -> Pool:
    pairs = list(given) if isinstance(given, Iterable) else []
    if not 1 <= len(pairs) <= MAX_PROBLEMS:
        raise ValueError(f"{split} must be a list of 1 to {MAX_PROBLEMS:,} pairs of a Problem and its context")
    for index, pair in enumerate(pairs):
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], Problem)):
            raise ValueError(f"{split}[{index}] must be a pair of a Problem and its context, got {_checks.brief(pair)}")
    shape = f"lists of up to {MAX_CONTEXT} numbers, all of one length"
    problems, contexts = zip(*pairs, strict=True)
    rows = _checks.array(f"the contexts of {split}", contexts, 2, shape, lambda _, length: length <= MAX_CONTEXT)
    return Pool(problems, rows)
