"""An env's arguments, checked, and the observations that follow from them."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.envs._dynamics import Options
from anticq_gym.envs._loops import observe_beliefs
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._streams import added_columns
from anticq_gym.model._family import SPLITS, Family, Pool
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._packing import Layout, Packed, PublicGaussian, layout_of, packed_of
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import REWARDS, as_problem, as_task, check_streams, fair_step_limit

NO_LIMIT = 2**62
BELIEF_COLUMNS = 2
"""The belief and its log-odds."""
RENDER_MODES = ["human", "rgb_array", "ansi"]
OWN_KEYWORDS = [
    "problem", "observation", "reward", "step_limit", "info", "split", "num_problems", "streams", "render_mode",
]  # fmt: skip
"""All other keywords of an env replace parameters of its problem."""
DEFAULT_REWARDS = {"belief": "expected", "memory": "flat"}
"""By observation. Expected rewards would tell a Memory task's policy the belief."""


class UnknownKeywordError(TypeError, ValueError):
    """Libraries that offer a keyword, and withdraw it if refused, expect Python's own class and words."""


@dataclass(frozen=True)
class Setup:
    """A problem or a family, and the way in which an env presents it.

    With several `streams`, `step_limit` and `bounds` are those of the whole episode. All else describes one stream.
    Left out, `reward` follows from the observation, and `step_limit` from the change rate.
    """

    task: Problem | Family
    observation: str = "belief"
    reward: str = ""
    step_limit: int = 0
    info: str = "final"
    split: str | None = None
    num_problems: int | None = None
    streams: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "reward", self.reward or DEFAULT_REWARDS[self.observation])
        object.__setattr__(self, "step_limit", self.step_limit or self.fair_limit)

    @classmethod
    def parse(
        cls,
        problem: Any,
        *,
        observation: str = "belief",
        reward: str | None = None,
        step_limit: int | str | None = "auto",
        info: str = "final",
        split: str | None = None,
        num_problems: int | None = None,
        streams: int | None = None,
        **changes: Any,
    ) -> "Setup":
        """Check the arguments of an env. `changes` are those that replace parameters of the problem."""
        if "max_episode_steps" in changes:
            raise UnknownKeywordError("max_episode_steps is a keyword of gym.make; the env's own limit is step_limit")
        task = as_task(problem)
        if changes:
            sample = task._pool("test", 1).problems[0] if isinstance(task, Family) else task
            _check_keywords(changes, [*sample._keywords(changes), *OWN_KEYWORDS])
            task = task.replace(**changes)
        streams = check_streams(task, problem, streams)
        if isinstance(task, Mixture) and num_problems is not None:
            raise ValueError("num_problems is for families, such as Crowd1; a mixture always draws from all its kinds")
        if isinstance(task, Family):
            split = _checks.choice("split", "train" if split is None else split, SPLITS)
            num_problems = None if num_problems is None else _checks.integer("num_problems", num_problems, 1)
        elif split is not None or num_problems is not None:
            raise ValueError("split and num_problems are for families, such as Crowd1; this env has one problem")
        step_limit = NO_LIMIT if step_limit is None else step_limit
        return cls(
            task,
            _checks.choice("observation", observation, DEFAULT_REWARDS),
            "" if reward is None else _checks.choice("reward", reward, REWARDS),
            0 if step_limit == "auto" else _checks.integer("step_limit", step_limit, 1, NO_LIMIT),
            _checks.choice("info", info, ["final", "full"]),
            split,
            num_problems,
            streams,
        )

    def keywords(self) -> dict[str, Any]:
        """The arguments that make an env with this setup."""
        limit = None if self.step_limit == NO_LIMIT else self.step_limit
        rare = {name: getattr(self, name) for name in ("info", "split", "num_problems", "streams")}
        given = {name: value for name, value in rare.items() if value != getattr(Setup, name)}
        return dict(problem=self.task, observation=self.observation, reward=self.reward, step_limit=limit, **given)

    def replace(self, **fields: Any) -> "Setup":
        return dataclasses.replace(self, **fields)

    def ending_by(self, *time_limits: int | None) -> "Setup":
        """Scores count a truncation as a stop, so to them a time limit is a lower step limit."""
        return self.replace(step_limit=min([self.step_limit, *filter(None, time_limits)]))

    def for_scoring(self) -> "Setup":
        """A family is scored on problems that training has not seen."""
        return self.replace(split="test", num_problems=None) if self.split == "train" else self

    @functools.cached_property
    def one_stream(self) -> "Setup":
        """The single task, of which each stream is a copy."""
        if self.streams == 1:
            return self
        limit = NO_LIMIT if self.step_limit == NO_LIMIT else max(self.step_limit // self.streams, 1)
        return self.replace(streams=1, step_limit=limit)

    @property
    def fair_limit(self) -> int:
        """The default step limit, which is too long to bias a score."""
        return self.streams * fair_step_limit(self.task)

    @property
    def memory(self) -> bool:
        return self.observation == "memory"

    @property
    def is_open(self) -> bool:
        """Whether neither the observations nor the rewards show the belief, so that the open tier's rules apply."""
        return self.memory and self.reward == "flat"

    @property
    def family(self) -> Family | None:
        if isinstance(self.task, Mixture) and not self.memory:
            return self.task._told
        return self.task if isinstance(self.task, Family) else None

    @property
    def mixture(self) -> Mixture | None:
        """The task, if it is a mixture whose kind is hidden."""
        return self.task if isinstance(self.task, Mixture) and self.memory else None

    @property
    def problem(self) -> Problem:
        return as_problem(self.task)

    @functools.cached_property
    def pool(self) -> Pool:
        if self.family:
            return self.family._pool(str(self.split), self.num_problems)
        return Pool([self.problem], np.zeros((1, 0)))

    @property
    def packed(self) -> Packed:
        return packed_of(self.task) if isinstance(self.task, Problem) else self.pool.packed

    @functools.cached_property
    def layout(self) -> Layout:
        return self.task._layout if isinstance(self.task, Family) else layout_of(self.task)

    @property
    def _parts(self) -> dict[str, list[float]]:
        """The parts of one stream's observation, in order, each with the least value of each of its columns."""
        layout = self.layout
        bins, ways = ([0.0] * count if count > 1 else [] for count in (layout.bins, layout.ways))
        if not self.memory:
            return {"belief": [0.0, -1.0], "bin": bins}
        first, second = [0.0] * layout.actions, [0.0] * layout.second_actions
        reading = [-1.0] if layout.kind is PublicGaussian else [0.0] * layout.physical
        return {"first": first, "second": second, "reading": reading, "bin": bins, "way": ways}

    @functools.cached_property
    def options(self) -> Options:
        names = [name for name, columns in self._parts.items() for _ in columns]
        starts = {f"{name}_column": names.index(name) for name in ("second", "reading", "bin", "way") if name in names}
        reward = REWARDS.index(self.reward)
        return Options(self.step_limit, reward, self.memory, **starts, action_count=self.action_count)

    @property
    def action_count(self) -> int:
        """The detector can stop, or continue in any of the ways."""
        return self.layout.ways + 1

    @functools.cached_property
    def bounds(self) -> tuple[Observations, Observations]:
        low = [least for columns in self._parts.values() for least in columns]
        if self.streams > 1:
            low += [0.0] * added_columns(self.streams, self.memory)
        least, most = self.family._bounds if self.family else ([], [])
        return np.array([*low, *least], np.float32), np.array([*[1.0] * len(low), *most], np.float32)

    def observation_space(self) -> gym.spaces.Box:
        return gym.spaces.Box(self.bounds[0].copy(), self.bounds[1].copy())

    def belief_observations(self, beliefs: Floats, bin: int, problem: Any = 0) -> Observations:
        """What one stream shows at each of `beliefs`. `problem` is an index into the pool, or one for each."""
        width, contexts = len(self.one_stream.bounds[0]), self.pool.contexts
        observations = np.zeros((len(beliefs), width), np.float32)
        observe_beliefs(np.ascontiguousarray(beliefs, np.float64), bin, self.options.bin_column, observations)
        observations[:, observations.shape[1] - contexts.shape[1] :] = contexts[problem]
        return observations

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Setup":
        return self


def time_limit(max_episode_steps: Any) -> int | None:
    """Check Gymnasium's keyword, where no `TimeLimit` takes it. As in `gym.make`, None and -1 ask for no truncation."""
    if max_episode_steps in (None, -1):
        return None
    return _checks.integer("max_episode_steps", max_episode_steps, 1, NO_LIMIT)


def _check_keywords(changes: dict[str, Any], known: list[str]) -> None:
    for name in changes:
        try:
            _checks.choice("keyword", name, known)
        except ValueError as error:
            raise UnknownKeywordError(f"the env got an unexpected keyword argument {name!r}: {error}") from None
