"""The paper's numerical figures, on its axes: π(2) is 1 − belief, action 1 stops and action 2 continues."""

import functools
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from anticq_gym._support._checks import Floats
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style
from anticq_gym.model._agents import SignalAgent
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Solution, solve
from anticq_gym.tasks._table import as_problem

NO_CHANGE = np.linspace(0, 1, 4001)
ACCURACIES = np.arange(50, 100) / 100
FALSE_ALARM_COSTS = np.arange(1, 21) / 5
_AXIS = "π(2), the belief that there has been no change"


@functools.cache
def betting(alpha: float) -> Solution:
    return solve(as_problem("Betting").replace(alpha=alpha))


@functools.cache
def cost_surfaces() -> tuple[Floats, Floats]:
    """The optimal cost by accuracy and false-alarm cost, with agents and for the classical detector."""
    base = as_problem("Betting").replace(alpha=1.0, initial_belief=0.2)

    def surface(problem: Problem) -> Floats:
        problems = [problem.replace(signal_matrix=[[1 - right, right], [right, 1 - right]]) for right in ACCURACIES]
        return np.array(
            [
                [solve(each.replace(false_alarm_cost=cost), tolerance=1e-6).cost for cost in FALSE_ALARM_COSTS]
                for each in problems
            ]
        )

    return surface(base), surface(base.replace(agent=SignalAgent()))


def _policy_and_value(task: str, title: str) -> Figure:
    solution, figure = solve(task), Figure((9, 3.4), layout="constrained")
    policy, value = figure.subplots(1, 2)
    continuing, stopping = solution.q(1 - NO_CHANGE).T
    policy.plot(NO_CHANGE, np.where(stopping <= continuing, 1, 2))
    policy.set_yticks([1, 2], ["1 (stop)", "2 (continue)"])
    policy.set(xlabel=_AXIS, xlim=(0, 1), ylim=(0.8, 2.2), title="Optimal policy")
    value.plot(NO_CHANGE, solution.value(1 - NO_CHANGE))
    value.set(xlabel=_AXIS, xlim=(0, 1), ylim=(0, None), ylabel="V(π)", title="Value function")
    figure.suptitle(title)
    return figure


def _betting_values() -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for alpha, width in ((0.5, 4), (1.0, 2.5), (1.3, 1.3)):
        axes.plot(NO_CHANGE, betting(alpha).value(1 - NO_CHANGE), linewidth=width, label=f"α = {alpha:g}")
    axes.set(xlabel=_AXIS, xlim=(0, 1), ylim=(0, None), ylabel="V(π)", title="Betting: the value function by α")
    axes.legend()
    return figure


def _costs() -> Figure:
    figure = Figure((10, 4.6))
    costs, accuracies = np.meshgrid(FALSE_ALARM_COSTS, ACCURACIES)
    top = cost_surfaces()[0].max()
    for index, (title, surface) in enumerate(zip(("With agents", "Classical"), cost_surfaces(), strict=True)):
        axes = figure.add_subplot(1, 2, index + 1, projection="3d")
        axes.plot_surface(accuracies, costs, surface, cmap="viridis", vmin=0, vmax=top)
        axes.set(
            xlabel="signal accuracy",
            ylabel="false-alarm cost f",
            zlabel="optimal cost",
            zlim=(0, top),
            title=title,
        )
        axes.view_init(25, -50)
    figure.suptitle("Betting with α = 1, from π(2) = 0.8")
    figure.subplots_adjust(0, 0.08, 0.95, 0.88)
    return figure


def write_figures(out: Path) -> list[Path]:
    with own_style():
        figures = {
            out / "classical.png": _policy_and_value("Classical", "Classical quickest detection"),
            out / "change_blindness.png": _policy_and_value("ChangeBlindness", "Change blindness"),
            out / "betting_value.png": _betting_values(),
            out / "cost_by_accuracy.png": _costs(),
        }
        for path, figure in figures.items():
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            replace_file(path, [image.getvalue()])
    return list(figures)
