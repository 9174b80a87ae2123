"""A family's optimum can be reached only if the contexts tell its problems apart."""

import pytest
from support import problem_of

from anticq_gym import Family
from anticq_gym.tasks._table import as_task

ONE, TWO = problem_of("Betting"), problem_of("Betting", false_alarm_cost=4)


@pytest.mark.parametrize(
    ("train", "test", "cause"),
    [
        ([(ONE, [0]), (TWO, [0])], [(ONE, [1])], r"train\[0\] and train\[1\] are different problems with one context"),
        ([(ONE, [0.0])], [(TWO, [-0.0])], r"train\[0\] and test\[0\] are different"),
        ([(ONE, [0])], [(ONE, [1]), (TWO, [1 + 1e-12])], r"test\[0\] and test\[1\] are different"),
        ([(ONE, []), (TWO, [])], [(ONE, [])], "the contexts are empty"),
    ],
)
def test_problems_that_no_policy_could_tell_apart_are_refused(train, test, cause):
    with pytest.raises(ValueError, match=cause):
        Family(train, test)


def test_equal_problems_may_share_a_context():
    assert len(Family([(ONE, [0]), (ONE.replace(), [0]), (TWO, [1])], [(ONE, [0])]).train) == 3


def test_a_stored_family_opens_whatever_its_contexts():
    pairs = [{"problem": problem._to_dict(), "context": [0]} for problem in (ONE, TWO)]
    assert [problem for problem, _ in as_task({"family": {"train": pairs, "test": pairs}}).test] == [ONE, TWO]
