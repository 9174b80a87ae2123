"""Two learners are never mistaken for one."""

import pytest
from support.runs import compare_here

from anticq_gym.training._learners._fingerprint import Sources

CELL = """
import numpy as np
LEVEL, TABLE = 0.4, np.zeros(5000)
class Rule:
    slope = 1
def helper(seen):
    return Rule.slope * seen[:, 0] + TABLE[2500] > LEVEL
def train(make_env, seed, steps, *, scale=1):
    return lambda seen: helper(scale * seen)
"""


def digest(cell):
    exec(cell, names := {"__name__": "__main__"})
    return Sources.of(names["train"]).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.4", "0.5"),
        ("> LEVEL", ">= LEVEL"),
        ("scale=1", "scale=2"),
        ("slope = 1", "slope = 2"),
        ("class", "TABLE[2500] = 1\nclass"),
    ],
)
def test_an_edit_in_a_notebook_shows(old, new):
    assert digest(CELL) == digest(f"\n\nunused = 3\n{CELL}") != digest(CELL.replace(old, new))


def test_files_of_one_name_keep_their_own_code_and_helpers(tmp_path):
    for name, level in (("old", 0.449), ("new", 0.01)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "level_of_mine.py").write_text(f"LEVEL = {level}")
        (tmp_path / name / "learner.py").write_text(
            "def train(make_env, seed, steps):\n"
            "    from level_of_mine import LEVEL\n    return lambda seen: seen[:, 0] > LEVEL\n"
        )
    learners = {name: f"{tmp_path / name}/learner.py:train" for name in ("old", "new")}
    regrets = {
        row["method"]: row["regret"] for row in compare_here(["Betting"], learners, seeds=1, out=tmp_path / "out").rows
    }
    assert regrets["old"] < 1e-6 and regrets["new"] > 1
    (tmp_path / "old/level_of_mine.py").write_text("LEVEL = 0.9")
    with pytest.raises(ValueError, match="not the same"):
        compare_here(["Betting"], learners, seeds=1, out=tmp_path / "out")
