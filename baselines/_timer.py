"""The best fixed stopping time."""

from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.baselines._tasks import copies_for
from anticq_gym.model._family import Family
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._optimal_policy import ByContext
from anticq_gym.solvers._pieces._bellman import best_timer
from anticq_gym.tasks._table import as_task, streams_of

TIMES_TRIED = 2000


@dataclass(frozen=True)
class Timer:
    """Stops after `steps` steps, whatever it sees. The other fields are its exact results.

    In a family each problem has its own best timer, and the fields are means over the test problems.
    """

    steps: int
    cost: float
    delay: float
    false_alarm_rate: float
    _of_problems: ByContext | None = field(default=None, repr=False)
    _one_stream = True

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        """Act on one observation or a batch. The state counts each episode's steps."""
        elapsed = np.zeros(np.shape(observation)[:-1], np.int64) if state is None else state
        if episode_start is not None:
            elapsed = np.where(np.reshape(episode_start, elapsed.shape), 0, elapsed)
        deadlines: Any = self.steps
        if self._of_problems:
            places = self._of_problems.places(observation).reshape(np.shape(observation)[:-1])
            deadlines = np.array([each.steps for each in self._of_problems.made])[places]
        return (elapsed >= deadlines).astype(np.int64), elapsed + 1


@dataclass(frozen=True, kw_only=True)
class _StreamsTimer(Timer):
    """A timer for each stream. `cost` is that of the whole episode, and the other fields are one stream's."""

    _of_belief: Any
    _of_events: Any
    _one_stream = False

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        copies = self._of_belief if np.shape(observation)[-1] == self._of_belief._columns else self._of_events
        return copies.predict(observation, state, episode_start, deterministic)


def timer(problem: Problem | Family | str) -> Timer:
    """The best policy that ignores the agents. It plays belief and Memory tasks alike."""
    if isinstance(task := as_task(problem), Mixture):
        return _for_all_kinds(task)
    if isinstance(task, Family):
        steps, cost, delay, rate = np.mean([astuple(timer(each))[:4] for each, _ in task.test], axis=0).tolist()
        return Timer(round(steps), cost, delay, rate, _of_problems=ByContext(task, timer))
    steps, delay, rate = best_timer(task)
    single = Timer(steps, task.delay_cost * delay + task.false_alarm_cost * rate, delay, rate)
    if (streams := streams_of(problem)) == 1:
        return single
    of_belief, of_events = (copies_for(problem, single, observation) for observation in ("belief", "memory"))
    return _StreamsTimer(steps, streams * single.cost, delay, rate, _of_belief=of_belief, _of_events=of_events)


def _for_all_kinds(mixture: Mixture) -> Timer:
    """The best time for a mixture lies between those of its kinds."""
    own, first = [best_timer(kind)[0] for kind in mixture.kinds], mixture.kinds[0]
    steps = np.unique(np.linspace(min(own), max(own), TIMES_TRIED).round())
    delays, rates = np.zeros((2, len(steps)))
    for kind, share in zip(mixture.kinds, mixture.shares, strict=True):
        at_first = 0.5 if isinstance(kind.initial_belief, str) else 1 - kind.initial_belief
        unchanged = at_first * (1 - kind.change_rate) ** steps
        delays += share * (steps - (at_first - unchanged) / kind.change_rate)
        rates += share * unchanged
    costs = first.delay_cost * delays + first.false_alarm_cost * rates
    best = costs.argmin()
    return Timer(int(steps[best]), float(costs[best]), float(delays[best]), float(rates[best]))
