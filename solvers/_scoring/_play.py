"""Play real episodes in many lanes at once, so that each is a fair draw of what the policy does alone.

Whether an episode counts is decided before it starts, and one that counts is played to its end. Keeping the first
episodes to *end* would favour short ones.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._random import start_streams
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import Lanes
from anticq_gym.solvers._scoring._batch import Batch
from anticq_gym.solvers._scoring._call_policy import Actor

MAX_SEED = 2**46
"""The largest `seed` that a user may give."""
UNCOUNTED = -1
"""In place of an episode's number, where a lane only plays on to keep the batch whole."""
SEEDS_AT_ONCE = 4096
"""How many seeds are tried at a time, in the search for those that draw each problem of a family."""


class Step(NamedTuple):
    """One step of all lanes.

    Attributes:
        observations: What the policy was given, before any vector wrapper.
        starts: Where this is the first step of an episode.
        actions: What the policy returned, before any wrapper.
        streams: Which stream each lane showed.
        before: The records of those streams before the step.
        after: The same after it.
        ends: Where this is the last step of an episode.
        last: The records of all streams of the episodes that end here, lane after lane.
        episodes: The number of each lane's episode, in the order in which they start, or `UNCOUNTED`.
    """

    observations: Any
    starts: Flags
    actions: Any
    streams: Integers
    before: Lanes
    after: Lanes
    ends: Flags
    last: Lanes
    episodes: Integers


def scoring_seeds(seed: int, lanes: int) -> list[int]:
    """Seeds beyond any that a learner is given, with none shared between two values of `seed`."""
    return [2**63 + seed * 2**16 + lane for lane in range(lanes)]


def play(
    actor: Actor,
    parts: EnvParts,
    lanes: int,
    seed: int,
    episodes: int | None = None,
    *,
    blind: bool = False,
    changed: bool | None = None,
) -> Iterator[Step]:
    """Step until `episodes` have been played whole, or without end. A lane starts its next episode at once.

    A policy that cannot clear its state in single lanes plays in rounds: all lanes start together without a state,
    and only the first episode of each counts. Given `episodes`, the problems of a family take turns.

    Args:
        blind: Hide the change from the wrappers.
        changed: Hold the hidden state at this, whatever the agents expect.
    """
    batch = Batch(parts, scoring_seeds(seed, lanes), blind)
    if changed is not None:
        batch.hold_the_hidden_state()
    seeds = _seeds_in_turn(parts.setup, episodes, seed) if episodes and parts.setup.family else None
    numbers, begun = np.full(lanes, UNCOUNTED), 0
    starts, new_round = np.ones(lanes, bool), True
    while True:
        if new_round:
            actor.forget()
        if starts.any():
            if not actor.needs_rounds:
                counted = np.flatnonzero(starts)[: None if episodes is None else episodes - begun]
                numbers[counted], begun = begun + np.arange(len(counted)), begun + len(counted)
                if seeds is not None:
                    start_streams(batch.lanes, counted, seeds[numbers[counted]])
            observations = batch.restart(starts)
        if changed is not None:
            batch.lanes["changed"] = changed
        streams = batch.shown()
        before, actions = batch.records(streams), actor(observations, starts)
        following, ends = batch.step(actions)
        after, last = batch.records(streams), batch.records_of(ends)
        yield Step(observations, starts, actions, streams, before, after, ends, last, numbers)
        observations, numbers = following, np.where(ends, UNCOUNTED, numbers)
        all_over = numbers.max() == UNCOUNTED
        if all_over and begun == episodes:
            return
        new_round = all_over and actor.needs_rounds
        starts = ends | new_round


def _seeds_in_turn(setup: Setup, episodes: int, seed: int) -> NDArray[np.uint64]:
    """A seed for each episode, such that the env draws the problems of its family in their order, over and over."""
    problems, random = len(setup.pool.problems), np.random.default_rng(scoring_seeds(seed, 1))
    turns = math.ceil(episodes / problems)
    seeds, found = np.zeros((turns, problems), np.uint64), np.zeros(problems, np.int64)
    batch, every_lane = Batch(EnvParts(setup), scoring_seeds(seed, SEEDS_AT_ONCE)), np.ones(SEEDS_AT_ONCE, bool)
    while found.min() < turns:
        tried = random.integers(2**63, 2**64, SEEDS_AT_ONCE, np.uint64)
        start_streams(batch.lanes, every_lane, tried)
        batch.restart(every_lane)
        order = np.argsort(batch.lanes["problem"], kind="stable")
        drawn, tried = batch.lanes["problem"][order], tried[order]
        earlier_draws = np.arange(SEEDS_AT_ONCE) - np.searchsorted(drawn, drawn)  # Of the same problem, in this batch.
        turn = found[drawn] + earlier_draws
        needed = turn < turns
        seeds[turn[needed], drawn[needed]] = tried[needed]
        found += np.bincount(drawn, minlength=problems)
    return seeds.ravel()
