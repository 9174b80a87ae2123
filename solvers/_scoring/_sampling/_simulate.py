"""The cost of any policy, from simulated episodes."""

import warnings
from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.solvers._scoring._audit._audit import PEEKING
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._evaluation import Score
from anticq_gym.solvers._scoring._play import play
from anticq_gym.solvers._scoring._sampling._confidence import BLOCKS, Design, half_width
from anticq_gym.solvers._scoring._sampling._ledger import MAX_STEPS, Ledger
from anticq_gym.solvers._solution import AccuracyWarning, Solution

BEYOND_CHANCE = 2.8
"""Two means differ beyond chance if they are this many half-widths apart, which is 5.5 standard errors."""
UNSEEN_IN_A_COMPARISON = 5
"""So many of the dearest mistakes may be missing from one of the two."""
SOLVER_ERRORS = 10
"""Where the optimum seldom goes, its values may be off by several times the error at the start."""


def sample_episodes(actor: Actor, parts: EnvParts, solutions: Sequence[Solution], design: Design, seed: int) -> Score:
    """Estimate the cost as the optimum plus the mean regret of an episode, and hold that to the costs really paid."""
    ledger = Ledger(solutions, design.episodes)
    for step in play(actor, parts, design.lanes, seed, design.episodes):
        ledger.add(step)
    ledger.settle()
    optimal = np.array([each.cost for each in solutions])
    dearest = max(ledger.delay_costs.max(), ledger.false_alarm_costs.max(), ledger.gaps.max())
    if _differ(ledger.realized_cost, ledger.expected_cost, dearest):
        raise ValueError(PEEKING)
    regrets, plain_regrets = ledger.gaps, ledger.expected_cost - optimal[ledger.problem]
    if _differ(regrets, plain_regrets, dearest, SOLVER_ERRORS * max(each._error for each in solutions)):
        regrets = plain_regrets  # These spread more, but do not rest on the solution's values.
    _warn_of_drift(regrets, design, dearest)

    unseen = design.unseen_chance * dearest
    if design.by_chance and actor.remembers:  # One toss can make it wait out the episode.
        waiting_out = ledger.delay_costs.max() * min(parts.setup.step_limit, MAX_STEPS)
        unseen = max(unseen, design.unseen_chance / design.lanes * waiting_out)
    visits = np.bincount(ledger.problem, minlength=len(solutions))
    return Score(
        cost=float(optimal.mean() + regrets.mean()),
        delay=float(ledger.delay.mean()),
        false_alarm_rate=float(ledger.false_alarm.mean()),
        truncation_rate=float(ledger.truncated.mean()),
        error=design.error(regrets, ledger.lane, unseen),
        delay_error=design.error(ledger.delay, ledger.lane, design.unseen_chance * max(ledger.delay.max(), 1)),
        false_alarm_error=design.error(ledger.false_alarm, ledger.lane, design.unseen_chance),
        nudge_cost=float(ledger.nudge_cost.mean()),
        # A wrapper that seeds the env itself can keep a problem from ever being drawn.
        problem_regrets=np.bincount(ledger.problem, regrets) / visits if visits.all() else None,
        **_regret_by_cause(ledger, float(regrets.mean())),
    )


def _differ(one: Floats, two: Floats, dearest: float, allowed: float = 0.0) -> bool:
    """Whether two measures of each episode have different means, beyond chance and beyond what is `allowed`."""
    differences, episodes = one - two, len(one)
    error = half_width(differences, np.arange(episodes), UNSEEN_IN_A_COMPARISON * dearest / episodes)
    return bool(abs(differences.mean()) > BEYOND_CHANCE * error + allowed)


def _regret_by_cause(ledger: Ledger, regret: float) -> dict[str, float]:
    """Share out the regret as the gaps do. They add up to it, but for the solution's own error."""
    early, late, wrong_way = (float(gaps.mean()) for gaps in (ledger.early, ledger.late, ledger.wrong_way))
    scale = regret / total if (total := early + late + wrong_way) > 0 else 0.0
    return {"early_regret": scale * early, "nudge_regret": scale * wrong_way}


def _warn_of_drift(regrets: Floats, design: Design, dearest: float) -> None:
    """A policy that acts by chance cannot be asked to repeat itself, so compare its first half with its second."""
    blocks = design.blocks()
    if not design.by_chance or blocks[-1] + 1 < BLOCKS:
        return
    first, second = np.split(np.bincount(blocks, regrets) / np.bincount(blocks), 2)
    if _differ(first, second, dearest=0.0, allowed=design.unseen_chance * dearest):
        warnings.warn(
            f"the policy changed while it was scored, as with an ε that decays by the call: its regret was "
            f"{first.mean():.3g} in the first half of the episodes, and {second.mean():.3g} in the second",
            AccuracyWarning,
            stacklevel=5,  # On behalf of `evaluate`.
        )
