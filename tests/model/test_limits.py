"""What users type has limits, and is refused beyond them."""

import pytest

from anticq_gym import load_problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 2000 + "]" * 2000, "nested deeper than the limit"),
        ("a = " + "{b = " * 2000 + "1" + "}" * 2000, "nested deeper than the limit"),
        ("a" + ".a" * 40_000 + " = 1", "more parts than the limit"),
        ("[a" + '."a"' * 40_000 + "]", "more parts than the limit"),
        ("#" * (65 * 2**20), "larger than the limit"),
    ],
    ids=range(5),
)
def test_a_huge_file_is_refused(text, message, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_problem(tmp_path / "p.toml")


def test_brackets_in_a_comment_do_not_count(tmp_path):
    (tmp_path / "p.toml").write_text('task = "Betting"  # ' + "[." * 100)
    assert load_problem(tmp_path / "p.toml").false_alarm_cost == 10
