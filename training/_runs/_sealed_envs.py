"""The envs that a learner is given on an open task. They hand over observations and rewards, and nothing else.

An ordinary env also offers its `problem`, from which the exact belief follows, and its last info tells when the
change came. Here the first is withheld, and the second too unless the learner has asked for hindsight.
"""

from typing import Any

from anticq_gym.envs import DetectionEnv, DetectionVectorEnv


class Withheld:
    """Stands in for an attribute that would give the answer away."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        if env is None:
            return self
        raise AttributeError(
            f"on an open task a learner may not read the env's {self._name}, since the exact belief follows from it. "
            "A learner that needs the model can run on the belief task"
        )


class _Sealed:
    """What the single and the vector env have in common."""

    problem: Any = Withheld()
    family: Any = Withheld()

    def __init__(self, *, hindsight: bool, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._hindsight = hindsight


class SealedEnv(_Sealed, DetectionEnv):
    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, info if self._hindsight else {}


class SealedVectorEnv(_Sealed, DetectionVectorEnv):
    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = super().step(actions)
        if not self._hindsight:
            # An env that resets within the step has no other place for an episode's last observation.
            info = {**info, "final_info": {}} if "final_obs" in info else {}
        return observations, rewards, terminated, truncated, info
