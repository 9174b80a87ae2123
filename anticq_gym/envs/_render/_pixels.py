"""A canvas of pixels, drawn by Pillow."""

import functools
from typing import Any

from PIL import Image, ImageDraw, ImageFont

_ANCHORS = {"left": "lm", "center": "mm", "right": "rm"}


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


class PixelCanvas:
    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width, height), "white")
        self._pen = ImageDraw.Draw(self.image)

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None:
        self._pen.rectangle((left, top, right, bottom), fill=colour)

    def line(self, xs: Any, ys: Any, colour: str, width: int) -> None:
        self._pen.line(list(zip(xs, ys, strict=True)), fill=colour, width=width, joint="curve")

    def dots(self, xs: Any, ys: Any, radius: float, colour: str, fill: str) -> None:
        for x, y in zip(xs, ys, strict=True):
            self._pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill, colour)

    def text(self, x: float, y: float, words: str, align: str, size: int, colour: str) -> None:
        self._pen.text((x, y), words, fill=colour, font=_font(size), anchor=_ANCHORS[align])
