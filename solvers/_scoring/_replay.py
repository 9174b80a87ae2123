"""Show a policy recorded episodes again, in other company or after another past, and see whether it acts alike.

A replay can rewind the random generators that the policy holds. Only those that Python can reach are found, so a
generator that moves is taken as proof of chance, and the lack of one never as proof of the opposite.
"""

import collections
import enum
import gc
import itertools
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._users_code import global_names, is_users
from anticq_gym.solvers._scoring._actor import Actor
from anticq_gym.solvers._scoring._play import UNCOUNTED, Step

LANES_PER_MISS = 500
"""A network's rounding depends on a row's place in the batch, so one episode may differ for every so many lanes."""
REPEATS = 20
"""A difference that comes out the same so many times is not put down to a coin that seldom falls."""
FEWEST_TRIALS, MOST_TRIALS = 4, 40
"""A difference is systematic if its mean stays above its standard deviation from the first of these trials to the last.

For one that is pure chance, and about normal, that happens less than once in a million times.
"""
SINGLE_DRAW_DEVIATIONS = 7
"""How many standard deviations it takes instead, where one side of the difference is the same draw in every trial."""
COMPARED_STEPS, EXTREME_SHARE = 53, 0.25
"""The recording is unlike its replays if it is more extreme than all of them in this share of its first steps.

By chance it is so in a share of 2 / (MOST_TRIALS + 1), and in a quarter of 53 steps less than once in a million times.
"""
OPENING_STEPS = 3
"""What is left over from the last episode shows most in this many steps of the next."""
MAX_OBJECTS = 20_000
"""The search for generators is breadth first, and ends here: a model may hold a whole replay buffer or data set."""
MAX_MEMBERS = 2_000
"""How many members of any one container are looked at."""
_HOLD_NOTHING = (int, float, str, bytes, type(None), np.generic, types.ModuleType, types.CodeType, types.FrameType)


class Replay(NamedTuple):
    """One way to show the recorded episodes again. A policy that can be scored acts alike in all of them.

    Attributes:
        lanes: For each lane of the replay, the recorded lane that it is shown.
        shown: By step and lane. Where this is False the lane idles: it is shown the start of an episode over and over.
        keeps_state: Whether the policy goes on from the state that real play has left, or starts with none.
    """

    lanes: Integers
    shown: Flags
    keeps_state: bool = False


class Outcome(enum.Enum):
    """How a policy's actions in a replay compare with those that were recorded."""

    SAME = enum.auto()
    DIFFERENT = enum.auto()
    """They differ, and in the same way every time."""
    VARYING = enum.auto()
    """They differ from one replay to the next, as they do by chance."""


