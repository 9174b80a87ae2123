"""An episode as a person follows it. Rendering only reads the lanes, so it never touches their generators."""

import functools
import io
import math
import os
import time
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from anticq_gym.envs._render._episode import Episode
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import Lanes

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
        from anticq_gym.envs._render._picture import draw

        episodes = self._episodes
        last_step = STEPS_AT_A_TIME * math.ceil(max(len(episode.steps) for episode in episodes) / STEPS_AT_A_TIME)
        if len(episodes) == 1:
            heading, rows, height = episodes[0].summary(), [episodes[0].row("", last_step)], ROW_HEIGHT
        else:
            heading = f"Live streams: {sum(not episode.ended for episode in episodes)} of {len(episodes)}."
            rows = [each.row(f"Stream {stream}. {each.summary()}", last_step) for stream, each in enumerate(episodes)]
            height = STREAM_ROW_HEIGHT
        with own_style():
            draw(heading, rows, WIDTH, height).savefig(pixels := io.BytesIO(), format="rgba")
        return np.frombuffer(pixels.getvalue(), np.uint8).reshape(-1, WIDTH, 4)[..., :3].copy()

    def _show(self) -> None:
        if pygame := _pygame_with_screen():
            pygame.display.init()  # Another env may have closed the one display.
            surface = pygame.surfarray.make_surface(self._picture().swapaxes(0, 1))
            (pygame.display.get_surface() or pygame.display.set_mode(surface.get_size())).blit(surface, (0, 0))
            pygame.display.set_caption("anticq-gym")
            pygame.event.pump()
            pygame.display.flip()
            time.sleep(1 / self._fps)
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
