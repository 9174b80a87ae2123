"""`paper`: the paper's numerical figures, and each claim that it prints beside what we compute.

They are on its axes: π(2) is 1 − belief, action 1 stops and action 2 continues.
"""

import io
from argparse import Namespace
from collections.abc import Iterator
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
ALPHAS = 0.5, 1.0, 1.3
LEAST_JUMP = 1e-6
ROUNDING = 1e-8
SAME_COST = 1e-5
"""Ten times the tolerance to which the cost surfaces are solved."""
AS_PRINTED = 1e-3
"""The paper prints three decimals."""
GRID_INTERVALS = 999
"""Between the paper's 1,000 points."""

Claim = tuple[str, str, Any]
"""The paper's claim, our result, and whether they agree."""


def run_paper(arguments: Namespace) -> None:
    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    classical, blindness = solve("Classical"), solve("ChangeBlindness")
    betting = {alpha: solve(as_problem("Betting").replace(alpha=alpha)) for alpha in ALPHAS}
    base = as_problem("Betting").replace(alpha=1.0, initial_belief=0.2)
    surfaces = {"With agents": _cost_surface(base), "Classical": _cost_surface(base.replace(agent=SignalAgent()))}
    with own_style():
        figures = {
            out / "classical.png": _policy_and_value({"Classical quickest detection": classical}),
            out / "change_blindness.png": _policy_and_value({"Change blindness": blindness}),
            out / "betting_value.png": _policy_and_value({f"Betting, α = {each:g}": betting[each] for each in ALPHAS}),
            out / "cost_by_accuracy.png": _draw_surfaces(surfaces),
        }
        for path, figure in figures.items():
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            replace_file(path, [image.getvalue()])
    found = [*_of_detection(classical, blindness), *_of_betting(betting), *_of_costs(*surfaces.values()), _of_deposit()]
    if arguments.json:
        claims = [{"claim": claim, "result": result, "agrees": bool(agrees)} for claim, result, agrees in found]
        return print_json({"claims": claims, "files": list(figures)})
    for claim, result, agrees in found:
        print(f"{'agrees ' if agrees else 'DIFFERS'}  paper: {claim}\n         here:  {result}")
    print("", *figures, sep="\n")


def _cost_surface(problem: Problem) -> Floats:
    """The optimal cost by accuracy and false-alarm cost."""
    problems = [problem.replace(signal_matrix=[[1 - right, right], [right, 1 - right]]) for right in ACCURACIES]
    grid = [each.replace(false_alarm_cost=cost) for each in problems for cost in FALSE_ALARM_COSTS]
    return np.reshape([solve(each, tolerance=1e-6).cost for each in grid], (len(problems), -1))


def _policy_and_value(solutions: dict[str, Solution]) -> Figure:
    figure, axis = Figure((9, 3.6), layout="constrained"), "π(2), the belief that there has been no change"
    policy, value = figure.subplots(1, 2)
    for index, (label, solution) in enumerate(solutions.items()):
        continuing, stopping = solution.q(1 - NO_CHANGE).T
        width = 1.4 * (len(solutions) - index)  # Curves that coincide can all be seen.
        policy.plot(NO_CHANGE, np.where(stopping <= continuing, 1, 2), linewidth=width)
        value.plot(NO_CHANGE, solution.value(1 - NO_CHANGE), linewidth=width, label=label)
    policy.set_yticks([1, 2], ["1 (stop)", "2 (continue)"])
    policy.set(xlabel=axis, xlim=(0, 1), ylim=(0.8, 2.2), title="Optimal policy")
    value.set(xlabel=axis, xlim=(0, 1), ylim=(0, None), ylabel="V(π)", title="Value function")
    figure.legend(loc="outside upper center", ncols=len(solutions))
    return figure


def _draw_surfaces(surfaces: dict[str, Floats]) -> Figure:
    figure, top = Figure((10, 4.6)), np.max(list(surfaces.values()))
    costs, accuracies = np.meshgrid(FALSE_ALARM_COSTS, ACCURACIES)
    for index, (title, surface) in enumerate(surfaces.items()):
        axes = figure.add_subplot(1, 2, index + 1, projection="3d", elev=25, azim=-50, title=title)
        axes.plot_surface(accuracies, costs, surface, cmap="viridis", vmin=0, vmax=top)
        axes.set(xlabel="signal accuracy", ylabel="false-alarm cost f", zlabel="optimal cost", zlim=(0, top))
    figure.suptitle("Betting with α = 1, from π(2) = 0.8")
    figure.subplots_adjust(0, 0.08, 0.95, 0.88)
    return figure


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


def _of_detection(classical: Solution, blindness: Solution) -> Iterator[Claim]:
    yield _shape("The classical value function is concave", classical, True)
    stops, on_grid = _stops(classical), _stops(solve("Classical", method="grid"))
    yield "The classical policy is a threshold", f"stops on {intervals_text(stops)}", len(stops) == 1
    threshold, last_point = stops[0][1], np.floor(on_grid[0][1] * GRID_INTERVALS) / GRID_INTERVALS
    result = f"{threshold:.4f}, or {last_point:.4f} on the paper's 1,000-point grid"
    yield "The classical threshold is π(2) = 0.466", result, abs(threshold - 0.466) < AS_PRINTED
    yield _shape("With change blindness the value function is not concave", blindness, False)
    stops = _stops(blindness)
    yield "Its stopping set is disconnected", f"stops on {intervals_text(stops)}", len(stops) > 1


def _of_betting(by_alpha: dict[float, Solution]) -> Iterator[Claim]:
    yield _shape("Betting with α = 0.5 has a concave value function", by_alpha[0.5], True)
    yield _shape("Betting with α = 1.3 has a value function that is not concave", by_alpha[1.3], False)
    jumps, fall = _jumps(by_alpha[1.3]), -np.diff(by_alpha[1.3].value(1 - NO_CHANGE)).min()
    yield "It has several jumps", f"at π(2) = {', '.join(f'{at:.4f}' for at in jumps)}", len(jumps) > 1
    yield "It is not increasing in π(2)", f"its largest fall is {fall:.3f}", fall > 0
    stops = {alpha: _stops(solution) for alpha, solution in by_alpha.items()}
    result = "; ".join(f"α = {alpha:g} stops on {intervals_text(each)}" for alpha, each in stops.items())
    yield "The betting policy is still a threshold", result, all(len(each) == 1 for each in stops.values())
    jump = _jumps(by_alpha[1.0])[0]
    yield "With α = 1 the value jumps just after π(2) = 0.8", f"at {jump:.4f}", 0.8 < jump < 0.82


def _of_costs(agents: Floats, classical: Floats) -> Iterator[Claim]:
    flat_until = ACCURACIES[np.argmax(np.abs(agents - agents[0]).max(axis=1) > SAME_COST) - 1]
    result = f"up to {flat_until:g}, in steps of 0.01"
    yield "With agents, the cost is the same for all accuracies up to 0.92", result, flat_until == 0.92
    excess = agents - classical
    result = f"it is higher by {excess.min():z.4f} to {excess.max():.4f}"
    yield "The cost with agents is never below the classical detector's", result, excess.min() > -SAME_COST


def _of_deposit() -> Claim:
    problem = as_problem("Accommodation")
    beta = problem._to_dict()["agent"]["beta"]
    found, printed = 1 - problem._members[0].table.switch_points[0][0], (1 + beta**0.5) * 2 / 3
    result = f"with β = {beta:g} it deposits for η up to {found:.4f}; the formula gives {printed:.4f}"
    return "The agent deposits when β > 1 − 3η + 9η²/4", result, abs(found - printed) < AS_PRINTED
