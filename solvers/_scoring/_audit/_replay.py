"""Show a policy recorded episodes again, in other company or after another past, and see whether it acts alike."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.solvers._scoring._audit._look_inside import Generators
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._play import UNCOUNTED, Step

LANES_PER_MISS = 500
"""A network's rounding depends on a row's place in the batch, so one episode may differ for every so many lanes."""
REPEATS = 20
"""A difference that comes out the same so many times is not put down to a coin that seldom falls."""
FEWEST_TRIALS, MOST_TRIALS = 4, 40
STEADY_SHARE = 0.5
"""A difference is systematic if the square of its mean over the trials stays above this share of its mean square.

For one that is pure chance, and about normal, that happens less than once in a million times.
"""
EXTREME_SHARE = 0.25
"""The recording is unlike its replays if it is more extreme than all of them in this share of its steps.

By chance it is so in a share of 2 / (MOST_TRIALS + 1), and in a quarter of 53 steps less than once in a million times.
"""
FALSE_START_STEPS = 8
OPENING_STEPS = 3
"""What is left over from the last episode shows most in this many steps of the next."""


class Replay(NamedTuple):
    """One way to show the recorded episodes again. A policy that can be scored acts alike in all of them.

    Attributes:
        lanes: For each lane of the replay, the recorded lane that it is shown.
        shown: By step and lane. Where this is False the lane idles: it is shown the start of an episode over and over.
        keeps_state: Whether the policy starts with the state that the last replay left, as after a truncation.
        false_start: Whether it is first shown a few steps, which are then cut short. These are mostly calm, so they
            leave another trace in a memory than the alarm that ends a whole episode.
    """

    lanes: Integers
    shown: Flags
    keeps_state: bool = False
    false_start: bool = False


class Outcome(enum.Enum):
    """How a policy's actions in a replay compare with those that were recorded."""

    SAME = enum.auto()
    DIFFERENT = enum.auto()
    """They differ, and in the same way every time."""
    VARYING = enum.auto()
    """They differ from one replay to the next, as they do by chance."""


