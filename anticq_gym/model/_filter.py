"""Bayes' rule and the agents' choices, as kernels that the envs and the solver share.

`predict` and `posterior` are written so that rounding keeps them monotone in the belief. That lets
the solver find the exact float at which the env's behaviour changes, so the two break ties alike.
"""

import math

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, subroutine, unsigned


@inline
def predict(belief: float, change_rate: float) -> float:
    return min(change_rate + belief * (1.0 - change_rate), 1.0)


@inline
def likelihood_ratio(before: float, after: float) -> float:
    """How much likelier an event is before the change than after it."""
    return before / after if after > 0.0 else math.inf


@inline
def posterior(predicted: float, ratio: float) -> float:
    odds_against = (1.0 - predicted) / predicted
    return 1.0 if odds_against <= 0.0 else 1.0 / (1.0 + ratio * odds_against)


@inline
def log_odds(belief: float) -> float:
    """The log-odds, kept finite at beliefs 0 and 1."""
    return math.log(max(belief, 1e-300) / max(1.0 - belief, 1e-300))


@inline
def belief_at(log_odds: float) -> float:
    """The inverse of the log-odds, without overflow."""
    small = math.exp(-abs(log_odds))
    return (1.0 if log_odds > 0.0 else small) / (1.0 + small)


@inline
def interval_of(starts: Floats, first: int, end: int, value: float) -> int:
    """The last index in [first, end) whose start is at most `value`."""
    size = end - first
    while size > 1:  # Arithmetic in place of a branch, which the processor could not predict.
        half = size >> 1
        first += half * int(starts[unsigned(first + half)] <= value)
        size -= half
    return first


@subroutine
def pull_back(target: float, change_rate: float, ratio: float, low: float, high: float) -> float:
    """The first float in (low, high] whose posterior reaches `target`, given that `low`'s does not."""
    if 0.0 < ratio < math.inf and change_rate < 1.0:
        guess = (target * ratio / (target * ratio + (1.0 - target)) - change_rate) / (1.0 - change_rate)
        below, above = guess - 2e-15, guess + 2e-15
        if low < below < high and posterior(predict(below, change_rate), ratio) < target:
            low = below
        if low < above < high and posterior(predict(above, change_rate), ratio) >= target:
            high = above
    while True:
        middle = 0.5 * (low + high)
        if not low < middle < high:
            return high
        if posterior(predict(middle, change_rate), ratio) < target:
            low = middle
        else:
            high = middle


@inline
def standard_score(switch_log_odds: float, prior_log_odds: float, shift: float, state: int) -> float:
    """Where a switch point lies among the private log-odds, which are normal given the state."""
    return (switch_log_odds - prior_log_odds) / shift + (0.5 - state) * shift


@inline
def gaussian_likelihoods(
    switches: Floats, actions: Integers, shares: Floats, shift: float, predicted: float, likelihoods: Floats
) -> None:
    """Fill `likelihoods[action, state]`, where `actions[interval, member]` changes at the log-odds `switches`."""
    prior = log_odds(predicted)
    for state in range(2):
        for action in range(len(likelihoods)):
            likelihoods[action, state] = 0.0
        below, above = 0.0, 1.0
        for index in range(len(switches) + 1):
            mass = above
            if index < len(switches):
                score = standard_score(switches[index], prior, shift, state)
                # Working from the nearer tail keeps small probabilities accurate.
                tail = 0.5 * math.erfc(abs(score) * math.sqrt(0.5))
                if score <= 0.0:
                    mass, below, above = tail - below, tail, 1.0 - tail
                else:
                    mass, above = above - tail, tail
            for member in range(len(shares)):
                likelihoods[unsigned(actions[index, member]), state] += shares[member] * max(mass, 0.0)


@inline
def advantage(
    rewards: Floats, plan: int, segment: int, action: int, rival: int, position: float, belief: float
) -> float:
    """The expected reward of a second action over its rival, at `position` from 0 to 1 in the segment."""
    before_start = rewards[plan, segment, action, 0, 0] - rewards[plan, segment, rival, 0, 0]
    before_end = rewards[plan, segment, action, 0, 1] - rewards[plan, segment, rival, 0, 1]
    after_start = rewards[plan, segment, action, 1, 0] - rewards[plan, segment, rival, 1, 0]
    after_end = rewards[plan, segment, action, 1, 1] - rewards[plan, segment, rival, 1, 1]
    before = before_start + position * (before_end - before_start)
    after = after_start + position * (after_end - after_start)
    return before + belief * (after - before)


@inline
def second_action(rewards: Floats, plan: int, segment: int, position: float, belief: float) -> int:
    """The best second action; the first on a tie."""
    best = 0
    for action in range(1, rewards.shape[2]):
        wins = advantage(rewards, unsigned(plan), segment, unsigned(action), unsigned(best), position, belief) > 0.0
        best += int(wins) * (action - best)
    return best
