"""Policies that know their problem: they tell a family's problems apart, and follow the belief from the events."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import make_scratch
from anticq_gym.model._family import SPLITS, Family
from anticq_gym.model._follow import EVENT, TRACK, follow_lanes, require_known_start
from anticq_gym.model._packing import Packed, pack
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._read_env import read_env
from anticq_gym.solvers._solve import optimum, rough_optimum, vouched


class ByContext:
    """Makes a policy for each problem of a family when its context first shows, and plays it on belief observations."""

    def __init__(self, family: Family, make: Callable[[Problem], Any]) -> None:
        self._family, self._make, self._size = family, make, len(family._bounds[0])
        self._unread, self._known, self._places = list(SPLITS), {}, {}  # type: ignore[var-annotated]
        self.problems: list[Problem] = []
        self.made: list[Any] = []

    def places(self, observations: Any) -> Integers:
        """For each observation, where its problem is in `problems` and its policy in `made`."""
        contexts = np.ascontiguousarray(np.atleast_2d(observations)[:, -self._size :], np.float32) + np.float32(0)
        keys = contexts.view(f"V{4 * self._size}").ravel()
        if len(keys) and (contexts == contexts[0]).all():
            return np.full(len(keys), self._place(keys[0].tobytes()))
        return np.array([self._place(key) for key in keys.tolist()], np.int64)

    def _place(self, key: bytes) -> int:
        if key not in self._places:
            while key not in self._known and self._unread:
                pool = self._family._pool(self._unread.pop(), None)
                for problem, context in zip(pool.problems, pool.contexts + np.float32(0), strict=True):
                    if self._known.setdefault(context.tobytes(), problem) != problem:
                        raise ValueError(
                            "two problems of the family have one context, so no policy can tell them apart"
                        )
            if key not in self._known:
                raise ValueError("this observation's context is that of no problem in the family's default splits")
            self._places[key] = len(self.made)
            self.problems.append(self._known[key])
            self.made.append(self._make(self._known[key]))
        return int(self._places[key])

    def __call__(self, observations: Any) -> Integers:
        rows, places = np.atleast_2d(observations), self.places(observations)
        actions, order = np.zeros(len(rows), np.int64), np.argsort(places, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
            actions[own] = self.made[places[own[0]]](rows[own, : -self._size])
        return actions.reshape(np.shape(observations)[:-1])


def edges_of(sets: Sequence[Sequence[Intervals]]) -> Floats:
    """By problem and bin: a belief is in the stopping set if it has reached an odd number of these."""
    edges = np.full((len(sets), len(sets[0]), 2 * max(len(own) for each in sets for own in each)), np.inf)
    for problem, bins in enumerate(sets):
        for bin, intervals in enumerate(bins):
            flat = [edge for low, high in intervals for edge in (low, np.nextafter(high, 2))]
            edges[problem, bin, : len(flat)] = flat
    return edges


def stops_at(edges: Floats, beliefs: Floats) -> Integers:
    """1 for each belief that is in the stopping set of its row of `edges_of`."""
    return (edges <= beliefs[:, None]).sum(axis=1) % 2


class MemoryPolicy:
    """Follows the belief from Memory observations, and stops on given sets. Its state is the lanes."""

    def __init__(self, task: Problem | Family, sets_of: Callable[[Problem], Sequence[Intervals]]) -> None:
        self._setup = Setup(task, "memory", split="test" if isinstance(task, Family) else None)
        require_known_start(self._setup.pool.problems[0])
        self._family = ByContext(task, sets_of) if isinstance(task, Family) else None
        self._edges = np.zeros(0) if self._family else edges_of([sets_of(self._setup.problem)])
        self._packed: Packed = self._setup.packed

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        rows, actions = np.atleast_2d(np.asarray(observation, np.float32)), self._setup.layout.actions
        shown = rows[:, :actions]
        if rows.shape[1:] != self._setup.bounds[0].shape or ((shown != 0) & (shown != 1)).any():
            raise ValueError(
                f"this policy reads the {len(self._setup.bounds[0])} numbers of its problem's Memory observation, and "
                "these are something else. On a belief task, use solve(problem).policy"
            )
        starts: Any = ~shown.any(axis=1)  # Only a reset shows no action.
        if state is None and not starts.all():
            raise ValueError("this policy must see an episode from its reset, and get back the state that it returns")
        lanes = np.zeros(len(rows), TRACK) if state is None else state.view(np.uint8).copy().view(TRACK)
        if self._family and starts.any():
            lanes["problem"][starts] = self._family.places(rows[starts])
            if len(self._edges) < len(self._family.made):
                self._packed, self._edges = pack(self._family.problems), edges_of(self._family.made)
        # Rounding the physical state to float32 can make an event impossible, about once in 1e7 steps. It is skipped.
        scratch, events = make_scratch(self._packed, actions, 1), self._events(rows, lanes["problem"])
        follow_lanes(self._packed, lanes, scratch, events, starts, np.empty(len(rows)))
        stops = stops_at(self._edges[lanes["problem"], lanes["bin"]], lanes["belief"])
        return stops.reshape(np.shape(observation)[:-1]), lanes

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The packed arrays are made again, since their records differ between versions."""
        vars(self).update(state)
        self._packed = pack(self._family.problems) if self._family and self._family.made else self._setup.packed

    def _events(self, rows: Any, problems: Any) -> Any:
        layout, options, events = self._setup.layout, self._setup.options, np.zeros(len(rows), EVENT)
        events["first_action"] = rows[:, : layout.actions].argmax(axis=1)
        if options.second_column:
            events["second_action"] = rows[:, options.second_column :][:, : layout.second_actions].argmax(axis=1)
        if options.reading_column:
            events["reading"] = rows[:, options.reading_column] * self._packed.problems["reading_scale"][problems]
        if options.bin_column:
            events["bin"] = rows[:, options.bin_column :][:, : layout.bins].argmax(axis=1)
        return events


def _rough_policy(problem: Problem) -> Any:
    return rough_optimum(problem).policy


def _rough_sets(problem: Problem) -> list[Intervals]:
    return rough_optimum(problem).policy.intervals


def optimal_policy(env: Any) -> Any:
    """The optimal policy for an env of this suite or its ID, belief or Memory, one problem or a family.

    It acts on the env's observations alone.
    """
    setup = read_env(env).setup
    if setup.family:
        return MemoryPolicy(setup.task, _rough_sets) if setup.memory else ByContext(setup.task, _rough_policy)
    policy = vouched(optimum(setup.problem)).policy
    return MemoryPolicy(setup.task, lambda problem: policy.intervals) if setup.memory else policy