class Recording:
    """A stretch of real play from each lane, at most `length` steps from the start of an episode, and its replays."""

    def __init__(self, actor: Actor, generators: "Generators", length: int) -> None:
        self._actor, self._generators, self._length = actor, generators, length
        self._generators_at_start = generators.save()

    def watch(self, steps: Iterator[Step], spread: int = 0) -> Iterator[Step]:
        """Record `steps` as they pass. The lanes' stretches begin evenly over the first `spread` episodes."""
        for time, step in enumerate(steps):
            beliefs, ages = step.before["belief"], step.before["steps"]
            seen = step.observations, step.starts, step.actions, step.episodes, beliefs, ages
            if time == 0:  # Where nothing is recorded over this first step, a lane idles.
                tape = _map(lambda rows: np.repeat(rows[None], self._length, axis=0), seen)
                self._observations, self._starts, self._actions, self._episodes, self._beliefs, self._ages = tape
                self._episodes[:], self._lanes = UNCOUNTED, np.arange(len(step.starts))
                first_episodes, filled = self._lanes * spread // len(self._lanes), np.zeros_like(self._lanes)
            begins = step.starts & (step.episodes >= first_episodes)
            lanes = np.flatnonzero((begins | (filled > 0)) & (filled < self._length))
            _record(tape, seen, filled[lanes], lanes)
            filled[lanes] += 1
            self._steps = int(filled.max())
            yield step

    @property
    def _counted(self) -> Flags:
        return np.asarray(self._episodes[: self._steps] != UNCOUNTED)

    def unchanged(self) -> Replay:
        return Replay(self._lanes, np.ones_like(self._counted))

    def shuffled(self) -> Replay:
        """Half of the lanes change places, and the rest all show one lane, so every statistic of the batch moves."""
        count = len(self._lanes)
        lanes = np.where(self._lanes % 2, np.random.default_rng(0).permutation(count), count // 2)
        return self.unchanged()._replace(lanes=lanes)

    def alone(self) -> Replay:
        """All lanes show the one with the most episodes, so the batch holds nothing that it would not hold alone."""
        busiest = (self._starts[: self._steps] & self._counted).sum(axis=0).argmax()
        return self.unchanged()._replace(lanes=np.full_like(self._lanes, busiest))

    def with_idle_neighbours(self, replay: Replay) -> Replay:
        """Three lanes in four idle. The others keep their places, and so meet the same random numbers."""
        return replay._replace(shown=replay.shown & (self._lanes % 4 == 1))

    def after_another_past(self) -> Replay:
        """The policy goes on from where real play left it, and each lane idles through every second episode."""
        begun = np.cumsum(self._starts[: self._steps], axis=0)
        return Replay(self._lanes, (begun + self._lanes) % 2 == 1, keeps_state=True)

    def show(self, replay: Replay) -> Any:
        """Return the policy's actions, by step and lane."""
        actor, actions = self._actor if replay.keeps_state else self._actor.anew(), []
        for time, shown in enumerate(replay.shown):
            starts = self._starts[time, replay.lanes]
            if starts.all() and not actor.clears_state:  # A new round begins.
                actor.forget()
            places = np.where(shown, time * len(shown) + replay.lanes, self._lanes)
            actions.append(actor(_rows_at(self._observations, places), starts | ~shown))
        return np.array(actions)

    def matches(self, replay: Replay) -> bool:
        """Whether the policy does in this replay what it did when it was recorded."""
        return self._is_rounding(self._misses(replay), replay)

    def outcome(self, replay: Replay) -> Outcome:
        """As `matches`, with the same random numbers as were recorded. If not, find out whether that is by chance."""

        def misses() -> Flags:
            saved = self._generators.save()
            self._generators.rewind(self._generators_at_start)
            missed = self._misses(replay)
            self._generators.rewind(saved)  # Later play must not meet the same numbers as earlier play.
            return missed

        if self._is_rounding(misses(), replay):
            return Outcome.SAME
        # The second showing is the first that follows one like itself, which matters to a policy with a hidden memory.
        missed = misses()
        # One toss of a coin that the whole batch shares can spoil a single step of the recording, and never recur.
        lasting = missed.any(axis=1).sum() > 1 and not self._is_rounding(missed, replay)
        repeats = lasting and all(np.array_equal(misses(), missed) for _ in range(REPEATS))
        return Outcome.DIFFERENT if repeats else Outcome.VARYING

    def stands_out(self) -> bool:
        """Whether the recorded actions are unlike those of any replay, as when a hidden memory has since filled up.

        Without a memory, a step's recorded actions are one more draw of the same kind as those in its replays.
        """
        replay = Replay(self._lanes, self.unchanged().shown[:COMPARED_STEPS])
        totals = self._actions[:COMPARED_STEPS].reshape(COMPARED_STEPS, -1).sum(axis=1)
        lowest, highest = np.ones((2, COMPARED_STEPS), bool)
        for _ in range(MOST_TRIALS):
            replayed = self.show(replay).reshape(COMPARED_STEPS, -1).sum(axis=1)
            lowest, highest = lowest & (totals < replayed), highest & (totals > replayed)
            if (lowest | highest).mean() < EXTREME_SHARE:
                return False
        return True

    def shifts_chances(self, usual: Replay, other: Replay, single_draw: bool = False) -> bool:
        """Whether some action is taken more often in one of two replays, in the steps that `other` shows too.

        A trial shows both, with the same random numbers where those can be rewound. Only whole trials are taken to be
        independent, so a coin may be shared by the batch, or hold for many steps. `single_draw` says that the coins of
        `usual` fall alike in every trial.
        """
        situations, differences = self._situations()[:, :, other.lanes] & other.shown, []
        for trials in range(1, MOST_TRIALS + 1):
            saved = self._generators.save()
            two = self.show(other)
            self._generators.rewind(saved)
            one = self.show(usual)
            differences.append([self._tally(two[each]) - self._tally(one[each]) for each in situations])
            deviation = np.std(differences, axis=0)
            by_chance = SINGLE_DRAW_DEVIATIONS * np.maximum(deviation, 1) if single_draw else deviation
            steady = np.abs(np.mean(differences, axis=0)) > by_chance
            if not np.any(differences) or (trials >= FEWEST_TRIALS and not steady.any()):
                return False
        return True

    def _situations(self) -> Flags:
        """Sets of steps to count actions in, so that a rise in one set cannot hide behind a fall in another."""
        beliefs, ages = self._beliefs[: self._steps], self._ages[: self._steps]
        high = beliefs > beliefs.mean()
        return np.array([self._counted, high, ~high, ages < OPENING_STEPS]) & self._counted

    def _tally(self, actions: Any) -> Floats:
        """How often each action is taken; where a wrapper has made actions something else, their sum."""
        if self._actor.action_count:
            return np.bincount(actions, minlength=self._actor.action_count).astype(float)
        return np.ravel(actions.sum(axis=0, dtype=float))

    def _misses(self, replay: Replay) -> Flags:
        """By step and lane: where the actions in the replay are not those that were recorded."""
        alike = np.isclose(self.show(replay), self._actions[: self._steps, replay.lanes], atol=1e-5)
        return ~alike.reshape(*replay.shown.shape, -1).all(axis=2) & replay.shown & self._counted[:, replay.lanes]

    def _is_rounding(self, misses: Flags, replay: Replay) -> bool:
        episodes = np.unique(self._episodes[: self._steps, replay.lanes][misses])
        return len(episodes) <= max(len(self._lanes) // LANES_PER_MISS, 1)


def _map(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` to arrays that are nested alike in dicts and tuples, as a wrapper's observations may be."""
    if isinstance(first, dict):
        return {name: _map(function, first[name], *(each[name] for each in others)) for name in first}
    if isinstance(first, tuple):
        return tuple(_map(function, *members) for members in zip(first, *others, strict=True))
    return function(first, *others)


def _record(tape: Any, seen: Any, times: Integers, lanes: Integers) -> None:
    def write(track: Any, rows: Any) -> None:
        track[times, lanes] = rows[lanes]

    _map(write, tape, seen)


def _rows_at(tape: Any, places: Integers) -> Any:
    """`places` count through the lanes of each step in turn."""
    return _map(lambda track: track.reshape(-1, *track.shape[2:]).take(places, axis=0), tape)


class Generators:
    """The global generators of Python, NumPy and torch, and those that a policy holds."""

    def __init__(self, policy: Any) -> None:
        torch = sys.modules.get("torch")
        self._generators: list[Any] = [np.random, random, *([torch.default_generator] if torch else [])]
        self._generators += [thing for thing in _reachable(policy) if _is_generator(thing)]

    def save(self) -> list[Any]:
        """Their states as they stand."""
        return [_state_of(generator) for generator in self._generators]

    def have_drawn_since(self, saved: list[Any]) -> bool:
        return pickle.dumps(self.save()) != pickle.dumps(saved)

    def rewind(self, saved: list[Any]) -> None:
        for generator, state in zip(self._generators, saved, strict=True):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif hasattr(generator, "setstate"):
                generator.setstate(state)
            elif isinstance(state, bytes):
                torch = sys.modules["torch"]
                generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
            else:
                generator.set_state(state)


def holds_randomness(state: Any) -> bool:
    """Whether the state that a policy returned has a random generator or a JAX key in it."""
    return any(_is_generator(thing) or _is_jax_key(thing) for thing in _reachable(state))


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    state = generator.get_state()
    return state.numpy().tobytes() if hasattr(state, "numpy") else state


def _is_generator(thing: Any) -> bool:
    # `isinstance` would ask the object for its class, and a lazy proxy might wake up to answer.
    torch, kind = sys.modules.get("torch"), type(thing)
    kinds = (np.random.Generator, np.random.RandomState, random.Random, *([torch.Generator] if torch else []))
    return issubclass(kind, kinds) and not issubclass(kind, random.SystemRandom)


def _is_jax_key(thing: Any) -> bool:
    """A key has a dtype of its own, or in JAX's older style is a pair of 32-bit words."""
    jax: Any = sys.modules.get("jax")
    if not hasattr(jax, "Array") or not isinstance(thing, jax.Array):  # A user's own folder may be called jax.
        return False
    return jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key) or (
        thing.dtype == np.uint32 and thing.shape[-1:] == (2,)
    )


def _reachable(root: Any) -> Iterator[Any]:
    """`root` and the objects that it refers to, nearest first. No method of theirs is called."""
    waiting, seen = collections.deque([root]), {id(root): root}
    while waiting:
        thing = waiting.popleft()
        yield thing
        if len(seen) < MAX_OBJECTS:
            for member in itertools.islice(_members(thing), MAX_MEMBERS):
                if id(member) not in seen and not issubclass(type(member), _HOLD_NOTHING):
                    seen[id(member)] = member
                    waiting.append(member)


def _members(thing: Any) -> Iterable[Any]:
    """A library's globals and class attributes are left out, since they lead to all of the library."""
    if type(thing) is types.FunctionType:
        names = global_names(thing.__code__) if is_users(thing.__module__) else []
        used = [thing.__globals__.get(name) for name in names]
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing), *used]
    if issubclass(type(thing), type):
        return vars(thing).values() if is_users(thing.__module__) else ()
    return () if issubclass(type(thing), _HOLD_NOTHING) else gc.get_referents(thing)
