"""What the single and the vector env share: their arguments, spaces, seeds and action checks."""

import dataclasses
import functools
import reprlib
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._tasks import STEP_LIMIT, as_problem
from anticq_gym.envs._dynamics import Lanes, Options
from anticq_gym.envs._loops import observe_beliefs, seed_lanes
from anticq_gym.envs._observe import Observations
from anticq_gym.model import _checks
from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, tables_of

NO_LIMIT = 2**62
RENDER_MODES = ["human", "rgb_array", "ansi"]


@dataclass(frozen=True)
class Setup:
    """A problem and the way in which an env presents it."""

    problem: Problem
    observation: str = "belief"
    reward: str = "expected"
    step_limit: int = STEP_LIMIT

    @classmethod
    def parse(
        cls,
        problem: Any,
        observation: str,
        reward: str,
        max_episode_steps: int | None,
        changes: dict[str, Any],
    ) -> "Setup":
        base = as_problem(problem)
        keywords = [*Problem.__dataclass_fields__, "problem", "observation", "reward", "render_mode"]
        if "agent" not in changes:  # With a new agent, `replace` knows which parameters there are.
            for name in changes:
                _checks.choice("keyword", name, [*keywords, *base.agent._parameters()])
        unlimited = max_episode_steps in (None, -1)
        return cls(
            base.replace(**changes) if changes else base,
            _checks.choice("observation", observation, ["belief", "memory"]),
            _checks.choice("reward", reward, ["expected", "realized"]),
            NO_LIMIT if unlimited else _checks.integer("max_episode_steps", max_episode_steps, 1, NO_LIMIT),
        )

    def keywords(self) -> dict[str, Any]:
        """The arguments that make an env with this setup."""
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return {"max_episode_steps": fields.pop("step_limit"), **fields}

    @property
    def memory(self) -> bool:
        return self.observation == "memory"

    @property
    def tables(self) -> Tables:
        return tables_of(self.problem)

    @functools.cached_property
    def options(self) -> Options:
        problem = self.problem
        return Options(
            initial_belief=-1.0 if isinstance(problem.initial_belief, str) else problem.initial_belief,
            initial_bin=problem.initial_bin,
            step_limit=self.step_limit,
            memory=self.memory,
            realized=self.reward == "realized",
            signal_sign=-1.0 if (problem.signal_shift or 0) < 0 else 1.0,
        )

    def observation_space(self) -> gym.spaces.Box:
        tables = self.tables
        bins = [0.0] * _bin_columns(self.problem)
        if not self.memory:
            low = [0.0, -1.0, *bins]
        elif tables.public_gaussian:
            low = [0.0, -1.0]
        else:
            low = [0.0] * (tables.actions + tables.rewards.shape[2] + tables.physical) + bins
        return gym.spaces.Box(np.array(low, np.float32), np.ones(len(low), np.float32))


def _bin_columns(problem: Problem) -> int:
    return problem.bins if problem.bins > 1 else 0


def belief_observations(problem: Problem, beliefs: Floats, bin: int) -> Observations:
    """What a belief task shows at each of `beliefs`."""
    observations = np.zeros((len(beliefs), 2 + _bin_columns(problem)), np.float32)
    observe_beliefs(np.ascontiguousarray(beliefs, np.float64), bin, observations)
    return observations


def check_options(options: dict[str, Any] | None) -> None:
    if options:
        raise ValueError(f"reset takes no option {next(iter(options))!r}; give parameters to gym.make")


def seed_streams(lanes: Lanes, chosen: Any, seeds: Any) -> None:
    """Start the random stream of each chosen lane from its seed."""
    words = [seed if type(seed) is int and 0 <= seed < 2**64 else _seed_word(seed) for seed in seeds]
    seed_lanes(lanes, np.array(chosen, np.int64), np.array(words, np.uint64))


def _seed_word(seed: Any) -> int:
    seed = _checks.integer("seed", seed, 0)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def as_actions(actions: Any, shape: tuple[int, ...]) -> Integers:
    """Return `actions` as zeros and ones of the given shape, or raise."""
    try:
        array = np.asarray(actions.tolist() if hasattr(actions, "detach") else actions)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not ((array == 0) | (array == 1)).all():
        raise ValueError(f"an action must be 0 (continue) or 1 (stop), got {reprlib.repr(actions)}")
    if array.shape != shape:
        wanted = f"a batch of actions of shape {shape}" if shape else "a single action"
        raise ValueError(f"expected {wanted}, got shape {array.shape}")
    return array.astype(np.int64, order="C")
