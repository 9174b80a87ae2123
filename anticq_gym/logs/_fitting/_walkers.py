"""A crowd of points that move by the Metropolis rule, and so spread over the cube in proportion to the likelihood."""

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.logs._fitting._surface import Surface

FIRST_ROWS = 30
GROWTH = 1.35
"""How much longer the log gets in each stage. Slower growth is less likely to lose the peak, and takes longer."""
MOVES_IN_A_STAGE = 6
LEAST_VARIETY = 0.2
"""Resampling is softened until the effective number of walkers is this share of them, lest one take over by luck."""


class Walkers:
    def __init__(self, surface: Surface, points: Floats, random: np.random.Generator) -> None:
        self._surface, self._random = surface, random
        self.points = surface.in_order(points.copy())
        self.log_likelihoods = surface(self.points)

    def move(self, temperature: float = 1.0, spread: Floats | None = None) -> None:
        """Let each walker try one step. With `spread`, a square root of the covariance, some steps are shaped by it."""
        trials = self._surface.in_order(self.points + self._steps(spread))
        trials = 1 - np.abs(1 - np.abs(trials) % 2)  # They bounce off the walls.
        found = self._surface(trials)
        accepted = found > self.log_likelihoods - self._random.exponential(temperature, len(found))
        self.points[accepted], self.log_likelihoods[accepted] = trials[accepted], found[accepted]

    def go_on_to(self, surface: Surface) -> None:
        """Take in more rows. The walkers that explain them best multiply, and the others die out."""
        found = surface(self.points)
        chosen = self._resampled(found - self.log_likelihoods)
        self._surface, self.points, self.log_likelihoods = surface, self.points[chosen], found[chosen]

    def _resampled(self, log_weights: Floats) -> Integers:
        count, weights = len(log_weights), np.zeros(0)
        for softness in 0.7 ** np.arange(100):
            weights = np.exp(softness * (log_weights - log_weights.max()))
            if weights.sum() ** 2 >= LEAST_VARIETY * count * (weights @ weights):
                break
        marks = (np.arange(count) + self._random.random()) / count * weights.sum()
        return np.minimum(np.searchsorted(np.cumsum(weights), marks), count - 1)

    def _steps(self, spread: Floats | None) -> Floats:
        """Each is of a random kind and on a random scale, since no one step suits both ridges and narrow peaks.

        The difference between two walkers has the size and the slant of the crowd, whatever those are.
        """
        random, (count, size) = self._random, self.points.shape

        def scales(least: float, most: float) -> Floats:
            return least * (most / least) ** random.random((count, 1))

        differences = self.points[random.integers(count, size=count)] - self.points[random.integers(count, size=count)]
        one_axis = np.arange(size) == random.integers(size, size=(count, 1))
        few_axes = one_axis | (random.random((count, size)) < 1 / size)
        kinds = [
            differences * scales(0.1, 2) / np.sqrt(size),
            differences * few_axes * scales(0.2, 1),
            random.normal(size=(count, 1)) * one_axis * scales(0.001, 0.5),
        ]
        if spread is not None:
            kinds.append(random.normal(size=(count, size)) @ spread.T * scales(0.5, 3) / np.sqrt(size))
        return np.array(kinds)[random.integers(len(kinds), size=count), np.arange(count)]


def follow_growing_log(surface: Surface, count: int, random: np.random.Generator) -> Floats:
    """Return walkers that began anywhere, and have followed the likelihood as the log grew from its first steps.

    One wrong switch point spoils the belief for the rest of an episode, so with several of them the peak of the whole
    log is a needle, far from the broad hill of a large lapse. For the first steps of the episodes it is still wide, and
    the belief meets the switch points one after another. This is sequential Monte Carlo (Chopin, 2002).
    """
    sample = surface.sample
    ranks = np.argsort(np.argsort(sample.steps + random.random(sample.episodes.max() + 1)[sample.episodes]))
    stages = max(int(np.log(len(sample) / FIRST_ROWS) / np.log(GROWTH)), 0)
    surfaces = (surface.on(sample.part(ranks < len(sample) / GROWTH**left)) for left in range(stages, 0, -1))
    walkers = Walkers(surface.on(sample.part(ranks == 0)), random.random((count, len(surface.start))), random)
    for stage in (*surfaces, surface):
        walkers.go_on_to(stage)
        for _ in range(MOVES_IN_A_STAGE):
            walkers.move()
    return walkers.points
