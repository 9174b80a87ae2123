"""Search the unit cube for the highest likelihood, and then wander around it. The likelihood jumps, so no gradients."""

from collections.abc import Callable

import numpy as np

from anticq_gym._support._checks import Floats

PLAUSIBLE = 2.7
"""A point this far under the highest log-likelihood is still in a 95% profile interval.

It would be 1.92 for a smooth likelihood. Jumps make chance peaks higher, and this value was calibrated on them.
"""


class Search:
    """Keeps every point that it tries."""

    def __init__(self, height: Callable[[Floats], float], start: Floats, seed: int, tick: Callable[[], object]) -> None:
        self._height, self._start, self._random, self._tick = height, start, np.random.default_rng(seed), tick
        self._points: list[Floats] = []
        self._heights: list[float] = []

    @property
    def best(self) -> Floats:
        """On a plateau, the point nearest the middle of those tried, which is the least likely to fall off it."""
        top = self.within(1e-9)
        return top[np.abs(top - (top.min(axis=0) + top.max(axis=0)) / 2).sum(axis=1).argmin()]

    def within(self, drop: float) -> Floats:
        heights = np.array(self._heights)
        return np.array(self._points)[heights >= heights.max() - drop]

    def climb(self, tries: int) -> None:
        """Differential evolution: first each point on its own way, and then all after the best."""
        from scipy.optimize import differential_evolution

        size = len(self._start)
        count = min(max(7 * size, 20), max(tries // 20, 5))
        population = np.vstack([self._start, self._random.random((count - 1, size))])
        for strategy, share in (("randtobest1bin", 0.6), ("best1bin", 0.25)):
            population = differential_evolution(
                lambda point: -self._try(point),
                [(0, 1)] * size,
                strategy=strategy,
                maxiter=int(share * tries / count),
                init=population,
                tol=0,
                atol=1e-3,
                recombination=0.9,
                polish=False,
                seed=self._random,
            ).population
        point, height = self.best, max(self._heights)
        for _ in range(int(0.15 * tries)):
            trial = self._nudged(point)
            if (found := self._try(trial)) >= height:
                point, height = trial, found

    def wander(self, tries: int, jumps: bool) -> Floats:
        """Return draws in proportion to the likelihood, by Metropolis with differences of earlier draws as steps.

        Among many jumps, walkers stick to one narrow peak. So the likelihood is flattened, up to its square root.
        """
        size, best = len(self._start), self.best
        heat = min(1 + (size - 1) / 4, 2) if jumps else 1
        for axis in range(size):  # A flat direction shows at once.
            for place in np.linspace(0, 1, 21):
                self._try(np.where(np.arange(size) == axis, place, best))
        starts = self.within(PLAUSIBLE + size / 2)
        walkers = [starts[index] for index in self._random.integers(len(starts), size=4)]
        heights, draws = [self._try(each) for each in walkers], list(walkers)
        for turn in range(tries):
            walker = turn % 4
            point = walkers[walker]
            one, two = self._random.integers(len(draws) // 5, len(draws), 2)
            stride = (draws[one] - draws[two]) * self._random.choice([0.25, 1.0]) * 1.7 / size**0.5
            trial = self._nudged(point) if self._random.random() < 0.4 or not stride.any() else point + stride
            inside = ((trial >= 0) & (trial <= 1)).all()
            if inside and (found := self._try(trial)) > heights[walker] - self._random.exponential(heat):
                walkers[walker], heights[walker] = trial, found
            draws.append(walkers[walker])
        return np.array(draws[len(draws) // 5 :])

    def _nudged(self, point: Floats) -> Floats:
        """One number moves, on any scale, and bounces off the walls."""
        step = self._random.normal() * 10 ** self._random.uniform(-3.5, -0.5)
        return 1 - np.abs(1 - np.abs(point + step * (np.arange(len(point)) == self._random.integers(len(point)))) % 2)

    def _try(self, point: Floats) -> float:
        self._points.append(point.copy())
        self._heights.append(self._height(point))
        self._tick()
        return self._heights[-1]
