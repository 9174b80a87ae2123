"""An episode as a person follows it. Rendering only reads the lanes, so it never touches their generators."""

import functools
import math
import os
from dataclasses import dataclass, field
from time import sleep
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import Lanes
from anticq_gym.model._packing import layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of

if TYPE_CHECKING:
    from anticq_gym.envs._render._picture import Row

HERDING = 0.01
"""An agent herds when its actions move the log-odds by less than this."""
_ACTION_NAMES = {"investor": ["safe", "risky"], "deposit": ["no deposit", "deposit"]}


def action_name(problem: Problem, action: int, way: int | None = None) -> str:
    """In the words that suit the agent of `way`, or by default those of every way."""
    agents = [each.agent for index, each in enumerate(problem._ways) if way in (None, index)]
    kinds = {getattr(member, "kind", "") for agent in agents for member in getattr(agent, "members", [agent])}
    kind = kinds.pop() if len(kinds) == 1 else ""
    if kind == "signal":
        return "signal" if problem.signal_shift and not problem._physical else f"signal {action}"
    if kind == "deadline":
        return f"day {action}"
    return _ACTION_NAMES[kind][action] if kind in _ACTION_NAMES else f"action {action}"


@dataclass
class Episode:
    """`steps` has a copy of the lane after each agent has acted, and first one at the start."""

    problem: Problem
    steps: list[Any] = field(default_factory=list)
    ended: bool = False

    def follow(self, lane: Any) -> None:
        """Take in what has happened in the lane since the last call, which is at most one step."""
        if lane["steps"] == len(self.steps):
            self.steps.append(lane.copy())
        self.ended = bool(lane["ended"])

    @property
    def change_time(self) -> int | None:
        """It is told only at the end."""
        last = self.steps[-1]
        return int(last["steps"] - last["delay"]) if self.ended and last["changed"] else None

    def _herds(self, time: int) -> bool:
        """Whether the actions told nothing of the change. A lane's likelihoods include the bin's move."""
        step, tables = self.steps[time], tables_of(self.problem._ways[self.steps[time]["way"]])
        move_before, move_after = tables.moves[:, self.steps[time - 1]["bin"], step["bin"]]
        with np.errstate(all="ignore"):
            evidence = np.log(step["after"] / step["before"] * move_before / move_after)
        return time > 0 and not tables.reveals_signal and bool(abs(evidence) < HERDING)

    def _signal(self, step: Any) -> Any:
        return math.copysign(1, self.problem.signal_shift or 1) * step["reading"]

    def event(self, step: Any) -> str:
        tables, words = tables_of(self.problem), action_name(self.problem, step["first_action"], step["way"])
        if tables.public_gaussian:
            return f"{words} {self._signal(step):+.2f}"
        if len(tables.knots):
            words += f", then option {step['second_action']}"
        if tables.physical:
            words += f" (state {step['reading']:.2f})"
        return f"{words}, after nudge {step['way'] - 1}" if step["way"] else words

    def summary(self) -> str:
        """How the episode has ended, or else its latest step."""
        now, change = len(self.steps) - 1, self.change_time
        if not self.ended:
            event = f"Step {now}: {self.event(self.steps[-1])}." if now else "Start."
            return f"{event} The belief in a change is {self.steps[-1]['belief']:.3f}."
        if change is None:
            return f"Alarm at step {now}. The change had not come: a false alarm."
        return f"Alarm at step {now}. The change came at step {change}: a delay of {now - change}."

    def lines(self) -> list[str]:
        lines = [f"step  {'belief in a change':<28}  what the agent did"]
        for time, step in enumerate(self.steps):
            event = self.event(step) + "  [herding]" * self._herds(time) if time else "(start)"
            lines.append(f"{time:4}  {step['belief']:.3f} |{'#' * round(20 * step['belief']):<20}|  {event}")
        return lines + [self.summary()] * self.ended

    def row(self, title: str, last_step: int) -> "Row":
        from anticq_gym.envs._render._picture import ALARM, Mark, Row  # Text needs no Matplotlib.

        lanes, steps = np.array(self.steps), np.arange(len(self.steps))
        if tables_of(self.problem).public_gaussian:
            events, names = self._signal(lanes), []
        else:
            events = lanes["first_action"].astype(float)
            names = [action_name(self.problem, action) for action in range(layout_of(self.problem).actions)]
        events[0] = np.nan
        return Row(
            title,
            (0, last_step),
            steps,
            lanes["belief"],
            events,
            names,
            second_actions=lanes["second_action"],
            herding=[time for time in range(len(steps)) if self._herds(time)],
            change=self.change_time,
            moments=[Mark("alarm", ALARM, [len(steps) - 1] if self.ended else [])],
            nudges=steps[1:][lanes["way"][1:] > 0],
        )


