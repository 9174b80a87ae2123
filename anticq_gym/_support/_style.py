"""How every Matplotlib figure of this package is drawn."""

from typing import Any

import matplotlib.style

STYLE: Any = {
    "text.parse_math": False,  # Users' names are text, dollar signs and all.
    "svg.fonttype": "none",
    "svg.hashsalt": "anticq",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def own_style() -> Any:
    """The user's matplotlibrc has no say, since it may ask for LaTeX or fonts that are not there."""
    return matplotlib.style.context(["default", STYLE])


def short(name: str) -> str:
    """A user's name for something, fit for a label."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    name = name if len(name) <= 32 else f"…{name[-31:]}"
    return f" {name}" if name.startswith("_") else name  # A legend would hide it.
