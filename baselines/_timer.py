"""The best fixed stopping time."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.baselines._tasks import copies_for
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._optimal_policy import ByContext
from anticq_gym.solvers._pieces._bellman import best_timer
from anticq_gym.tasks._table import as_task, streams_of


@dataclass(frozen=True)
class Timer:
    """Stops after `steps` steps, whatever it sees. The other fields are its exact results."""

    steps: int
    cost: float
    delay: float
    false_alarm_rate: float
    _one_stream = True

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Integers]:
        """Act on one observation or a batch. The state counts each episode's steps."""
        elapsed = np.zeros(np.shape(observation)[:-1], np.int64) if state is None else state
        if episode_start is not None:
            elapsed = np.where(np.reshape(episode_start, elapsed.shape), 0, elapsed)
        return (elapsed >= self._deadline(observation)).astype(np.int64), elapsed + 1

    def _deadline(self, observation: Any) -> Any:
        return self.steps


@dataclass(frozen=True)
class _FamilyTimer(Timer):
    """Each problem's own best timer. The fields are means over the test problems."""

    _timers: ByContext

    def _deadline(self, observation: Any) -> Any:
        places = self._timers.places(observation)
        return np.array([each.steps for each in self._timers.made])[places].reshape(np.shape(observation)[:-1])


@dataclass(frozen=True)
class _StreamsTimer(Timer):
    """A timer for each stream. `cost` is that of the whole episode, and the other fields are one stream's."""

    _of_belief: Any
    _of_events: Any
    _one_stream = False

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        copies = self._of_belief if np.shape(observation)[-1] == self._of_belief._columns else self._of_events
        actions, state = copies.predict(observation, state, episode_start, deterministic)
        return actions, state


def timer(problem: Problem | Family | str) -> Timer:
    """The best policy that ignores the agents. It plays belief and Memory tasks alike."""
    if isinstance(task := as_task(problem), Family):
        steps, cost, delay, rate = np.mean([astuple(timer(each)) for each, _ in task.test], axis=0).tolist()
        return _FamilyTimer(round(steps), cost, delay, rate, ByContext(task, timer))
    steps, delay, rate = best_timer(task)
    single = Timer(steps, task.delay_cost * delay + task.false_alarm_cost * rate, delay, rate)
    if (streams := streams_of(problem)) == 1:
        return single
    copies = (copies_for(problem, single, observation) for observation in ("belief", "memory"))
    return _StreamsTimer(steps, streams * single.cost, delay, rate, *copies)
