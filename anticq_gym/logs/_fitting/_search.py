"""Look for the peak of the likelihood from independent starts, until enough of them agree or the budget is spent.

A smooth likelihood is climbed by Newton's method, with the information in place of the second derivatives. One that
jumps has two kinds of start, which fail in different ways: differential evolution, which is good among many small
jumps, and walkers that follow a growing log, which find a narrow peak. The budget is counted in tries and not in
seconds, so that a seed fixes the result.
"""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.logs._fitting._surface import Surface

PLAUSIBLE = 1.92
"""A point this far under the highest log-likelihood is at the edge of a 95% profile interval."""
PLAUSIBLE_AMONG_JUMPS = 2.7
"""Jumps make chance peaks higher. This value gave intervals of about the right level on simulated logs."""
SETTLED = 0.02
"""Evolution ends when its population's log-likelihoods have this standard deviation."""
MOST_NUMBERS_FROM_ANYWHERE = 8
"""With more numbers than this a random point of the cube is hopeless, so starts lean towards the given problem."""
MOST_ROWS = 30_000
FEWEST_EPISODES = 40
"""On a longer log than `MOST_ROWS` the starts use some of its episodes, if that leaves so many."""
SLOW_NAMES = frozenset({"alpha", "u_A", "g", "interest", "wealth", "beta", "bin_matrices"})
"""For each value of these the agent is compiled anew, which makes a try about four times as dear."""
WORK_OF_TRY, WORK_OF_ROW, WORK_OF_STARTS = 40_000, 4, 5e10
"""For a batch, in units of one row's work on one pair of a signal and a switch point. The last is about 30 seconds."""
MOST_STEPS = 50
NO_GAIN = 0.005
"""A step that raises the log-likelihood by less than this ends the climb."""
STEP_LENGTHS = np.array([0.02, 0.1, 0.4, 1, 2.5, 10, 100])
"""Far from the peak Newton's step is too short, and near a wall too long, so each of these multiples is tried."""
SCAN_POINTS = 24
"""A switch point may have several peaks, so its whole axis is tried at so many places."""
START_MARGIN, WALL_MARGIN = 1e-2, 1e-4
"""A chance has no slope at exactly 0 or 1, so a climb starts, and stays, this far inside the cube."""


class Peak(NamedTuple):
    log_likelihood: float
    point: Floats


class Budget:
    """How much a search may do. The numbers trade time against the chance of missing the peak.

    Attributes:
        agreeing: So many starts must reach the highest peak.
        growing_walkers: 0 where tries are too dear for that kind of start.
        walkers: These and their `moves` are for the intervals.
    """

    def __init__(self, surface: Surface, effort: float) -> None:
        size, switching, problem = len(surface.start), surface.switching.sum(), surface.given
        if surface.batched:
            self.population = int(np.clip(9 * size, 32, 96) * max(effort, 1) ** 0.5)
            self.generations = 5 + int(min(35 * size, 250) * min(effort, effort**0.5))
            # A try is dearer with more rows, and with more pairs of a signal and a switch point.
            pairs = problem._signal_count * sum(len(member.table.switch_points[0]) for member in problem._members)
            work_of_try = WORK_OF_TRY + min(len(surface.sample), MOST_ROWS) * (WORK_OF_ROW + pairs)
            affordable = max(effort, 1) * WORK_OF_STARTS / (self.population * self.generations * work_of_try)
            self.fewest_starts, self.most_starts, self.agreeing = 6, int(np.clip(affordable, 6, 15)), 3
            self.growing_walkers = max(int(128 * effort * min(1 + switching, 4)), 32)
            self.walkers, self.moves = 64, 20 + int(150 * effort)
        else:  # Each try builds a whole problem, which takes a hundred times as long as one of a batch.
            is_slow = surface.of_users or any(each.name in SLOW_NAMES for each in surface.parameters)
            tries_of_start = effort * (150 + 400 * min(size, 3)) / (4 if is_slow else 1)
            self.population = int(min(max(6 * size, 12), max(tries_of_start / 20, 6)))
            self.generations = int(tries_of_start / self.population)
            self.fewest_starts, self.most_starts, self.agreeing = 3, 8 if surface.of_users else 4, 2
            self.growing_walkers = max(int(16 * effort * min(switching, 3)), 12) if surface.of_users else 0
            self.walkers = 12
            self.moves = 4 + int(1.5 * tries_of_start / self.walkers)


