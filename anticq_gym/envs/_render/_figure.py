"""A canvas that is a Matplotlib figure, which can be saved as SVG or PDF, with its text as text."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

PIXELS_PER_INCH = 100
_POINTS = 72 / PIXELS_PER_INCH
"""In a pixel. Matplotlib measures lines, dots and letters in these."""


class FigureCanvas:
    """All its parts have one `zorder`, so they are painted in the order in which they were added."""

    def __init__(self, width: int, height: int) -> None:
        self.figure = Figure((width / PIXELS_PER_INCH, height / PIXELS_PER_INCH))
        self._axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        self._axes.set_axis_off()

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None:
        self._axes.add_artist(Rectangle((left, top), right - left, bottom - top, color=colour, linewidth=0, zorder=1))

    def line(self, xs: Any, ys: Any, colour: str, width: int) -> None:
        self._axes.plot(xs, ys, color=colour, linewidth=width * _POINTS, solid_capstyle="butt", zorder=1)

    def dots(self, xs: Any, ys: Any, radius: float, colour: str, fill: str) -> None:
        size = 2 * radius * _POINTS
        self._axes.plot(xs, ys, "o", color=colour, markerfacecolor=fill, markersize=size, markeredgewidth=0.7, zorder=1)

    def text(self, x: float, y: float, words: str, align: str, size: int, colour: str) -> None:
        self._axes.text(x, y, words, ha=align, va="center", size=size * _POINTS, color=colour, zorder=1)
