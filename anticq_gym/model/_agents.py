"""The built-in agents, and the agent made from a user's function."""

import functools
import numbers
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym.model import _checks
from anticq_gym.model._agent_table import TIE, Agent, AgentTable
from anticq_gym.model._checks import MAX_ACTIONS, MAX_SWITCHES, Floats, Integers
from anticq_gym.model._switches import TooManySwitchesError, find_switches, probe_beliefs

PROBE_STEPS = 2**14


def _one_shot(rule: Callable[[Floats], Integers], actions: int, steps: int) -> AgentTable:
    points, plans = find_switches(rule, probe_beliefs(steps), MAX_SWITCHES)
    return AgentTable(_checks.frozen([points]), _checks.frozen([plans]), tuple(range(actions)))


@dataclass(frozen=True)
class SignalAgent(Agent):
    """Makes its signal public, which gives classical quickest detection."""

    kind: str = field(default="signal", init=False, repr=False)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        return AgentTable(((),), ((0,),), tuple(range(signals)))


@dataclass(frozen=True)
class RewardMatrixAgent(Agent):
    """Takes the action with the highest expected `reward_matrix[hidden state][action]`; the first on a tie."""

    reward_matrix: Any
    kind: str = field(default="reward_matrix", init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(reward_matrix=_checks.state_matrix("reward_matrix", self.reward_matrix, MAX_ACTIONS))

    def _decide(self, beliefs: Floats) -> Integers:
        matrix = np.array(self.reward_matrix)
        weights = np.stack([1 - beliefs, beliefs], axis=1)[:, :, None]
        rewards = (weights * matrix).sum(axis=1)
        lenient = rewards + TIE * (weights * np.abs(matrix)).sum(axis=1)
        return np.argmax(lenient >= rewards.max(axis=1, keepdims=True), axis=1)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        # Each action is best on one interval, so bisection finds them all from the coarsest scan.
        return _one_shot(self._decide, len(self.reward_matrix[0]), steps=1)


@dataclass(frozen=True)
class InvestorAgent(Agent):
    """The paper's bettor and investor. Action 0 is safe, 1 is risky; the stake stays private.

    Its risk aversion is its private belief. `alpha` weighs the suspense of a stake, `u_A` is the
    suspense of taking part at all, `g` is the pleasure of the safe choice, and `interest` is the
    sum that the safe choice adds to `wealth`.
    """

    alpha: float = 1.3
    u_A: float = 10.0
    g: float = 15.0
    interest: float = 0.0
    wealth: float = 100.0
    kind: str = field(default="investor", init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("alpha", "u_A", "g", "interest", "wealth"):
            self._set(**{name: _checks.number(name, getattr(self, name), 0, above=name == "wealth")})

    def _decide(self, aversion: Floats) -> Integers:
        best_stake = self.alpha / (2 * (1 + self.alpha) * np.maximum(aversion, 1e-100))
        stake = np.minimum(best_stake, self.wealth)
        risky = self.alpha * (self.u_A + stake) - (1 + self.alpha) * aversion * stake**2
        safe = self.g + self.interest - aversion * self.interest * (2 * self.wealth + self.interest)
        return (risky > safe + TIE * np.abs(safe)).astype(np.int64)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        return _one_shot(self._decide, 2, PROBE_STEPS)


@dataclass(frozen=True)
class DepositAgent(Agent):
    """The paper's accommodation and situation-awareness agent; `beta` weighs its anticipation.

    First it pays a deposit on the known option (action 1) or not (0). Then it sees the physical
    state and keeps the known option (second action 0) or takes the new one (1).
    """

    beta: float = 0.2
    kind: str = field(default="deposit", init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(beta=_checks.number("beta", self.beta, 0))

    def _utility(self, deposit: int, beliefs: Floats, moves: Floats) -> Floats:
        bins = moves.shape[1]
        edges = np.arange(bins + 1) / bins
        suitable = 1 - beliefs[:, None]
        density = bins * (suitable * moves[0] + beliefs[:, None] * moves[1])
        cut = np.clip((2 + deposit) / (3 * np.maximum(suitable, 1e-100)), edges[:-1], edges[1:])
        takes_new = (density * (edges[1:] - cut)).sum(axis=1)
        good_and_new = (density * (edges[1:] ** 2 - cut**2) / 2).sum(axis=1)
        anticipation = np.maximum(4 * (1 - takes_new), 6 * good_and_new)
        reward = 4 * (1 - takes_new) + 6 * suitable[:, 0] * good_and_new - 2 * deposit * takes_new
        return self.beta * anticipation + reward

    def _decide(self, moves: Floats, beliefs: Floats) -> Integers:
        paying, not_paying = self._utility(1, beliefs, moves), self._utility(0, beliefs, moves)
        return (paying >= not_paying * (1 - TIE)).astype(np.int64)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        bins = bin_matrices.shape[1]
        probes = probe_beliefs(PROBE_STEPS // 4)
        points, plans = zip(
            *(
                find_switches(functools.partial(self._decide, bin_matrices[:, bin]), probes, MAX_SWITCHES)
                for bin in range(bins)
            ),
            strict=True,
        )
        knots = np.arange(bins + 1) / bins
        rewards = np.full((2, bins, 2, 2, 2), 4.0)
        for deposit in (0, 1):
            rewards[deposit, :, 1, 0] = 6 * np.stack([knots[:-1], knots[1:]], axis=1) - 2 * deposit
            rewards[deposit, :, 1, 1] = -2 * deposit
        return AgentTable(points, plans, (0, 1), _checks.frozen(knots), _checks.frozen(rewards))


class FunctionAgent(AgentTable):
    """An agent from `decide(belief) -> action`, with actions numbered from 0 to 63.

    `decide` is called here, on private beliefs from 0 to 1, and never again: the agent keeps only
    the points where the action changes. Any interval at least 1/16384 wide is found.
    """

    def __init__(self, decide: Callable[[float], int]) -> None:
        if not callable(decide):
            raise ValueError(f"decide must be a function from a belief to an action, got {decide!r}")

        def rule(beliefs: Floats) -> Integers:
            return np.array([_action(decide, belief) for belief in beliefs.tolist()], np.int64)

        sample = np.linspace(0, 1, 257)
        first, again = rule(sample), rule(sample[::-1])[::-1]
        if (first != again).any():
            belief = sample[np.argmax(first != again)]
            raise ValueError(f"the agent function must be deterministic, but gave two actions at {belief}")
        try:
            points, plans = find_switches(rule, probe_beliefs(PROBE_STEPS), MAX_SWITCHES)
        except TooManySwitchesError as error:
            raise ValueError(f"the agent function {error}") from None
        super().__init__(_checks.frozen([points]), _checks.frozen([plans]), tuple(range(plans.max() + 1)))


def _action(decide: Callable[[float], int], belief: float) -> int:
    try:
        action: Any = decide(belief)
    except Exception as error:
        raise ValueError(f"the agent function raised {error!r} at belief {belief!r}") from error
    if isinstance(action, np.ndarray | np.generic) and action.ndim == 0:
        action = action.item()
    if not isinstance(action, numbers.Real) or action not in range(MAX_ACTIONS):
        raise ValueError(
            f"the agent function must return an integer from 0 to {MAX_ACTIONS - 1}, "
            f"but returned {reprlib.repr(action)} at belief {belief!r}"
        )
    return int(float(action))


KINDS: dict[str, Any] = {
    agent.kind: agent for agent in (SignalAgent, RewardMatrixAgent, InvestorAgent, DepositAgent, AgentTable)
}
