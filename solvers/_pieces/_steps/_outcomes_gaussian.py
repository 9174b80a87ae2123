"""The outcomes of a step under Gaussian signals. docs/solver.md derives their bends."""

import math

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, subroutine
from anticq_gym.model._filter import gaussian_likelihoods, log_odds, standard_score
from anticq_gym.solvers._pieces._cells import EPSILON, ROUNDING
from anticq_gym.solvers._pieces._steps._outcomes import Workspace


@subroutine
def gaussian_outcomes(
    switches: Floats, actions: Integers, shares: Floats, shift: float, predicted: tuple[float, float], work: Workspace
) -> tuple[int, float]:
    """List one outcome for each action. Return their number, and the chance that rounding has given to wrong ones.

    A likelihood is a sum of differences of the normal distribution function, taken at the switch points.
    """
    for end in range(2):
        gaussian_likelihoods(switches, actions, shares, shift, predicted[end], work.likelihoods[end])
    for action, outcome in enumerate(work.outcomes):
        for state in range(2):
            outcome["bend"][state] = 0.0
            for end in range(2):
                outcome["likelihood"][end, state] = work.likelihoods[end, action, state]
    low, high = predicted
    steepest = 1.0 / max(min(low * (1.0 - low), high * (1.0 - high)), 1e-100)  # Of the log-odds.
    travel = (high - low) * steepest / shift  # No standard score moves further across the cell.
    scale = travel * travel / 8.0
    low, high = log_odds(low), log_odds(high)
    misplaced = EPSILON * actions.size  # Each interval and member adds a term to a sum of at most 1.
    for state in range(2):
        last_bend, last_least = 0.0, 0.0
        for index in range(len(switches)):
            least = standard_score(switches[index], high, shift, state)
            most = standard_score(switches[index], low, shift, state)
            density, size = _scores(least, most)
            misplaced += 2.0 * _rounding_of_tail(density, abs(switches[index]) + max(-low, high), shift)
            edge_bend = min(density * min(scale * (size + shift), most - least), 1.0)
            bend = last_bend + edge_bend
            if index > 0:  # The two edges of a narrow interval bend together.
                density, size = _scores(last_least, most)
                bend = min(bend, scale * (least - last_least) * density * (size * (size + shift) + 1.0))
            for member in range(len(shares)):
                work.outcomes[actions[index, member]]["bend"][state] += shares[member] * bend
            last_bend, last_least = edge_bend, least
        for member in range(len(shares)):
            work.outcomes[actions[len(switches), member]]["bend"][state] += shares[member] * last_bend
    return len(work.outcomes), min(misplaced, 1.0)


@inline
def _scores(low: float, high: float) -> tuple[float, float]:
    """The highest normal density, and the largest size, among standard scores from `low` to `high`."""
    nearest = max(low, -high, 0.0)
    return math.exp(-0.5 * nearest * nearest) / math.sqrt(2.0 * math.pi), max(-low, high)


@inline
def _rounding_of_tail(density: float, log_odds_size: float, shift: float) -> float:
    """The error of the normal tail at a switch point, which enters the intervals on both its sides.

    The standard score is a difference of log-odds over the shift, so a small shift magnifies their rounding, and the
    tail moves by that times the density. `erfc` adds a few units of the tail itself, which is under twice the density.
    """
    return ROUNDING * density * ((1.0 + log_odds_size) / shift + shift + 2.0)
