"""`paper`: the paper's numerical figures, and each claim that it prints beside what we compute.

They are on its axes: π(2) is 1 − belief, action 1 stops and action 2 continues.
"""

import csv
import functools
import io
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from anticq_gym._support._checks import Floats
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style
from anticq_gym.cli._output import intervals_text, print_json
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


def _cost_surfaces() -> Figure:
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
            out / "cost_by_accuracy.png": _cost_surfaces(),
        }
        for path, figure in figures.items():
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            replace_file(path, [image.getvalue()])
    return list(figures)


Claim = tuple[str, str, Any]
"""The paper's claim, our result, and whether they agree."""
LEAST_JUMP = 1e-6
ROUNDING = 1e-8
SAME_COST = 1e-5
"""Ten times the tolerance to which the cost surfaces are solved."""
AS_PRINTED = 1e-3
"""The paper prints three decimals."""
GRID_INTERVALS = 999
"""Between the paper's 1,000 points."""


def _stops(solution: Solution) -> list[tuple[float, float]]:
    """The stopping set on the paper's axis, π(2) = 1 − belief."""
    return [(round(1 - high, 4), round(1 - low, 4)) for low, high in reversed(solution.stopping_set())]


def _jumps(solution: Solution) -> Floats:
    """Where in π(2) the value jumps, the largest jump first."""
    sizes = np.abs(solution._values[1:, 0] - solution._values[:-1, 1])
    order = np.argsort(-sizes)
    return 1 - solution._cells.low[1:][order[sizes[order] > LEAST_JUMP]]


def _shape(claim: str, solution: Solution, concave: bool) -> Claim:
    found = bool((np.diff(solution.value(1 - NO_CHANGE), 2) <= ROUNDING).all())
    return claim, f"{'concave' if found else 'not concave'}; jumps: {len(_jumps(solution))}", found == concave


def _classical() -> list[Claim]:
    exact = solve("Classical")
    stops, on_grid = _stops(exact), _stops(solve("Classical", method="grid"))
    last_point = np.floor(on_grid[0][1] * GRID_INTERVALS) / GRID_INTERVALS
    return [
        _shape("The classical value function is concave", exact, True),
        ("The classical policy is a threshold", f"stops on {intervals_text(stops)}", len(stops) == 1),
        (
            "The classical threshold is π(2) = 0.466",
            f"{stops[0][1]:.4f}, or {last_point:.4f} on the paper's 1,000-point grid",
            abs(stops[0][1] - 0.466) < AS_PRINTED,
        ),
    ]


def _change_blindness() -> list[Claim]:
    solution = solve("ChangeBlindness")
    stops = _stops(solution)
    return [
        _shape("With change blindness the value function is not concave", solution, False),
        ("Its stopping set is disconnected", f"stops on {intervals_text(stops)}", len(stops) > 1),
    ]


def _betting() -> list[Claim]:
    solution, jump = betting(1.3), _jumps(betting(1.0))[0]
    fall = -np.diff(solution.value(1 - NO_CHANGE)).min()
    stops = {alpha: _stops(betting(alpha)) for alpha in (0.5, 1.0, 1.3)}
    return [
        _shape("Betting with α = 0.5 has a concave value function", betting(0.5), True),
        _shape("Betting with α = 1.3 has a value function that is not concave", solution, False),
        (
            "It has several jumps",
            f"at π(2) = {', '.join(f'{at:.4f}' for at in _jumps(solution))}",
            len(_jumps(solution)) > 1,
        ),
        ("It is not increasing in π(2)", f"its largest fall is {fall:.3f}", fall > 0),
        (
            "The betting policy is still a threshold",
            "; ".join(f"α = {alpha:g} stops on {intervals_text(each)}" for alpha, each in stops.items()),
            all(len(each) == 1 for each in stops.values()),
        ),
        ("With α = 1 the value jumps just after π(2) = 0.8", f"at {jump:.4f}", 0.8 < jump < 0.82),
    ]


def _costs() -> list[Claim]:
    agents, classical = cost_surfaces()
    flat_until = ACCURACIES[np.argmax(np.abs(agents - agents[0]).max(axis=1) > SAME_COST) - 1]
    excess = agents - classical
    return [
        (
            "With agents, the cost is the same for all accuracies up to 0.92",
            f"up to {flat_until:g}, in steps of 0.01",
            flat_until == 0.92,
        ),
        (
            "The cost with agents is never below the classical detector's",
            f"it is higher by {excess.min():z.4f} to {excess.max():.4f}",
            excess.min() > -SAME_COST,
        ),
    ]


def _deposit() -> list[Claim]:
    problem = as_problem("Accommodation")
    beta = problem._to_dict()["agent"]["beta"]
    found, printed = 1 - problem._members[0].table.switch_points[0][0], (1 + beta**0.5) * 2 / 3
    return [
        (
            "The agent deposits when β > 1 − 3η + 9η²/4",
            f"with β = {beta:g} it deposits for η up to {found:.4f}; the formula gives {printed:.4f}",
            abs(found - printed) < AS_PRINTED,
        )
    ]


def check_claims() -> list[dict[str, Any]]:
    claims = [*_classical(), *_change_blindness(), *_betting(), *_costs(), *_deposit()]
    return [{"claim": claim, "result": result, "agrees": bool(agrees)} for claim, result, agrees in claims]


def write_claims(claims: list[dict[str, Any]], out: Path) -> Path:
    writer = csv.DictWriter(text := io.StringIO(), list(claims[0]))
    writer.writeheader()
    writer.writerows(claims)
    replace_file(path := out / "claims.csv", [text.getvalue().encode("utf-8-sig")])  # The mark lets Excel read Greek.
    return path


def run_paper(arguments: Namespace) -> None:

    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    claims = check_claims()
    files = [*write_figures(out), write_claims(claims, out)]
    if arguments.json:
        return print_json({"claims": claims, "files": [str(path) for path in files]})
    for claim in claims:
        print(f"{'agrees ' if claim['agrees'] else 'DIFFERS'}  paper: {claim['claim']}")
        print(f"         here:  {claim['result']}")
    print("\n" + "\n".join(map(str, files)))
