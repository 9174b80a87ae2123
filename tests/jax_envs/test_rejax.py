"""An outside library trains on the env, by the very lines that the docs give."""

import re

import jax
import pytest
from support import ROOT

from anticq_gym.jax import make

OPTIMUM, TIMER = 3.0518354, 7.902613


@pytest.mark.slow
def test_rejax_learns_betting():
    pytest.importorskip("rejax")
    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/jax.md").read_text(encoding="utf-8"), re.DOTALL)
    names = {"jax": jax, "make": make}
    exec(code, names)
    assert 0.8 * OPTIMUM < -names["returns"][-1].mean() < (OPTIMUM + TIMER) / 2
