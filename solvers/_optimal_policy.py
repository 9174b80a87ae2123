"""Policies that know their problem: they tell a family's problems apart, and follow the belief from the events."""

from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._stored._policies import (
    MEMORY_POLICY_FORMAT,
    MIXTURE_FORMAT,
    upgrade_memory_policy,
    upgrade_mixture_rule,
)
from anticq_gym._support._checks import Flags, Floats, Integers, warn
from anticq_gym.envs._finding._read_env import read_env
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import make_scratch
from anticq_gym.model._family import SPLITS, Family
from anticq_gym.model._follow import EVENT, TRACK, follow_lanes, require_known_start
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._packing import pack
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._each_stream import for_each_stream
from anticq_gym.solvers._gaps import Advantages
from anticq_gym.solvers._mixture._bank import Banks
from anticq_gym.solvers._policy import ActionTable, IntervalPolicy, regions_of
from anticq_gym.solvers._solve import optimum, rough_optimum, solve_mixture, vouched
from anticq_gym.tasks._table import as_task

FEW_RULED_OUT, SHARE_RULED_OUT = 10, 1e-4
"""A model may rule out so many events, and this share more, without a warning. Even the right one rules out about one
in 1e7, since the physical state is shown in float32, and perhaps a few more in the rest of that episode."""


def optimal_policy(env: Any) -> Any:
    """The optimal policy for an env of this suite or its ID: belief or Memory, one problem, a family or a mixture.

    It acts on the env's observations alone, and uses the problem's nudges where they pay. With several streams it keeps
    a belief for each. On a Memory task, call its `predict(observation, state, episode_start)` as that of a recurrent
    model of Stable-Baselines3. On a belief task it is also a plain function. That of a mixture is optimal to within the
    bounds that `solve` gives.
    """
    setup = read_env(env).setup
    if setup.mixture:
        return MixturePolicy(setup.mixture)
    if setup.family:
        return MemoryPolicy(setup.family, _rough_policy) if setup.memory else ByContext(setup.family, _rough_policy)
    policy = vouched(optimum(setup.problem)).policy
    return for_each_stream(MemoryPolicy(setup.problem, lambda problem: policy) if setup.memory else policy, setup)


def _rough_policy(problem: Problem) -> IntervalPolicy:
    return rough_optimum(problem).policy


_rough_sets = _rough_policy  # A family's `MemoryPolicy` of format 1 names this, and cannot be unpickled without it.


