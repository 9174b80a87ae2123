"""Read the stopping set off a deterministic policy of the belief."""

import functools

import numpy as np

from anticq_gym.envs._setup import belief_observations
from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._problem import Problem
from anticq_gym.model._switches import TooManySwitchesError, find_switches, probe_beliefs
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import make_cells
from anticq_gym.solvers._pieces._transitions import point_chain
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._call_policy import Actor

PROBE_STEPS = 2**14
MAX_SWITCHES = 5000


@functools.lru_cache(maxsize=16)
def likely_beliefs(problem: Problem) -> Floats:
    """The beliefs that episodes hit exactly most often: the likeliest few at each of the first steps."""
    tables = tables_of(problem)
    if isinstance(problem.initial_belief, str):
        return np.empty(0)
    beliefs, bins, chances = np.array([problem.initial_belief]), np.array([problem.initial_bin]), np.ones(1)
    found = [beliefs]
    # With one cell to a bin, a position in the cell is the belief itself.
    whole = make_cells(np.zeros(problem.bins), np.arange(problem.bins))
    for _ in range(0 if tables.public_gaussian else 100):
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


def stopping_sets(actor: Actor, problem: Problem, hints: Floats) -> list[Intervals] | None:
    """Where the policy stops in each bin; None if it is random, has memory, or switches too often."""
    probes = np.unique(np.concatenate([probe_beliefs(PROBE_STEPS), likely_beliefs(problem), hints]))

    def act(bin: int, beliefs: Floats) -> Integers:
        actor.forget()
        return actor(belief_observations(problem, beliefs, bin), np.ones(len(beliefs), bool))

    act(0, probes[:2])
    if actor.remembers:
        return None
    sets = []
    for bin in range(problem.bins):
        if (act(bin, probes) != act(bin, probes)).any():
            return None
        try:
            points, stops = find_switches(functools.partial(act, bin), probes, MAX_SWITCHES)
        except TooManySwitchesError:
            return None
        lows, highs = np.append(0.0, points), np.append(np.nextafter(points, 0), 1.0)
        sets.append(list(zip(lows[stops == 1].tolist(), highs[stops == 1].tolist(), strict=True)))
    return sets
