"""The optimal detector, and the cost and regret of any policy."""

from anticq_gym._stored._modules import add_old_names
from anticq_gym.solvers._detector import Detector
from anticq_gym.solvers._false_alarm_rate import tradeoff_curve
from anticq_gym.solvers._mixture._bounds import MixtureSolution
from anticq_gym.solvers._optimal_policy import optimal_policy
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._scoring._evaluate import RunLengths, evaluate, run_lengths
from anticq_gym.solvers._scoring._evaluation import Evaluation
from anticq_gym.solvers._solution import AccuracyWarning, Solution
from anticq_gym.solvers._solve import solve, subgame_equilibrium

__all__ = [
    "AccuracyWarning",
    "Detector",
    "Evaluation",
    "IntervalPolicy",
    "MixtureSolution",
    "RunLengths",
    "Solution",
    "evaluate",
    "optimal_policy",
    "run_lengths",
    "solve",
    "subgame_equilibrium",
    "tradeoff_curve",
]

add_old_names()
