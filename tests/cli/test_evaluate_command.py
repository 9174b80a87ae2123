"""What `anticq evaluate` shows beside a cost."""

import re

from support import problem_of

from anticq_gym import Nudge
from anticq_gym.cli import main


def printed(capsys, *arguments):
    assert not main(["evaluate", *map(str, arguments)])
    return capsys.readouterr().out


def test_the_share_at_the_limit_stands_beside_the_cost(capsys, tmp_path):
    text = printed(capsys, "Deadline", "optimal", "--param", "effort=2", "--episodes", 500)
    (line,) = [line for line in text.splitlines() if "ran to the limit" in line]
    assert re.search(r"blind detector costs .*; (8[5-9]|9[01])% of episodes ran to the limit of 1,000 steps", line)
    (tmp_path / "rules.py").write_text("def never(seen):\n    return seen[:, 0] > 2\n")
    text = printed(capsys, "Classical", f"{tmp_path}/rules.py:never")
    assert re.search(r"^cost .*; 100% of episodes ran to the limit", text, re.MULTILINE)


def test_every_bin_of_a_policy_that_may_nudge_is_shown(capsys, tmp_path):
    problem = problem_of("TeamAwareness")
    nudge = Nudge(problem_of("TeamAwareness", beta=0.5).agent, 0.1)
    (path := tmp_path / "nudged.toml").write_text(problem.replace(nudges=[nudge]).to_toml())
    (tmp_path / "by_bin.py").write_text("def rule(seen):\n    return seen[:, 0] > seen[:, 2:] @ [0.1, 0.2, 0.3, 0.4]\n")
    text = printed(capsys, path, f"{tmp_path}/by_bin.py:rule", "--episodes", 10)
    assert re.findall(r"action in bin (\d).*\[0, (0.\d)\]", text) == [(f"{bin}", f"0.{bin + 1}") for bin in range(4)]
