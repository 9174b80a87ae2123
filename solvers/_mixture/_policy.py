"""The detector of a mixture, as a policy for its Memory task."""

from typing import Any

import numpy as np

from anticq_gym._stored._policies import MIXTURE_FORMAT, upgrade_mixture_rule
from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs._setup import Setup
from anticq_gym.model._mixture import Mixture
from anticq_gym.solvers._mixture._bank import Advantages, Banks, copied
from anticq_gym.solvers._mixture._bounds import MixtureSolution
from anticq_gym.solvers._reading_events import ReadsEvents
from anticq_gym.tasks._table import as_task


class MixturePolicy(ReadsEvents):
    """Keeps a bank of filters for each episode. It stops as `solution` says, or above a belief of `threshold`."""

    def __init__(self, mixture: Mixture, solution: MixtureSolution | None, threshold: float | None = None) -> None:
        self.threshold, self._haste = threshold, solution._haste if solution else 1.0
        self._prepare(mixture, solution._advantages if solution else None)

    def _prepare(self, mixture: Mixture, advantages: Advantages | None) -> None:
        super().__init__(Setup(mixture, "memory", split="test"))
        self.banks = Banks(mixture, advantages)

    def stops(self, summaries: Any) -> Flags:
        """Whether to raise the alarm, at each `SUMMARY` of a bank."""
        if self.threshold is not None:
            return np.asarray(summaries["belief"] > self.threshold)
        return np.asarray(summaries["stopping_gap"] <= self._haste * summaries["waiting_gap"])

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        """Act on one observation or a batch. The state holds each episode's bank."""
        rows, at_reset = self._read(observation, state)
        banks = self.banks.start(len(rows)) if state is None else copied(state, np.arange(len(rows)))
        banks[at_reset], going = self.banks.start(1), np.flatnonzero(~at_reset)
        summaries = self.banks.summaries(self.banks.start(1)).repeat(len(rows))
        summaries[going] = self.banks.follow(banks, going, self._events(rows[going]))
        self._count_ruled_out(summaries["event_chance"][going], afresh=state is None)
        return self.stops(summaries).astype(np.int64).reshape(np.shape(observation)[:-1]), banks

    def __getstate__(self) -> dict[str, Any]:
        rule = {"threshold": self.threshold, "haste": self._haste, "advantages": tuple(self.banks.advantages)}
        return {"format": MIXTURE_FORMAT, "mixture": self.banks.mixture._to_dict(), **rule}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_mixture_rule(state)
        self.threshold, self._haste, mixture = state["threshold"], state["haste"], as_task(state["mixture"])
        assert isinstance(mixture, Mixture)
        self._prepare(mixture, Advantages(*state["advantages"]))
