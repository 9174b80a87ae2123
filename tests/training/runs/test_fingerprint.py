"""Two learners are never mistaken for one."""

import functools

import pytest
from support.runs import compare_here

from anticq_gym._support._users_code import borrowed_object, is_users
from anticq_gym.training._runs._learner import fingerprint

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
    return fingerprint(names["train"])[0]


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


def of_file(path):
    with borrowed_object(f"{path}:train") as train:
        return (*fingerprint(train), is_users(train.__module__))


@pytest.mark.parametrize("file", ["my-packages/a.py", "my-site-packages/a.py", "site-packages2/a.py", "x/random.py"])
def test_a_learner_is_the_users_whatever_its_folder_and_file_are_called(tmp_path, file):
    (path := tmp_path / file).parent.mkdir()
    path.write_text(CELL)
    before, files, users = of_file(path)
    assert users and list(files.values()) == [CELL.encode()]
    path.write_text(CELL.replace("0.4", "0.55"))
    assert of_file(path)[0] != before


def test_libraries_are_not_the_users():
    assert not any(map(is_users, ["numpy.linalg", "json", "anticq_gym.training", "pytest", "builtins"]))


def test_every_kind_of_import_is_followed_and_other_files_are_left_out(tmp_path):
    many_constants = "".join(f"x{index} = {index}\n" for index in range(300))
    sources = {
        "start.py": "def train(*given):\n    from kit_of_mine.inner import first\n",
        "kit_of_mine/__init__.py": "",
        "kit_of_mine/inner/first.py": "import numpy\nfrom . import second\nclass A:\n    from ..third import x\n",
        "kit_of_mine/inner/second.py": many_constants + "import kit_of_mine.fourth as other\n",
        "kit_of_mine/third.py": "",
        "kit_of_mine/fourth.py": "",
        "kit_of_mine/unused.py": "",
    }
    for name, source in sources.items():
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_text(source)
    assert of_file(tmp_path / "start.py")[1].keys() == sources.keys() - {"kit_of_mine/unused.py"}


def test_bound_values_show_however_they_are_shared():
    one, two = [1], [2]
    values = [[one, two, one], [one, two, two], [1, 23], [12, 3], ["1", 23], {1, 23}, [b"a", b"b"], [b"ab"]]
    assert len({fingerprint(functools.partial(print, value))[0] for value in values}) == len(values)
