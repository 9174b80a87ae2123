"""Draw the pictures of the README and the tutorial: python docs/pictures/draw.py"""

import os
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.solvers import solve

HERE = Path(__file__).resolve().parent
SEED = 9
"""Chosen for a short episode that ends in a true alarm."""
BLUE, ORANGE, GREEN, GREY, SAND = "#0072b2", "#d55e00", "#009e73", "#999999", "#fdebc8"


def play_one_episode(seed):
    """Nudge1 without its poll, under the optimal policy. The signals are private, so they are read from the lane."""
    env = gym.make("anticq/Nudge1-v0", nudges=[], info="full", render_mode="ansi").unwrapped
    solution, steps = solve(env.problem), []
    observation, _ = env.reset(seed=seed)
    while solution.policy(observation) == 0:
        observation, _, _, _, info = env.step(0)
        lane, herding = env._lanes[0], env._viewers[0]._episodes[0]._herds(len(steps) + 1)
        steps.append((lane["signal"], lane["first_action"], info["belief"], info["changed"], herding))
    return *np.array(steps, float).T, solution.stopping_set()[0][0]


def draw_episode(signals, actions, beliefs, changed, herding, threshold):
    times = np.arange(1, len(beliefs) + 1)
    change, alarm = times[changed.argmax()] - 0.5, times[-1]
    figure = Figure((9, 3.9), layout="constrained")
    hidden, seen, belief = panels = figure.subplots(3, sharex=True, height_ratios=[1, 1, 2.6])
    hidden.scatter(times, signals, s=22, color=GREY)
    hidden.set(yticks=[0, 1], yticklabels=["good news", "bad news"], ylim=(-0.6, 1.6))
    hidden.set_title("Each person gets a noisy private signal. You never see these.", loc="left")
    seen.scatter(times, actions, s=22, color="black", zorder=3)
    seen.set(yticks=[0, 1], yticklabels=["stays", "leaves"], ylim=(-0.6, 1.6))
    seen.set_title(
        "You see only what they do. In the shaded steps they follow the herd, whatever their signal.", loc="left"
    )
    for time in times[herding > 0]:
        seen.axvspan(time - 0.5, time + 0.5, color=SAND, linewidth=0)
    belief.plot([0, *times], [0, *beliefs], color=BLUE, linewidth=2)
    belief.axhline(threshold, color=ORANGE, linestyle=":")
    belief.text(0.5, threshold - 0.03, "the optimal policy stops above this line", color=ORANGE, va="top")
    belief.plot(alarm, beliefs[-1], "o", color=ORANGE, markersize=9)
    belief.text(alarm, beliefs[-1] + 0.1, f"alarm, {alarm - change - 0.5:.0f} steps late", color=ORANGE, ha="center")
    belief.text(change - 0.4, 0.9, "the hidden change", color=GREEN, ha="right")
    belief.set(xlabel="step", ylabel="belief in a change", xlim=(0, alarm + 4), ylim=(0, 1.05))
    belief.set_title("Raise the alarm soon after the change, but not before it.", loc="left")
    for panel in panels:
        panel.axvline(change, color=GREEN, linewidth=2)
    return figure


if __name__ == "__main__":
    with own_style():
        draw_episode(*play_one_episode(SEED)).savefig(HERE / "episode.png", dpi=120)
    os.chdir(HERE)  # The tutorial's own code makes its pictures.
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", (HERE.parent / "tutorial.md").read_text("utf-8"))), {})
