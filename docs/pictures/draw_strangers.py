"""Draw an episode of Strangers1 in which the kinds' chances settle: python docs/pictures/draw_strangers.py"""

import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.solvers import Detector

COLOURS = {0: "#009e73", 0.5: "#0072b2", 1: "#d55e00"}


def play(env, detector, seed):
    """Return the chances and the belief at each step, and the step of the change."""
    env.reset(seed=seed)
    detector.reset()
    rows = [[*detector.chances, detector.belief]]
    while not detector.alarm:
        detector.update(env.step(0)[0].argmax())
        rows.append([*detector.chances, detector.belief])
    return np.array(rows), detector.steps - env.step(1)[4]["delay"]


def draw():
    env, detector = gym.make("anticq/Strangers1Memory-v1"), Detector("Strangers1")
    for seed in itertools.count():  # The first episode of a usual length that ends with a chance above .95.
        rows, change = play(env, detector, seed)
        if rows[-1, :-1].max() > 0.95 and 30 < change < len(rows) - 1 < 70:
            break
    figure = Figure((8, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    for kind, chances in zip(detector.problem.kinds, rows.T, strict=False):
        agent, is_true = kind.agent, kind == env.unwrapped.problem
        label = f"β = {agent.beta:g}" + ", naive" * agent.naive + " (true)" * is_true
        top.plot(chances, "--" if agent.naive else "-", color=COLOURS[agent.beta], linewidth=1.5 + is_true, label=label)
    top.set(ylabel="chance of the kind", ylim=(-0.03, 1.03))
    top.set_title("The detector learns who it is watching, and then raises the alarm", loc="left")
    bottom.plot(rows[:, -1], color="black", label="belief")
    bottom.axvline(change, color="#777777", linestyle=":", label="change")
    bottom.plot(len(rows) - 1, rows[-1, -1], "v", color="#cc0077", label="alarm")
    bottom.set(xlabel="step", ylabel="belief", ylim=(-0.03, 1.03))
    for panel in (top, bottom):
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


if __name__ == "__main__":
    with own_style():
        draw().savefig(Path(__file__).with_name("strangers.png"), dpi=120)
