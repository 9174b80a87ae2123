"""Read the stopping set off a deterministic policy of the belief."""

import functools
from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.envs._setup import Setup
from anticq_gym.model._problem import Problem
from anticq_gym.model._switches import TooManySwitchesError, find_switches, probe_beliefs
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import make_cells
from anticq_gym.solvers._pieces._steps._transitions import point_chain
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._play import Step

PROBE_STEPS = 2**14
FAMILY_PROBE_STEPS = 2**11
MAX_SWITCHES = 5000


@functools.lru_cache(maxsize=16)
def likely_beliefs(problem: Problem, steps: int) -> Floats:
    """The beliefs that episodes hit exactly most often: the likeliest few at each of the first steps."""
    tables = tables_of(problem)
    if isinstance(problem.initial_belief, str):
        return np.empty(0)
    beliefs, bins, chances = np.array([problem.initial_belief]), np.array([problem.initial_bin]), np.ones(1)
    found = [beliefs]
    # With one cell to a bin, a position in the cell is the belief itself.
    whole = make_cells(np.zeros(problem.bins), np.arange(problem.bins))
    for _ in range(0 if tables.public_gaussian else steps):
        chain = point_chain(tables, beliefs, bins, whole)
        chances = np.repeat(chances, np.diff(chain.first)) * chain.chance[: chain.first[-1], 0]
        kept = np.argsort(-chances, kind="stable")[:100]
        beliefs, bins, chances = (
            chain.position[kept, 0],
            chain.target[kept, 0].astype(np.int64),
            chances[kept],
        )
        found.append(beliefs)
    return np.unique(np.concatenate(found))


def read_stopping_sets(
    actor: Actor, setup: Setup, trace: Sequence[Step], hints: Floats
) -> list[list[Intervals]] | None:
    """Where the policy stops, by problem and bin. None unless that predicts every action in `trace`."""
    seen = {name: np.concatenate([step.before[name] for step in trace]) for name in ("belief", "bin", "problem")}
    actions, found = np.concatenate([step.actions for step in trace]), []
    order = np.argsort(seen["problem"], kind="stable")
    parts = np.split(order, np.searchsorted(seen["problem"][order], np.arange(1, len(setup.pool.problems))))
    grid = probe_beliefs(FAMILY_PROBE_STEPS if setup.family else PROBE_STEPS)

    def act(index: int, bin: int, beliefs: Floats) -> Integers:
        return actor(setup.belief_observations(beliefs, bin, index), np.ones(len(beliefs), bool))

    for index, (problem, rows) in enumerate(zip(setup.pool.problems, parts, strict=True)):
        probes, sets = (
            np.unique(np.concatenate([grid, likely_beliefs(problem, 10 if setup.family else 100), hints])),
            [],
        )
        for bin in range(problem.bins):
            try:
                points, stops = find_switches(functools.partial(act, index, bin), probes, MAX_SWITCHES)
            except TooManySwitchesError:
                return None
            own = rows[seen["bin"][rows] == bin]
            if actor.remembers or not _predicts(points, stops, seen["belief"][own], actions[own]):
                return None
            lows, highs = np.append(0.0, points), np.append(np.nextafter(points, 0), 1.0)
            sets.append(list(zip(lows[stops == 1].tolist(), highs[stops == 1].tolist(), strict=True)))
        found.append(sets)
    return found


def _predicts(points: Floats, stops: Integers, beliefs: Floats, actions: Integers) -> bool:
    """A network rounds otherwise in another batch, so one miss within a few float32 steps of an edge is let pass."""
    missed = beliefs[stops[np.searchsorted(points, beliefs, "right")] != actions]
    at_an_edge = np.searchsorted(points, missed - 1e-6) < np.searchsorted(points, missed + 1e-6)
    return len(missed) <= 1 and bool(at_an_edge.all())
