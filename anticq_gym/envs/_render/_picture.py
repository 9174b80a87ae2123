"""An episode as an RGB picture."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from anticq_gym.envs._render._episode import Episode
from anticq_gym.model._packing import layout_of

SIZE = 720, 400
LEFT, RIGHT, TOP, BOTTOM = 96, 696, 64, 250
STRIP_TOP, STRIP_BOTTOM = 266, 338
INK, FAINT, HERD, BELIEF, ALARM, CHANGE = "#222222", "#cccccc", "#fdebc8", "#0072b2", "#d55e00", "#009e73"
NUDGES = ["#cc79a7", "#56b4e9", "#8c6d31", "#6a3d9a"]
"""Any further nudges share the last colour."""
NUDGE_TOP, NUDGE_BOTTOM = 255, 263


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def draw(episode: Episode) -> NDArray[np.uint8]:
    image = Image.new("RGB", SIZE, "white")
    pen, steps = ImageDraw.Draw(image), episode.steps
    now = len(steps) - 1
    span = 20 * math.ceil((now + 1) / 20)
    unit = (RIGHT - LEFT) / span

    def write(x: float, y: float, text: str, anchor: str, colour: str = INK, size: int = 13) -> None:
        pen.text((x, y), text, fill=colour, font=_font(size), anchor=anchor)

    for time, step in enumerate(steps):
        if step.herding:
            pen.rectangle((LEFT + (time - 0.5) * unit, TOP, LEFT + (time + 0.5) * unit, STRIP_BOTTOM), fill=HERD)
    for level in (0, 0.5, 1):
        y = BOTTOM - level * (BOTTOM - TOP)
        pen.line((LEFT, y, RIGHT, y), fill=FAINT)
        write(LEFT - 8, y, f"belief {level:g}", "rm")
    for time in range(0, span + 1, span // 4):
        write(LEFT + time * unit, STRIP_BOTTOM + 6, f"step {time}" if time == 0 else str(time), "mt")

    rows = layout_of(episode.problem).actions
    heights = STRIP_BOTTOM - (np.arange(rows) + 0.5) * (STRIP_BOTTOM - STRIP_TOP) / rows
    for action in range(0, rows, math.ceil(rows / 5)):
        pen.line((LEFT, heights[action], RIGHT, heights[action]), fill=FAINT)
        write(LEFT - 8, heights[action], episode.action_name(action), "rm")
    radius = min(max(unit / 3, 1), 5)
    for time, step in enumerate(steps[1:], 1):
        x, y = LEFT + time * unit, heights[step.action]
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), "white" if step.second_action else INK, INK)
        if step.way:
            colour = NUDGES[min(step.way, len(NUDGES)) - 1]
            pen.rectangle((x - unit / 2, NUDGE_TOP, x + unit / 2, NUDGE_BOTTOM), fill=colour)

    for moment, colour, width in (
        (episode.change_time, CHANGE, 7),
        (now if episode.alarm else None, ALARM, 3),
    ):
        if moment is not None:
            pen.line((LEFT + moment * unit, TOP - 6, LEFT + moment * unit, BOTTOM + 6), fill=colour, width=width)
    line = [(LEFT + time * unit, BOTTOM - step.belief * (BOTTOM - TOP)) for time, step in enumerate(steps)]
    pen.line(line, fill=BELIEF, width=3, joint="curve")
    x, y = line[-1]
    pen.ellipse((x - 4, y - 4, x + 4, y + 4), BELIEF)

    event = f"Step {now}: {episode.event(steps[-1])}." if now else "Start."
    title = episode.verdict() if episode.ended else f"{event} The belief in a change is {steps[-1].belief:.3f}."
    write(SIZE[0] / 2, 28, title, "mm", size=16)
    legend = [(LEFT, HERD, "agents herd"), (LEFT + 105, ALARM, "alarm"), (LEFT + 175, CHANGE, "true change")]
    nudges = len(episode.problem.nudges)
    for index, colour in enumerate(NUDGES[:nudges]):
        shared = index == len(NUDGES) - 1 and nudges > len(NUDGES)
        legend.append((LEFT + 285 + 82 * index, colour, f"nudge {index}{'+' if shared else ''}"))
    for x, colour, label in legend:
        pen.rectangle((x, 372, x + 14, 386), fill=colour)
        write(x + 20, 379, label, "lm")
    if len(episode.tables.knots):
        write(RIGHT, 379, "filled dot: then option 0; hollow: another", "rm")
    return np.array(image)