WIDTH, ROW_HEIGHT, STREAM_ROW_HEIGHT = 720, 304, 128
"""In pixels. With one stream a frame is 720 by 400."""
STEPS_AT_A_TIME = 20
"""The picture makes room for this many more steps whenever it is full."""


class Viewer:
    """Records an env's lanes, one for each stream, and shows them. Mode "human" opens a window, or else prints."""

    def __init__(self, setup: Setup, mode: str, fps: Any) -> None:
        self._setup, self._mode, self._fps = setup, mode, fps
        self._episodes: list[Episode] = []
        self._printed: list[int] = []

    def follow(self, lanes: Lanes) -> None:
        """Take in a step, or a reset, after which no lane has moved."""
        if not (lanes["steps"].any() or lanes["ended"].any()):
            problem = self._setup.pool.problems[lanes[0]["problem"]]
            self._episodes, self._printed = [Episode(problem) for _ in lanes], [0] * len(lanes)
        for episode, lane in zip(self._episodes, lanes, strict=True):
            episode.follow(lane)
        if self._mode == "human":
            self._show()

    def render(self) -> Any:
        if not self._episodes:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._mode == "ansi":
            return "".join(f"{line}\n" for stream in range(len(self._episodes)) for line in self._lines(stream))
        return self._picture() if self._mode == "rgb_array" else None

    def _lines(self, stream: int) -> list[str]:
        lines = self._episodes[stream].lines()
        return lines if len(self._episodes) == 1 else [f"stream {stream:<2} | {line}" for line in lines]

    def _picture(self) -> NDArray[np.uint8]:
        from anticq_gym._support._style import own_style  # Text needs no Matplotlib.
        from anticq_gym.envs._render._picture import as_frame, draw

        episodes = self._episodes
        last_step = STEPS_AT_A_TIME * math.ceil(max(len(episode.steps) for episode in episodes) / STEPS_AT_A_TIME)
        if len(episodes) == 1:
            heading, rows, height = episodes[0].summary(), [episodes[0].row("", last_step)], ROW_HEIGHT
        else:
            heading = f"Live streams: {sum(not episode.ended for episode in episodes)} of {len(episodes)}."
            rows = [each.row(f"Stream {stream}. {each.summary()}", last_step) for stream, each in enumerate(episodes)]
            height = STREAM_ROW_HEIGHT
        with own_style():
            return as_frame(draw(heading, rows, WIDTH, height))

    def _show(self) -> None:
        if pygame := _pygame_with_screen():
            pygame.display.init()  # Another env may have closed the one display.
            surface = pygame.surfarray.make_surface(self._picture().swapaxes(0, 1))
            (pygame.display.get_surface() or pygame.display.set_mode(surface.get_size())).blit(surface, (0, 0))
            pygame.display.set_caption("anticq-gym")
            pygame.event.pump()
            pygame.display.flip()
            sleep(1 / self._fps)
            return
        for stream, printed in enumerate(self._printed):
            lines = self._lines(stream)
            for line in lines[printed:]:
                print(line)
            self._printed[stream] = len(lines)

    def close(self) -> None:
        if self._mode == "human" and (pygame := _pygame_with_screen()):
            pygame.display.quit()


@functools.cache
def _pygame_with_screen() -> Any:
    """pygame, or None without it or without a screen."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    try:
        import pygame

        pygame.display.init()
    except (ImportError, RuntimeError):
        return None
    return None if pygame.display.get_driver() in ("dummy", "offscreen") else pygame