class Recording:
    """Steps of real episodes, and the replays of them."""

    def __init__(self, actor: Actor, steps: Sequence[Step], generators: Generators, at_start: list[Any]) -> None:
        """`at_start` is what `generators` saved before the first of the steps."""
        self.steps, self._actor, self._generators, self._at_start = steps, actor, generators, at_start
        self._actions = np.array([step.actions for step in steps])
        self._episodes = np.array([step.episodes for step in steps])
        self._counted = self._episodes != UNCOUNTED
        self._lanes = np.arange(self._counted.shape[1])

    def unchanged(self) -> Replay:
        return Replay(self._lanes, np.ones_like(self._counted))

    def shuffled(self) -> Replay:
        """Half of the lanes change places, and the rest all show one lane, so every statistic of the batch moves."""
        count = len(self._lanes)
        lanes = np.where(self._lanes % 2, np.random.default_rng(0).permutation(count), count // 2)
        return self.unchanged()._replace(lanes=lanes)

    def alone(self) -> Replay:
        """All lanes show the one with the most episodes, so the batch holds nothing that it would not hold alone."""
        busiest = (np.array([step.ends for step in self.steps]) & self._counted).sum(axis=0).argmax()
        return self.unchanged()._replace(lanes=np.full_like(self._lanes, busiest))

    def with_idle_neighbours(self, replay: Replay) -> Replay:
        """Three lanes in four idle. The others keep their places, and so meet the same random numbers."""
        return replay._replace(shown=replay.shown & (self._lanes % 4 == 1))

    def after_another_past(self) -> Replay:
        """Each lane idles through every second episode, and begins after an episode that was cut short."""
        begun = np.cumsum([step.starts for step in self.steps], axis=0)
        return Replay(self._lanes, (begun + self._lanes) % 2 == 0, not self._actor.needs_rounds, false_start=True)

    def show(self, replay: Replay) -> Any:
        """Return the policy's actions, by step and lane."""
        if replay.false_start:
            saved = self._generators.save()
            self._show(self.unchanged()._replace(keeps_state=replay.keeps_state), self.steps[:FALSE_START_STEPS])
            self._generators.rewind(saved)
        return self._show(replay, self.steps)

    def matches(self, replay: Replay) -> bool:
        """Whether the policy does in this replay what it did when it was recorded."""
        return self._is_rounding(self._misses(self.show(replay), replay), replay)

    def outcome(self, replay: Replay) -> Outcome:
        """As `matches`, with the same random numbers as were recorded. If not, find out whether that is by chance."""

        def misses() -> Flags:
            if replay.keeps_state:
                self.show(self.unchanged())
            self._generators.rewind(self._at_start)
            return self._misses(self.show(replay), replay)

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
        totals = self._actions.reshape(len(self.steps), -1).sum(axis=1)
        lowest, highest = np.ones((2, len(self.steps)), bool)
        for _ in range(MOST_TRIALS):
            replayed = self.show(self.unchanged()).reshape(len(self.steps), -1).sum(axis=1)
            lowest, highest = lowest & (totals < replayed), highest & (totals > replayed)
            if (lowest | highest).mean() < EXTREME_SHARE:
                return False
        return True

    def shifts_chances(self, usual: Replay, other: Replay) -> bool:
        """Whether some action is taken more often in one of two replays, in the steps that `other` shows too.

        A trial shows both, with the same random numbers where those can be rewound. Only whole trials are taken to be
        independent, so a coin may be shared by the batch, or hold for many steps.
        """
        situations, differences = self._situations()[:, :, other.lanes] & other.shown, []
        for trials in range(1, MOST_TRIALS + 1):
            saved = self._generators.save()
            one = self.show(usual)
            self._generators.rewind(saved)
            two = self.show(other)
            differences.append([self._tally(two[each]) - self._tally(one[each]) for each in situations])
            steady = np.mean(differences, axis=0) ** 2 > STEADY_SHARE * np.mean(np.square(differences), axis=0)
            if not np.any(differences) or (trials >= FEWEST_TRIALS and not steady.any()):
                return False
        return True

    def _show(self, replay: Replay, steps: Sequence[Step]) -> Any:
        idle, actions = steps[0].observations, []
        for time, step in enumerate(steps):
            if step.new_round and (time > 0 or not replay.keeps_state):
                self._actor.forget()
            idling = ~replay.shown[time]
            observations = _batch_of(step.observations, replay.lanes, idle, np.flatnonzero(idling))
            actions.append(self._actor(observations, step.starts[replay.lanes] | idling))
        return np.array(actions)

    def _situations(self) -> Flags:
        """Sets of steps to count actions in, so that a rise in one set cannot hide behind a fall in another."""
        beliefs, ages = (np.array([step.before[field] for step in self.steps]) for field in ("belief", "steps"))
        high = beliefs > beliefs.mean()
        return np.array([self._counted, high, ~high, ages < OPENING_STEPS]) & self._counted

    def _tally(self, actions: Any) -> Floats:
        """How often each action is taken; where a wrapper has made actions something else, their sum."""
        if self._actor.action_count:
            return np.bincount(actions, minlength=self._actor.action_count).astype(float)
        return np.ravel(actions.sum(axis=0, dtype=float))

    def _misses(self, actions: Any, replay: Replay) -> Flags:
        """By step and lane: where the actions are not those that were recorded."""
        alike = np.isclose(actions, self._actions[:, replay.lanes], atol=1e-5)
        return ~alike.reshape(*replay.shown.shape, -1).all(axis=2) & replay.shown & self._counted[:, replay.lanes]

    def _is_rounding(self, misses: Flags, replay: Replay) -> bool:
        episodes = np.unique(self._episodes[:, replay.lanes][misses])
        return len(episodes) <= max(len(self._lanes) // LANES_PER_MISS, 1)


def _batch_of(recorded: Any, lanes: Integers, idle: Any, idling: Integers) -> Any:
    """The `recorded` observations of `lanes`, but `idle` ones in the `idling` rows. A wrapper may have nested them."""
    if isinstance(recorded, dict):
        return {name: _batch_of(recorded[name], lanes, idle[name], idling) for name in recorded}
    if isinstance(recorded, tuple):
        return tuple(_batch_of(one, lanes, two, idling) for one, two in zip(recorded, idle, strict=True))
    rows = recorded.take(lanes, axis=0)
    rows[idling] = idle.take(idling, axis=0)
    return rows