class Search:
    """Makes the starts. The best point that they found is `surface.best`.

    Attributes:
        peaks: One for each start, the highest first. The `shortfalls` say how far each lies under the first.
        agreeing: How many are as high as the first, to within the `plausible_drop`. It `is_sure` if enough are.
    """

    def __init__(self, surface: Surface, effort: float, random: np.random.Generator) -> None:
        self.surface, self.budget, self.random = surface, Budget(surface, effort), random
        self.plausible_drop = PLAUSIBLE_AMONG_JUMPS if surface.jumps else PLAUSIBLE
        self.peaks: list[Peak] = []
        explored = _some_episodes(surface, random)
        for number in range(self.budget.most_starts):
            self.peaks.append(self._start(explored, number))
            self.peaks.sort(key=lambda peak: -peak.log_likelihood)
            self.shortfalls = [self.peaks[0].log_likelihood - peak.log_likelihood for peak in self.peaks]
            self.agreeing = sum(shortfall <= self.plausible_drop for shortfall in self.shortfalls)
            self.is_sure = self.agreeing >= self.budget.agreeing
            if self.is_sure and number + 1 >= self.budget.fewest_starts:
                break
        surface(surface.start[None])  # The given problem may be the best of all.
        if explored is not surface:
            self.polish(surface, explored.within(self.plausible_drop + len(surface.start)))

    def polish(self, surface: Surface, points: Floats) -> Peak:
        """Find the peak among points that are already near it."""
        population = points[self.random.integers(len(points), size=self.budget.population)]
        if surface.jumps:
            return _evolve(surface, population, self.budget.generations // 2, self.random)
        return _climb(surface, population[surface(population).argmax()], self.random)

    def _start(self, surface: Surface, number: int) -> Peak:
        """Only the first start is told the given problem's values."""
        budget, random = self.budget, self.random
        if not surface.jumps:
            return _climb(surface, _scattered(surface, 1, random)[0] if number else surface.start, random)
        # Walkers are for several switch points above all, and then take two starts in three. Otherwise they take one.
        # A user's parameter has so wide a range that evolution is of use only near the given value.
        walks = number % 3 > 0 if surface.switching.sum() > 1 else number % 3 == 1
        if budget.growing_walkers and (walks or (surface.of_users and number)):
            return self.polish(surface, follow_growing_log(surface, budget.growing_walkers, random))
        population = _scattered(surface, budget.population, random)
        population[0] = population[0] if number else surface.start
        return _evolve(surface, population, budget.generations, random)


def _some_episodes(surface: Surface, random: np.random.Generator) -> Surface:
    sample = surface.sample
    count = max(math.ceil(sample.episode_count * MOST_ROWS / len(sample)), FEWEST_EPISODES)
    if count >= sample.episode_count:
        return surface
    return surface.on(sample.part(random.permutation(sample.episode_count)[sample.episodes] < count))


def _scattered(surface: Surface, count: int, random: np.random.Generator) -> Floats:
    points = random.random((count, len(surface.start)))
    if len(surface.start) > MOST_NUMBERS_FROM_ANYWHERE or not surface.jumps:
        leaning = surface.start + random.uniform(0.05, 0.5, (count, 1)) * (points - surface.start)
        points = np.where(surface.switching, points, leaning)
    return surface.in_order(points)


def _evolve(surface: Surface, population: Floats, generations: int, random: np.random.Generator) -> Peak:
    from scipy.optimize import differential_evolution

    result = differential_evolution(
        lambda points: -surface(points.T),
        [(0, 1)] * len(surface.start),
        strategy="randtobest1bin",
        init=population,
        maxiter=generations,
        tol=0,
        atol=SETTLED,
        recombination=0.9,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=random,
    )
    return _newton_steps(surface, Peak(-float(result.fun), result.x), most=5 if surface.batched else 1)


def _highest_of(surface: Surface, points: Floats) -> Peak:
    found = surface(points)
    return Peak(float(found.max()), points[found.argmax()])


def _climb(surface: Surface, start: Floats, random: np.random.Generator) -> Peak:
    """Take Newton steps from a point, and scan the axes of the switch points before and after."""
    peak = _highest_of(surface, np.clip(start, START_MARGIN, 1 - START_MARGIN)[None])
    for _ in range(2 if surface.switching.any() else 1):
        for axis in np.flatnonzero(surface.switching):
            points = np.tile(peak.point, (SCAN_POINTS + 1, 1))
            points[1:, axis] = (np.arange(SCAN_POINTS) + random.random()) / SCAN_POINTS
            peak = _highest_of(surface, points)
        peak = _newton_steps(surface, peak)
    return peak


def _newton_steps(surface: Surface, peak: Peak, most: int = MOST_STEPS) -> Peak:
    for _ in range(most):
        gradient, covariance = surface.slope(peak.point)
        points = peak.point + np.outer(STEP_LENGTHS, covariance @ gradient)
        found = _highest_of(surface, np.clip(points, WALL_MARGIN, 1 - WALL_MARGIN))
        gain = found.log_likelihood - peak.log_likelihood
        peak = found if gain > 0 else peak
        if gain < NO_GAIN:
            break
    return peak


FIRST_ROWS = 30
GROWTH = 1.35
"""How much longer the log gets in each stage. Slower growth is less likely to lose the peak, and takes longer."""
MOVES_IN_A_STAGE = 6
USERS_SURPLUS, NEAR_GIVEN = 5, 0.12
"""Most of the range of a user's parameter is far off. So this many times more walkers begin than go on, and the surplus
begins within this share of the range from the given values, which is about a factor of 10."""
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

    def go_on_to(self, surface: Surface, count: int) -> None:
        """Take in more rows. The walkers that explain them best multiply to `count`, and the others die out."""
        found = surface(self.points)
        chosen = self._resampled(found - self.log_likelihoods, count)
        self._surface, self.points, self.log_likelihoods = surface, self.points[chosen], found[chosen]

    def _resampled(self, log_weights: Floats, count: int) -> Integers:
        weights = np.zeros(0)
        for softness in 0.7 ** np.arange(100):
            weights = np.exp(softness * (log_weights - log_weights.max()))
            if weights.sum() ** 2 >= LEAST_VARIETY * count * (weights @ weights):
                break
        marks = (np.arange(count) + self._random.random()) / count * weights.sum()
        return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)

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
    points = random.random((count * (USERS_SURPLUS if surface.of_users else 1), len(surface.start)))
    if surface.of_users:  # The given values hint at the sign and the size.
        near = points[count:]
        near[:] = np.clip(surface.start + NEAR_GIVEN * (2 * near - 1), 0, 1)
    walkers = Walkers(surface.on(sample.part(ranks == 0)), points, random)
    for stage in (*surfaces, surface):
        walkers.go_on_to(stage, count)
        for _ in range(MOVES_IN_A_STAGE):
            walkers.move()
    return walkers.points
