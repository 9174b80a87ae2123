"""An episode as a person follows it. Rendering only reads the lane, so it never touches the random stream."""

import os
from typing import Any

import gymnasium as gym

from anticq_gym.envs._render._episode import Episode, Step
from anticq_gym.envs._render._picture import draw
from anticq_gym.envs._setup import Setup
from anticq_gym.model._filter import likelihood_ratio, log_odds, posterior, predict

HERDING = 0.01
"""An agent herds when its actions move the log-odds by less than this."""


class Viewer:
    """Records a lane and shows it. Mode "human" opens a window, or prints where it cannot."""

    def __init__(self, setup: Setup, mode: str, fps: Any) -> None:
        if setup.streams > 1:
            raise ValueError("an env with several streams does not render")
        self._setup, self._mode, self._fps = setup, mode, fps
        self._episode = Episode(setup.pool.problems[0])
        self._window: Any = None
        self._printed = 0

    def begin(self, lanes: Any) -> None:
        lane = lanes[0]
        self._episode, self._printed = Episode(self._setup.pool.problems[lane["problem"]]), 0
        self._episode.steps.append(Step(float(lane["belief"]), int(lane["bin"]), 0, 0, 0.0, False))
        self._show()

    def record(self, lanes: Any, stop: bool, shown: int) -> None:
        episode, lane = self._episode, lanes[0]
        if episode.ended:  # A vector env has just reset this lane.
            return self.begin(lanes)
        if not stop:
            belief, bin = float(lane["belief"]), int(lane["bin"])
            actions = int(lane["first_action"]), int(lane["second_action"])
            herds = self._herds(belief, bin, way := int(lane["way"]))
            episode.steps.append(Step(belief, bin, *actions, float(lane["reading"]), herds, way))
        if lane["ended"]:
            episode.ended, episode.alarm = True, bool(stop)
            episode.change_time = int(lane["steps"] - lane["delay"]) if lane["changed"] else None
        self._show()

    def _herds(self, belief: float, bin: int, way: int) -> bool:
        tables, last = self._episode.tables, self._episode.steps[-1]
        unmoved = posterior(
            predict(last.belief, tables.change_rate), likelihood_ratio(*tables.moves[:, last.bin, bin].tolist())
        )
        shows_signal = self._episode.problem._ways[way]._reveals_signal
        return not shows_signal and abs(log_odds(belief) - log_odds(unmoved)) < HERDING

    def render(self) -> Any:
        if not self._episode.steps:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._mode == "ansi":
            return "\n".join(self._episode.lines()) + "\n"
        return draw(self._episode) if self._mode == "rgb_array" else None

    def _show(self) -> None:
        if self._mode != "human":
            return
        if self._window is None:
            self._window = _Window.open()
        if self._window:
            self._window.show(draw(self._episode), self._fps)
        else:
            lines = self._episode.lines()
            print("\n".join(lines[self._printed :]))
            self._printed = len(lines)

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_window": None}


class _Window:
    def __init__(self, pygame: Any) -> None:
        self._pygame, self._clock = pygame, pygame.time.Clock()

    @classmethod
    def open(cls) -> "_Window | bool":
        """A window, or False without pygame or a screen."""
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        try:
            import pygame

            pygame.display.init()
        except (ImportError, RuntimeError):
            return False
        return pygame.display.get_driver() not in ("dummy", "offscreen") and cls(pygame)

    def show(self, picture: Any, fps: int) -> None:
        display, surface = self._pygame.display, self._pygame.surfarray.make_surface(picture.swapaxes(0, 1))
        display.init()  # Another env may have closed the one display.
        screen = display.get_surface() or display.set_mode(surface.get_size())
        display.set_caption("anticq-gym")
        screen.blit(surface, (0, 0))
        self._pygame.event.pump()
        display.flip()
        self._clock.tick(fps)

    def close(self) -> None:
        self._pygame.display.quit()
