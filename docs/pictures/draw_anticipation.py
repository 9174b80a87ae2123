"""Draw the three pictures of the page on anticipation: python docs/pictures/draw_anticipation.py"""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from anticq_gym import baselines
from anticq_gym._support._style import own_style
from anticq_gym.solvers import evaluate, solve

HERE = Path(__file__).resolve().parent
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
BETAS = {"Deadline": np.linspace(0, 2, 21), "Accommodation": np.array([0, 1e-9, *np.linspace(0.025, 0.3, 12)])}


def draw_days():
    figure = Figure((7, 3), layout="constrained")
    panel = figure.subplots()
    for label, naive, style in [
        ("sophisticated: foresees its later selves", False, {"color": BLUE, "linewidth": 2.5}),
        ("naive: trusts them to keep to its plan", True, {"color": ORANGE, "linestyle": "--"}),
    ]:
        table = gym.make("anticq/Deadline-v0", naive=naive).unwrapped.problem._members[0].table
        panel.stairs(table.plans[0], [0, *table.switch_points[0], 1], baseline=None, label=label, **style)
    panel.set(xlabel="private belief that the change has happened", ylabel="day of the chore", xlim=(0, 0.6))
    panel.set_title("A sophisticated agent's day zigzags with its belief", loc="left")
    panel.legend(loc="center left", bbox_to_anchor=(0.19, 0.72), frameon=True, edgecolor="none", framealpha=1)
    return figure


def draw_stopping():
    figure = Figure((7, 3), layout="constrained")
    panel, beliefs = figure.subplots(), np.linspace(0.45, 1, 2201)
    for label, changes, style in [
        ("Dread", {}, {"color": BLUE, "linewidth": 2}),
        ("the same agents with β = 0", {"beta": 0}, {"color": ORANGE, "linestyle": "--"}),
    ]:
        problem = gym.make("anticq/Dread-v0", **changes).unwrapped.problem
        solution = solve(problem)
        panel.plot(beliefs, problem.false_alarm_cost * (1 - beliefs) - solution.value(beliefs), label=label, **style)
        for index, (low, high) in enumerate([] if changes else solution.stopping_set()):
            panel.axvspan(
                low, high, color=BLUE, alpha=0.12, linewidth=0, label="" if index else "Dread's optimum stops"
            )
    panel.set(xlabel="public belief that the change has happened", ylabel="regret of stopping now", xlim=(0.45, 1))
    panel.set_title("On Dread, the optimum stops in two intervals", loc="left")
    panel.legend(loc="upper right", frameon=True, edgecolor="none", framealpha=1)
    return figure


def costs_at(task, beta):
    """Of the classical detector, the optimum and the blind detector."""
    env = gym.make(f"anticq/{task}Memory-v1", beta=beta)
    problem = env.unwrapped.problem
    blind = evaluate(baselines.anticipation_blind(problem), env)
    print(
        f"{task}, β = {beta:.3g}: {blind.cost:.2f} ± {blind.error:.2f}, {blind.truncation_rate:.1%} at the step limit"
    )
    return baselines.classical_detector(problem).cost, solve(problem).cost, blind.cost


def draw_costs():
    figure = Figure((8, 3.4), layout="constrained")
    for panel, (task, betas) in zip(figure.subplots(1, 2), BETAS.items(), strict=True):
        classical, optimal, blind = np.transpose([costs_at(task, beta) for beta in betas])
        panel.plot(betas, blind, "o-", color=ORANGE, markersize=3, label="blind to anticipation")
        panel.plot(betas, optimal, "o-", color=BLUE, markersize=3, label="optimal")
        panel.plot(betas, classical, "--", color=GREY, label="classical detector, who sees the signals")
        panel.set(xlabel="β, the weight of anticipation", ylabel="mean cost", ylim=(0, None))
        panel.set_title(task, loc="left")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    with own_style():
        draw_days().savefig(HERE / "anticipation_days.png", dpi=120)
        draw_stopping().savefig(HERE / "anticipation_stopping.png", dpi=120)
        draw_costs().savefig(HERE / "anticipation_costs.png", dpi=120)
