"""The optimal detector, and the cost and regret of any policy."""

from anticq_gym.solvers._equilibrium import subgame_equilibrium
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._scoring._evaluate import Evaluation, evaluate
from anticq_gym.solvers._solution import AccuracyWarning, Solution
from anticq_gym.solvers._solve import solve
from anticq_gym.solvers._tradeoff import tradeoff_curve

__all__ = [
    "AccuracyWarning",
    "Evaluation",
    "IntervalPolicy",
    "Solution",
    "evaluate",
    "solve",
    "subgame_equilibrium",
    "tradeoff_curve",
]
