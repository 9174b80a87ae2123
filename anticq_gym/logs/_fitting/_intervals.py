"""95% intervals for the fitted values.

An interval is the middle 95% of draws in proportion to the likelihood, widened to every point tried that is nearly as
likely as the best. The draws follow ridges that bend. The points reach the ends of a profile interval, which few
draws do. In an agent's parameters the likelihood is flat between its jumps, and its top is a thin, slanted plateau. No
slope shows the way along that, so its ends are sought apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.logs._fitting._search import Search, Walkers
from anticq_gym.logs._fitting._surface import DIFFERENCE_STEP, Surface

BURN_IN = 0.4
"""The share of the walkers' moves that is thrown away, while they forget where they began."""
HOTTEST = 2.0
"""Among jumps, walkers stick to one narrow peak. So the likelihood is flattened, at most to its square root."""
REHEATING = 3.5
"""The highest peak may be a needle that luck raised. To leave it, walkers start at their temperature to this power."""
SHORTEST_REACH, BISECTIONS = 1e-5, 10
"""The end of a profile is sought from this distance up to the width of the cube, and found to about 1%."""
ROUND_PLACES = (0.0, 0.5, 1.0)
"""An agent's parameter is exactly 0, or at a limit, at one of these places of the cube, and no draw would hit them."""


def draw_around_peak(search: Search) -> Floats:
    """Return draws in proportion to the likelihood. The surface's record gains the points that bound the intervals."""
    surface, budget, random = search.surface, search.budget, search.random
    best, size = surface.best, len(surface.start)
    covariance = surface.slope(best)[1]
    _try_profiles(surface, best, covariance, search.plausible_drop)
    variances, directions = np.linalg.eigh(covariance)
    spread = directions * np.sqrt(np.maximum(variances, 0))
    temperature = min(1 + (size - 1) / 4, HOTTEST) if surface.jumps else 1
    near = surface.within(search.plausible_drop + size / 2)
    walkers, draws = Walkers(surface, near[random.integers(len(near), size=budget.walkers)], random), []
    burn_in = int(BURN_IN * budget.moves)
    for hotter in np.geomspace(temperature**REHEATING, temperature, burn_in):
        walkers.move(hotter, spread)
    for _ in range(budget.moves - burn_in):
        walkers.move(temperature, spread)
        draws.append(walkers.points.copy())
    if surface.jumps:
        _try_ends_of_plateau(search)
    return np.concatenate(draws)


def intervals_of(
    search: Search, draws: Floats, values_at: Callable[[Floats], dict[str, Floats]] | None = None
) -> dict[str, tuple[Any, Any]]:
    """For the parameters, or for what `values_at` makes of points.

    Where the starts disagree, the intervals also take in all that is plausible beside the better half of them.
    """
    surface, values_at = search.surface, values_at or search.surface.values
    rivals = search.peaks[: 1 if search.is_sure else max(len(search.peaks) // 2, search.budget.agreeing)]
    plausible = surface.within(search.plausible_drop + search.shortfalls[len(rivals) - 1])
    if not search.is_sure:
        plausible = np.vstack([plausible, *(peak.point for peak in rivals)])
    drawn, reached = values_at(draws), values_at(plausible)
    intervals = {}
    for name, values in drawn.items():
        ends = np.concatenate([np.quantile(values, [0.025, 0.975], axis=0), reached[name]])
        intervals[name] = ends.min(axis=0).tolist(), ends.max(axis=0).tolist()
    return intervals


def _try_ends_of_plateau(search: Search) -> None:
    """Along each of the agents' axes, step outwards from the furthest plausible points, and try the round places."""
    surface, count, random = search.surface, search.budget.walkers, search.random
    for axis in np.flatnonzero(surface.switching):
        for side in [-1, 1] * (search.budget.moves // 10):
            plausible = surface.within(search.plausible_drop)
            plausible = plausible[np.argsort(-side * plausible[:, axis])]
            # Three points at a time, mostly from near that end. The first steps by the difference of the others.
            ranks = (len(plausible) ** random.random((3, count))).astype(int) - 1
            first, outer, inner = plausible[np.sort(ranks, axis=0)]
            surface(np.clip(first + (outer - inner) * 2 * random.random((count, 1)), 0, 1))
        plausible = surface.within(search.plausible_drop)
        for place in ROUND_PLACES:
            nearest = plausible[np.argsort(np.abs(plausible[:, axis] - place))[:count]]
            nearest[:, axis] = place
            surface(np.unique(nearest, axis=0))


def _try_profiles(surface: Surface, best: Floats, covariance: Floats, drop: float) -> None:
    """Move each value away from the best until the log-likelihood has fallen by `drop`, which bisection finds.

    It moves along the line on which the other values make up for it as well as they can.
    """
    steps = np.copysign(DIFFERENCE_STEP, 0.5 - best)
    values = surface.values(np.vstack([best, best + np.diag(steps)]))
    numbers = np.hstack([each.reshape(len(each), -1) for each in values.values()])
    lines = ((numbers[1:] - numbers[0]) / steps[:, None]).T @ covariance
    lines /= np.maximum(np.abs(lines).max(axis=1, keepdims=True), 1e-300)
    lines = np.unique(np.vstack([lines, -lines]).round(6), axis=0)
    near, far = np.full(len(lines), SHORTEST_REACH), np.full(len(lines), 2.0)
    for _ in range(BISECTIONS):
        middle = np.sqrt(near * far)
        plausible = surface(np.clip(best + middle[:, None] * lines, 0, 1)) >= surface.highest - drop
        near, far = np.where(plausible, middle, near), np.where(plausible, far, middle)
