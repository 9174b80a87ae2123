"""The price of being sure: the best that one can do in a mixture by taking everyone to be of one kind."""

import numpy as np

from anticq_gym.baselines._tasks import watch
from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import TRACK, follow_lanes
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._nudge import STOP
from anticq_gym.model._packing import pack
from anticq_gym.solvers._mixture._bounds import last_events_of
from anticq_gym.solvers._optimal_policy import MemoryPolicy
from anticq_gym.solvers._policy import ActionTable
from anticq_gym.solvers._solve import kinds_optima
from anticq_gym.tasks._table import as_task

EPISODES = 1000
"""Every kind's optimum is tried on the same ones."""


def one_kind(mixture: Mixture | str) -> MemoryPolicy:
    """The optimum of that kind which does best on the whole mixture. It takes actions that it rules out as unseen."""
    if not isinstance(task := as_task(mixture), Mixture):
        raise ValueError("one_kind is for a Mixture, such as Strangers1. With one problem, use optimal_policy")
    solutions, packed, prices = kinds_optima(task), pack(task.kinds), task.kinds[0]
    table = ActionTable([regions for solution in solutions for regions in solution.policy.regions])
    scratch, costs = make_scratch(packed, task._layout.actions, 1), np.zeros(len(solutions))
    tracks = np.zeros(len(solutions) * EPISODES, TRACK)  # One for each kind and episode, until it stops.
    tracks["problem"], episodes = np.divmod(np.arange(len(tracks)), EPISODES)
    for step, (_, lanes) in enumerate(watch(task, seed=1, episodes=EPISODES)):
        events, beliefs = last_events_of(lanes, episodes), lanes["belief"][episodes]
        follow_lanes(packed, tracks, scratch, events, np.full(len(tracks), step == 0), np.empty(len(tracks)))
        stops = table.actions(tracks["belief"], tracks["problem"] * task._layout.bins + tracks["bin"]) == STOP
        paid = np.where(stops, prices.false_alarm_cost * (1 - beliefs), prices.delay_cost * beliefs)
        costs += np.bincount(tracks["problem"], paid, len(costs))
        tracks, episodes = tracks[~stops], episodes[~stops]
        if costs.argmin() not in tracks["problem"]:  # Costs only grow, so no other kind can catch up.
            break
    best = solutions[costs.argmin()]
    return MemoryPolicy(task, lambda problem: best.policy, model=best.problem)
