import pickle

import pytest
from support import problem_of
from support.random_problems import random_nudged

from anticq_gym import DepositAgent, Family, FunctionAgent, Nudge, Population, Problem, SignalAgent, load_problem

POLL = Nudge(SignalAgent(), cost=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_a_problem_with_nudges_is_stored_whole_in_format_2(seed):
    problem = random_nudged(seed)
    problem = problem.replace(nudges=[*problem.nudges, Nudge(FunctionAgent(lambda belief: belief > 0.4), 2)])
    assert problem.to_toml().startswith("format = 2\n")
    assert Problem.from_toml(problem.to_toml()) == problem == pickle.loads(pickle.dumps(problem))
    assert problem != problem.replace(nudges=problem.nudges[:-1])
    assert problem.replace(nudges=[]).to_toml().startswith("format = 1\n")
    assert "nudges" not in problem.replace(nudges=[]).to_toml()


def test_a_typed_file_adds_a_nudge_to_a_task(tmp_path):
    (path := tmp_path / "poll.toml").write_text('task = "Betting"\n[[nudges]]\ncost = 0.5\nagent = {kind = "signal"}')
    assert load_problem(path) == problem_of("Betting", nudges=[POLL])


@pytest.mark.parametrize(
    ("task", "nudges", "cause"),
    [
        ("Betting", POLL, "must be a list"),
        ("Betting", [SignalAgent()], r"nudges\[0\] must be a Nudge"),
        ("Betting", [POLL] * 15, "up to 14"),
        ("Betting", [{"agent": {"kind": "signal"}}], r"nudges\[0\]: the nudge key 'cost' is missing"),
        ("Betting", [{"agent": {"kind": "signal"}, "cost": -1}], "cost must be a number"),
        ("Betting", [POLL, Nudge(DepositAgent(), 0)], r"one-stage agents only.*nudges\[1\], a DepositAgent"),
        ("Accommodation", [POLL], "one-stage agents only.*the problem's agent"),
        ("TeamAwareness", [POLL], "physical state"),
        ("MarketShock", [POLL], "public Gaussian signal"),
        ("MarketShock", [Nudge(Population([SignalAgent()], lapse=0.1), 0)], r"nudges\[0\]: a SignalAgent"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(task, nudges, cause):
    with pytest.raises(ValueError, match=cause):
        problem_of(task, nudges=nudges)


def test_a_family_needs_the_same_number_of_nudges_throughout():
    with pytest.raises(ValueError, match="number of nudges"):
        Family([(problem_of("Nudge1"), [0])], [(problem_of("Nudge2"), [0])])