class ByContext:
    """Makes a policy for each problem of a family when its context first shows, and plays it on belief observations.

    Attributes:
        problems: The problems that have shown so far.
        made: Their policies, in the same order.
    """

    def __init__(self, family: Family, make: Callable[[Problem], Any]) -> None:
        family = family._told if isinstance(family, Mixture) else family
        self._family, self._make, self._size = family, make, len(family._bounds[0])
        self._unread = list(SPLITS)  # The test split is read first, since most uses never need the larger one.
        self._known: dict[bytes, Problem] = {}
        self._places: dict[bytes, int] = {}
        self.problems: list[Problem] = []
        self.made: list[Any] = []

    def __call__(self, observations: Any) -> Integers:
        rows, places = np.atleast_2d(observations), self.places(observations)
        actions, order = np.zeros(len(rows), np.int64), np.argsort(places, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
            actions[alike] = self.made[places[alike[0]]](rows[alike, : -self._size])
        return actions.reshape(np.shape(observations)[:-1])

    def places(self, observations: Any) -> Integers:
        """For each observation, where its problem is in `problems` and its policy in `made`."""
        contexts = np.atleast_2d(observations)[:, -self._size :]
        if len(contexts) and (contexts == contexts[0]).all():
            return np.full(len(contexts), self._place(_keys(contexts[:1])[0]))
        return np.array([self._place(key) for key in _keys(contexts)], np.int64)

    def _place(self, key: bytes) -> int:
        if key not in self._places:
            while key not in self._known and self._unread:
                self._read(self._unread.pop())
            if key not in self._known:
                raise ValueError("this observation's context is that of no problem in the family's default splits")
            self.made.append(self._make(self._known[key]))
            self.problems.append(self._known[key])
            self._places[key] = len(self.made) - 1
        return self._places[key]

    def _read(self, split: str) -> None:
        pool = self._family._pool(split, None)
        for key, problem in zip(_keys(pool.contexts), pool.problems, strict=True):
            if self._known.setdefault(key, problem) != problem:
                raise ValueError("two problems of the family have one context, so no policy can tell them apart")


def _keys(contexts: Any) -> list[bytes]:
    """Each row as bytes. Adding zero turns -0.0 into 0.0, so that equal contexts have equal bytes."""
    rows = np.ascontiguousarray(contexts, np.float32) + np.float32(0)
    return list(rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist())


class ReadsEvents:
    """Reads the observations of one Memory task, and warns if its model rules out many of their events."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._events_seen, self._ruled_out = setup, 0, 0.0

    def _count_ruled_out(self, chances: Floats, afresh: bool) -> None:
        """`chances` are those that the model gave to a batch of events."""
        self._events_seen = len(chances) + (0 if afresh else self._events_seen)
        self._ruled_out = len(chances) - np.count_nonzero(chances) + (0 if afresh else self._ruled_out)
        if self._ruled_out > FEW_RULED_OUT + SHARE_RULED_OUT * self._events_seen:
            self._ruled_out = -np.inf  # It warns once in a run.
            warn(
                "the policy's model rules out some of the events in this env, so it was made for other agents. It "
                "takes those actions as unseen. Make it from this env's problem, or give its problem a lapse"
            )

    def _read(self, observation: Any, state: Any) -> tuple[Any, Flags]:
        """Return each observation's `EVENT`, and which are those of a reset. Only a reset shows no action."""
        layout, options = self._setup.layout, self._setup.options
        rows = np.atleast_2d(np.asarray(observation, np.float32))
        shown, width = rows[:, : layout.actions], len(self._setup.bounds[0])
        if rows.shape[1:] != (width,) or ((shown != 0) & (shown != 1)).any() or not np.isfinite(rows).all():
            raise ValueError(
                f"this policy reads the {width} numbers of its problem's Memory observation, and "
                "these are something else. On a belief task, use solve(problem).policy"
            )
        at_reset = ~shown.any(axis=1)
        if state is None and not at_reset.all():
            raise ValueError("this policy must see an episode from its reset, and get back the state that it returns")
        events = np.zeros(len(rows), EVENT)
        events["first_action"] = shown.argmax(axis=1)
        for name, first_column, count in (
            ("second_action", options.second_column, layout.second_actions),
            ("bin", options.bin_column, layout.bins),
            ("way", options.way_column, layout.ways),
        ):
            if first_column:
                events[name] = rows[:, first_column : first_column + count].argmax(axis=1)
        if options.reading_column:
            events["reading"] = rows[:, options.reading_column]
        return events, np.asarray(at_reset)


class MemoryPolicy(ReadsEvents):
    """Follows the belief from Memory observations, and then acts as a policy of the belief would.

    Where its model rules out what an agent did, it takes those actions as unseen, and warns if that is common.

    Args:
        task: The problem or family whose observations it reads.
        policy_of: Gives the policy of the belief for a problem.
        model: What to believe in on purpose, in place of `task`, with the same physical state, nudges and contexts.
            What that rules out draws no warning.
    """

    _one_stream = True

    def __init__(
        self,
        task: Problem | Family,
        policy_of: Callable[[Problem], IntervalPolicy],
        model: Problem | Family | None = None,
    ) -> None:
        super().__init__(Setup(task, "memory", split="test" if isinstance(task, Family) else None))
        self._model = model
        require_known_start(self._setup.pool.problems[0])
        believed = self._setup.replace(task=model or task)
        self._agents_actions = max(self._setup.layout.actions, believed.layout.actions)
        self._by_context = ByContext(believed.family, policy_of) if believed.family else None
        self._problems = self._by_context.problems if self._by_context else [believed.problem]
        self._policies = self._by_context.made if self._by_context else [policy_of(believed.problem)]
        self._packed_problems = 0

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        """Act on one observation or a batch. The state holds each episode's belief, as `TRACK` records."""
        events, at_reset = self._read(observation, state)
        # NumPy copies records field by field, which is far slower than copying their bytes.
        tracks = np.zeros(len(events), TRACK) if state is None else state.view(np.uint8).copy().view(TRACK)
        if self._by_context and at_reset.any():
            tracks["problem"][at_reset] = self._by_context.places(np.atleast_2d(observation)[at_reset])
        if self._packed_problems < len(self._problems):
            self._packed, self._packed_problems = pack(self._problems), len(self._problems)
            self._table = ActionTable([regions for policy in self._policies for regions in policy.regions])

        scratch, chances = make_scratch(self._packed, self._agents_actions, 1), np.empty(len(events))
        events["reading"] *= self._packed.problems["reading_scale"][tracks["problem"]]  # The env divided by it.
        follow_lanes(self._packed, tracks, scratch, events, at_reset, chances)
        if self._model is None:
            self._count_ruled_out(chances, afresh=state is None)
        actions = self._table.actions(tracks["belief"], tracks["problem"] * self._setup.layout.bins + tracks["bin"])
        return actions.reshape(np.shape(observation)[:-1]), tracks

    def __getstate__(self) -> dict[str, Any]:
        state = {"format": MEMORY_POLICY_FORMAT, "task": self._setup.task, "model": self._model}
        if self._by_context:
            return state | {"by_context": self._by_context}
        return state | {"regions": self._policies[0].regions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_memory_policy(state, regions_of)
        if "regions" in state:
            policy = IntervalPolicy.from_regions(state["regions"])
            MemoryPolicy.__init__(self, state["task"], lambda problem: policy, state["model"])
        else:
            MemoryPolicy.__init__(self, state["task"], _rough_policy, state["model"])
            if by_context := state["by_context"]:
                self._by_context, self._problems, self._policies = by_context, by_context.problems, by_context.made


class MixturePolicy(ReadsEvents):
    """Keeps a bank of filters for each episode. It stops as the mixture's solution says, or above a `threshold`."""

    def __init__(self, mixture: Mixture, threshold: float | None = None) -> None:
        super().__init__(Setup(mixture, "memory", split="test"))
        solution = solve_mixture(mixture) if threshold is None else None
        self.threshold, self._haste = threshold, solution._haste if solution else 1.0
        self.banks = Banks(mixture, solution._advantages if solution else None)

    def stops(self, summaries: Any) -> Flags:
        """Whether to raise the alarm, at each `SUMMARY` of a bank."""
        if self.threshold is not None:
            return np.asarray(summaries["belief"] > self.threshold)
        return np.asarray(summaries["stopping_gap"] <= self._haste * summaries["waiting_gap"])

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        """Act on one observation or a batch. The state holds each episode's bank."""
        events, at_reset = self._read(observation, state)
        banks = self.banks.start(len(events)) if state is None else state.view(np.uint8).copy().view(state.dtype)
        banks[at_reset], going = self.banks.start(1), np.flatnonzero(~at_reset)
        summaries = self.banks.first_summary.repeat(len(events))
        summaries[going] = self.banks.follow(banks, going, events.take(going))
        self._count_ruled_out(summaries["event_chance"][going], afresh=state is None)
        return self.stops(summaries).astype(np.int64).reshape(np.shape(observation)[:-1]), banks

    def __getstate__(self) -> dict[str, Any]:
        rule = {"threshold": self.threshold, "haste": self._haste, "advantages": tuple(self.banks.advantages)}
        return {"format": MIXTURE_FORMAT, "mixture": self.banks.mixture._to_dict(), **rule}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_mixture_rule(state)
        self.threshold, self._haste, mixture = state["threshold"], state["haste"], as_task(state["mixture"])
        assert isinstance(mixture, Mixture)
        super().__init__(Setup(mixture, "memory", split="test"))
        self.banks = Banks(mixture, Advantages(*state["advantages"]))
