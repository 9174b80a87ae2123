"""The anticipatory agent of Caplin and Leahy, with rewards that the user writes."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats, Integers, warn
from anticq_gym.model._agents._assumptions import check_assumptions
from anticq_gym.model._agents._simple import PROBES
from anticq_gym.model._agents._table import AgentTable, Rule
from anticq_gym.model._limits import MAX_ACTIONS, MAX_SECOND_ACTIONS, MAX_SWITCHES
from anticq_gym.model._physical import GAUSS_NODES, GAUSS_WEIGHTS, call, rewards_at, tabulate_rewards
from anticq_gym.model._switches import find_switches, probe_beliefs

if TYPE_CHECKING:
    from anticq_gym.model._problem import Problem


class Forecast:
    """The second stage at one private belief, as quadrature nodes between the agent's thresholds.

    The arrays are indexed by first action and node; `chances` has the current bin in front.
    """

    def __init__(self, knots: Floats, rewards: Floats, moves: Floats, belief: float) -> None:
        plans, segments, seconds = rewards.shape[:3]
        lines = (1 - belief) * rewards[..., 0, :] + belief * rewards[..., 1, :]
        cuts = [np.zeros((plans, segments)), np.ones((plans, segments))]
        for one, two in itertools.combinations(range(seconds), 2):
            start, end = np.moveaxis(lines[:, :, one] - lines[:, :, two], -1, 0)
            cuts.append(np.divide(start, start - end, out=np.zeros_like(start), where=start * end < 0))
        edges = np.sort(np.stack(cuts, axis=-1), axis=-1)
        widths = np.diff(edges, axis=-1)[..., None]
        positions = (edges[..., :-1, None] + widths * GAUSS_NODES).reshape(plans, segments, -1)
        by_second = rewards[..., :1] + (rewards[..., 1:] - rewards[..., :1]) * positions[:, :, None, None]
        second = np.argmax((1 - belief) * by_second[:, :, :, 0] + belief * by_second[:, :, :, 1], axis=2)
        chosen = np.take_along_axis(by_second, second[:, :, None, None], axis=2)[:, :, 0]

        bins, lengths = moves.shape[1], np.diff(knots)[:, None]
        shares = (widths * GAUSS_WEIGHTS).reshape(positions.shape) * lengths * bins
        # As in the paper, the agent mixes the kernel and the reward by its belief each on its own.
        mix = np.array([1 - belief, belief])
        arrival = np.tensordot(mix, moves, 1)[:, ((knots[:-1] + knots[1:]) / 2 * bins).astype(int)]
        joint = np.einsum("x,bg,pgn->bpgxn", mix, arrival, shares)
        self.belief = belief
        self.mean = (joint * chosen).sum(axis=(2, 3, 4))
        self.variance = (joint * (chosen - self.mean[..., None, None, None]) ** 2).sum(axis=(2, 3, 4))
        self.chances = joint.sum(axis=3).reshape(bins, plans, -1)
        self.second = second.reshape(plans, -1)
        self.physical = (knots[:-1, None] + lengths * positions).reshape(plans, -1)
        self._used = shares.reshape(plans, -1) > 0

    def at_nodes(self, name: str, function: Callable[[int, float], float], plan: int) -> Floats:
        values, used = np.zeros(self.second.shape[1]), self._used[plan]
        nodes = zip(self.second[plan, used].tolist(), self.physical[plan, used].tolist(), strict=True)
        values[used] = [call(name, function, *node) for node in nodes]
        return values


class Outlook:
    """What an anticipation function is told about one first action.

    Attributes:
        belief: The agent's private belief that the change has happened.
        bin: The bin of the physical state now.
        mean: The mean of the second-stage reward.
        variance: Its variance, over the physical and the hidden state, which it takes as independent.
    """

    def __init__(self, _forecast: Forecast, _bin: int, _plan: int) -> None:
        self._forecast, self._plan = _forecast, _plan
        self.belief, self.bin = _forecast.belief, _bin
        self.mean, self.variance = float(_forecast.mean[_bin, _plan]), float(_forecast.variance[_bin, _plan])

    def probability(self, second: int) -> float:
        """The chance that the agent will take this second action."""
        return float(self._forecast.chances[self.bin, self._plan] @ (self._forecast.second[self._plan] == second))

    def expect(self, function: Callable[[int, float], float]) -> float:
        """The mean of `function(second, physical)`."""
        values = self._forecast.at_nodes("the function given to expect", function, self._plan)
        return float(self._forecast.chances[self.bin, self._plan] @ values)

    def __repr__(self) -> str:
        return f"Outlook(belief={self.belief:g}, bin={self.bin}, mean={self.mean:g}, variance={self.variance:g})"


PROBE_STEPS = 1024
MAX_FIRST_ACTIONS = 1000
_EVEN_BELIEFS = np.linspace(0, 1, PROBE_STEPS + 1)
_UNIFORM = np.ones((2, 1, 1))


class TwoStageAgent(Rule):
    """Plays the subgame Nash equilibrium between its self that plans and its self that acts later.

    The later self sees the new physical state and takes the second action with the highest expected
    `reward`; the first on a tie. Knowing that, the planning self takes the first action with the
    highest anticipation plus expected reward; the last listed on a tie. Both use the private belief.
    Where first actions tie over a whole interval of beliefs, each is an equilibrium, and a warning names them.

    Args:
        reward: `reward(first, second, physical, changed)`, the second-stage reward.
        anticipation: `anticipation(first, outlook)`, what it feels at the first stage; see `Outlook`.
        psi: In its place, `psi(second, physical)`. The anticipation is then the largest, over second actions, of the
            mean of `psi` where that action is taken.
        beta: The weight of the anticipation.
        first_actions: The candidates, all of which are compared. By default 0, 0.1, ..., 1.
        second_actions: How many second actions there are. 1 means no choice.
        public: `public(first)` is what others see of a first action. By default they see it all.
    """

    _numbers_all = False
    """Whether the public first actions that it never takes have numbers too."""

    def __init__(
        self,
        reward: Callable[[Any, int, float, int], float],
        anticipation: Callable[[Any, Outlook], float] | None = None,
        *,
        psi: Callable[[int, float], float] | None = None,
        beta: float = 1.0,
        first_actions: Iterable[Any] | None = None,
        second_actions: int = 2,
        public: Callable[[Any], Hashable] | None = None,
    ) -> None:
        for name, function in {"reward": reward, "anticipation": anticipation, "psi": psi, "public": public}.items():
            if not callable(function) and (function is not None or name == "reward"):
                raise ValueError(f"{name} must be a function, got {function!r}")
        if anticipation is not None and psi is not None:
            raise ValueError("give anticipation or psi, not both")
        firsts = np.arange(11) / 10 if first_actions is None else first_actions
        self._firsts = list(firsts.tolist() if isinstance(firsts, np.ndarray) else firsts)
        _checks.integer("the number of first_actions", len(self._firsts), 1, MAX_FIRST_ACTIONS)
        self._seconds = _checks.integer("second_actions", second_actions, 1, MAX_SECOND_ACTIONS)
        self._reward, self._anticipation, self._psi = reward, anticipation, psi
        self._beta = _checks.number("beta", beta)
        if anticipation is None and psi is None and self._beta not in (0, 1):
            raise ValueError("beta weighs the anticipation, and this agent has none: give anticipation or psi")
        self._looks = _looks(public, self._firsts)
        self._segments: dict[int, tuple[Floats, Floats]] = {}

    def utilities(self, belief: float, problem: Problem | None = None, bin: int | None = None) -> Floats:
        """The planning self's utility of each first action.

        The physical state is that of `problem`, now in `bin`, or else in its initial bin. Without one it is uniform.
        """
        moves, initial_bin = (_UNIFORM, 0) if problem is None else (problem._moves, problem.initial_bin)
        bin = _checks.integer("bin", initial_bin if bin is None else bin, 0, moves.shape[1] - 1)
        return self._utilities(moves, _checks.number("belief", belief, 0, 1))[bin]

    def first_action(self, belief: float, problem: Problem | None = None, bin: int | None = None) -> Any:
        """The equilibrium's first action at a private belief."""
        return self._firsts[_last(_best(self.utilities(belief, problem, bin)))]

    def second_action(self, belief: float, first: Any, physical: float) -> int:
        """The equilibrium's second action."""
        belief, physical = _checks.number("belief", belief, 0, 1), _checks.number("physical", physical, 0, 1)
        rewards = rewards_at(self._reward, [first], self._seconds, [physical]).reshape(-1, 2)
        return int(np.argmax(rewards @ [1 - belief, belief]))

    def assumptions(self, problem: Problem, belief: float | None = None) -> dict[str, bool]:
        """Which of the paper's assumptions "A1" to "A9" hold at all private beliefs, or at one, checked on a grid."""
        psi = self._psi if self._beta > 0 else None
        belief = None if belief is None else _checks.number("belief", belief, 0, 1)
        return check_assumptions(self._reward, psi, self._firsts, self._seconds, problem, belief)

    def _rewards(self, bins: int) -> tuple[Floats, Floats]:
        if bins not in self._segments:
            self._segments[bins] = tabulate_rewards(self._reward, self._firsts, self._seconds, bins)
        return self._segments[bins]

    def _utilities(self, moves: Floats, belief: float) -> Floats:
        """By bin and first action."""
        forecast = Forecast(*self._rewards(moves.shape[1]), moves, belief)
        feelings = np.zeros_like(forecast.mean)
        for plan, first in enumerate(self._firsts):
            if self._psi is not None:
                weighted = forecast.chances[:, plan] * forecast.at_nodes("psi", self._psi, plan)
                by_second = weighted @ (forecast.second[plan, :, None] == np.arange(self._seconds))
                feelings[:, plan] = by_second.max(axis=1)
            elif self._anticipation is not None:
                for bin in range(len(feelings)):
                    feelings[bin, plan] = call("anticipation", self._anticipation, first, Outlook(forecast, bin, plan))
        return forecast.mean + self._beta * feelings

    @property
    def _anticipates(self) -> bool:
        return self._beta != 0 and (self._anticipation is not None or self._psi is not None)

    def _changed(self, **attributes: Any) -> TwoStageAgent:
        agent = TwoStageAgent.__new__(TwoStageAgent)
        vars(agent).update(vars(self), **attributes, _compiled={})
        return agent

    def _with_fixed_numbers(self) -> TwoStageAgent:
        if (count := len(np.unique(self._looks))) > MAX_ACTIONS:
            raise ValueError(
                f"a ParametricAgent numbers all public first actions, and this one has {count} where the limit is "
                f"{MAX_ACTIONS}. Give fewer first_actions, or `public` to say what others see of them"
            )
        return self._changed(_numbers_all=True)

    def _without_anticipation(self, bin_matrices: Floats, spare_action: int) -> AgentTable:
        """The table of this agent with its anticipation dropped, in which each public action keeps its number.

        Those that it would take only then are numbered from `spare_action` on.
        """
        table, looks = self._changed(_anticipation=None, _psi=None)._table_and_looks(bin_matrices)
        numbers = {look: action for action, look in enumerate(self._table_and_looks(bin_matrices)[1])}
        numbers |= {look: action for action, look in enumerate(sorted({*looks} - {*numbers}), spare_action)}
        return dataclasses.replace(table, actions=tuple(numbers[looks[action]] for action in table.actions))

    def _table(self, bin_matrices: Floats) -> AgentTable:
        return self._table_and_looks(bin_matrices)[0]

    def _table_and_looks(self, bin_matrices: Floats) -> tuple[AgentTable, list[int]]:
        """The table, and the entry of `_looks` that each of its public actions stands for."""
        compiled = vars(self).setdefault("_compiled", {})  # It is made here, since older pickles lack it.
        if (key := bin_matrices.tobytes()) not in compiled:
            compiled[key] = self._compile(bin_matrices)
        return compiled[key]

    def _compile(self, moves: Floats) -> tuple[AgentTable, list[int]]:
        @functools.cache
        def best(belief: float) -> Flags:
            return _best(self._utilities(moves, belief))

        def rule(bin: int, beliefs: Floats) -> Integers:
            return self._plans[_last(np.array([best(belief)[bin] for belief in beliefs.tolist()]))]

        probes = probe_beliefs(min(PROBE_STEPS, PROBES.get()))
        found = [find_switches(functools.partial(rule, bin), probes, MAX_SWITCHES) for bin in range(moves.shape[1])]
        if PROBES.get() >= PROBE_STEPS:
            self._warn_of_ties(np.array([best(belief) for belief in _EVEN_BELIEFS.tolist()]))
        used = np.unique(np.concatenate([plans for _, plans in found]))
        if self._numbers_all:  # The first action of each look becomes a plan, whether it is taken or not.
            used = np.union1d(used, self._looks)
        looks, actions = np.unique(self._looks[used], return_inverse=True)
        if len(looks) > MAX_ACTIONS:
            raise ValueError(f"the agent takes {len(looks)} different public first actions; the limit is {MAX_ACTIONS}")
        knots, rewards = self._rewards(moves.shape[1])
        table = AgentTable(
            _checks.frozen([points for points, _ in found]),
            _checks.frozen([np.searchsorted(used, plans) for _, plans in found]),
            _checks.frozen(actions),
            *(_checks.frozen([knots, rewards[used]]) if self._seconds > 1 else ()),
        )
        return table, looks.tolist()

    @property
    def _plans(self) -> Integers:
        """For each first action. Without a second choice, those that look the same are the same to everyone else."""
        return self._looks if self._seconds == 1 else np.arange(len(self._firsts))

    def _warn_of_ties(self, best: Flags) -> None:
        """`best` marks the best first actions, by belief of `_EVEN_BELIEFS` and by bin."""
        taken = _last(best)
        rivals = best & (self._plans != self._plans[taken][..., None])
        if not (lasting := rivals[:-1] & rivals[1:]).any():
            return
        start, bin, rival = np.argwhere(lasting)[0]
        end = start + np.append(lasting[start:, bin, rival], False).argmin()
        where = f" in bin {bin}" if best.shape[1] > 1 else ""
        chosen = self._firsts[taken[start + 1, bin]]
        warn(
            f"the first actions {self._firsts[rival]!r} and {chosen!r} tie at private beliefs from "
            f"{_EVEN_BELIEFS[start]:.3g} to {_EVEN_BELIEFS[end]:.3g}{where}. Both are equilibria, and the optimum can "
            f"depend on which is played. The agent takes {chosen!r}, the last of them in first_actions"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), cloudpickle.dumps(vars(self)))  # Plain pickle refuses lambdas.


def _restore(cls: type[TwoStageAgent], state: bytes) -> TwoStageAgent:
    agent = cls.__new__(cls)
    vars(agent).update(cloudpickle.loads(state))
    return agent


def _best(utilities: Floats) -> Flags:
    """Which are the best along the last axis. The margin is for rounding in the quadrature."""
    top = utilities.max(axis=-1, keepdims=True)
    return utilities >= top - 1e-12 * np.abs(utilities).max(axis=-1, keepdims=True)


def _last(marked: Flags) -> Any:
    return marked.shape[-1] - 1 - np.argmax(marked[..., ::-1], axis=-1)


def _looks(public: Callable[[Any], Hashable] | None, firsts: list[Any]) -> Integers:
    """For each first action, the index of the first one that looks the same in public."""
    if public is None:
        return np.arange(len(firsts))
    seen: dict[Hashable, int] = {}
    try:
        return np.array([seen.setdefault(public(first), index) for index, first in enumerate(firsts)])
    except Exception as error:
        raise ValueError(f"public must return a hashable value for every first action: {error!r}") from error
