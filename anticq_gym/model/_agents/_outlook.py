"""What a two-stage agent foresees at its first stage, given that it will then act for the best."""

import itertools
from collections.abc import Callable

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._physical import GAUSS_NODES, GAUSS_WEIGHTS, call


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
