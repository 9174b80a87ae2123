import dataclasses
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import TASKS, paper_agents, problem_of

from anticq_gym import FunctionAgent, Problem, load_problem
from anticq_gym.model._calibration import Calibration
from anticq_gym.solvers import solve


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay_cost": -1}, r"delay_cost must be a number in \[1e-12, 1e\+12\]"),
        ({"false_alarm_cost": math.inf}, r"false_alarm_cost must be a number in \[0, "),
        ({"change_rate": math.nan}, r"change_rate must be a number in \[1e-09, 1\]"),
        ({"change_rate": 0}, "change_rate"),
        ({"change_rate": "0.1"}, "change_rate"),
        ({"change_rate": True}, "change_rate"),
        ({"initial_belief": 1.5}, r"initial_belief must be a number in \[0, 1\]"),
        ({"initial_belief": "random"}, "'uniform'"),
        ({"signal_matrix": [[0.5, 0.6], [0.5, 0.5]]}, r"signal_matrix\[0\] sums to 1.1"),
        (
            {"signal_matrix": [[0.5, 0.5], [1.5, -0.5]]},
            r"signal_matrix\[1\] must hold probabilities in \[0, 1\]",
        ),
        ({"signal_matrix": [[0.5, math.nan], [0.5, 0.5]]}, "signal_matrix must hold finite"),
        ({"signal_matrix": [[1], [0.5, 0.5]]}, "signal_matrix must be a matrix"),
        ({"signal_matrix": np.full((2, 100), 0.01)}, "1 to 64 columns"),
        ({"signal_matrix": np.eye(2), "signal_shift": 1}, "exactly one of"),
        ({"bin_matrices": np.ones((2, 2, 3))}, "bin_matrices must be two square"),
        ({"initial_bin": 1}, "initial_bin must be an integer from 0 to 0"),
        ({"alpha": -1}, r"alpha must be a number in \[0, "),
        ({"wealth": 0}, r"wealth must be a number in \(0, "),
        ({"beta": 0.2}, "unknown keyword 'beta'"),
        ({"false_alarm": 4}, "Did you mean 'false_alarm_cost'"),
        ({"reward": "realised"}, "Did you mean 'realized'"),
        ({"agent": lambda belief: 0}, "FunctionAgent"),
    ],
)
def test_an_impossible_parameter_is_refused_by_name(make, changes, message):
    with pytest.raises(ValueError, match=message):
        make("anticq/Betting-v0", **changes)


def test_a_problem_is_immutable():
    matrix = np.array([[0.2, 0.8], [0.8, 0.2]])
    problem = problem_of("Betting", signal_matrix=matrix)
    matrix[:] = 0
    assert problem.signal_matrix == ((0.2, 0.8), (0.8, 0.2))
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.change_rate = 0.5
    assert problem.replace(alpha=1).agent.alpha == 1 != problem.agent.alpha


@pytest.mark.parametrize("task", TASKS)
def test_toml_round_trip(task):
    problem = problem_of(task, change_rate=1 / 3, initial_belief="uniform")
    assert Problem.from_toml(problem.to_toml()) == problem != problem_of(task)


@pytest.mark.parametrize("agent", [FunctionAgent(lambda belief: 0.3 < belief < 0.6), paper_agents.deposit(0.2)])
@pytest.mark.filterwarnings("ignore:.*Both are equilibria")
def test_users_agents_survive_toml_and_pickle(agent):
    problem = problem_of("Accommodation", agent=agent)
    for copy in (Problem.from_toml(problem.to_toml()), pickle.loads(pickle.dumps(problem))):
        assert copy == problem
        assert solve(copy).cost == solve(problem).cost


FILE = 'task = "Betting"  # café\nfalse_alarm_cost = 4\n\n[agent]\nalpha = 1.0\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "my.toml"
    path.write_text(FILE, encoding, newline=newline)
    assert load_problem(path) == problem_of("Betting", alpha=1, false_alarm_cost=4)
    assert gym.make("anticq/Ratings-v0", problem=path).unwrapped.problem == load_problem(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'task = "Betting"\nchange_rat = 0.1', "'change_rat'. Did you mean 'change_rate'"),
        (b'tsak = "Betting"', "Did you mean 'task'"),
        (b'task = "Beting"', "Did you mean 'Betting'"),
        (b'task = "Betting"\n[agent]\nalpah = 1', "Did you mean 'alpha'"),
        (b'task = "Betting"\n[agent]\nknd = "deposit"', "Did you mean 'kind'"),
        (b'task = "Betting"\nformt = 1', "Did you mean 'format'"),
        (b"change_rate = 0.1", "'agent' is missing"),
        (b"format = 5", "newer"),
        (b'task = "Betting"\ncalibration = true', "calibration must be as `fit` wrote it"),
        (b'task = "Betting"\n[calibration]\nmodel = "a"', "calibration: the key 'most_rows' is missing"),
        (b'task = "Betting"\nchange_rate = 0,1', "line 2"),
        (b"# \x81\xff", "save the file as UTF-8"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, message):
    (tmp_path / "my.toml").write_bytes(content)
    with pytest.raises(ValueError, match=f"my.toml: .*{message}"):
        load_problem(tmp_path / "my.toml")


def test_the_words_of_a_log_are_stored_only_where_there_are_any():
    plain = problem_of("Betting")
    worded = plain.replace(action_words=["safe", "risky"])
    assert Problem.from_toml(worded.to_toml()).action_words == ("safe", "risky")
    assert (
        worded.to_toml().startswith("format = 3\n") and worded.replace(action_words=None).to_toml() == plain.to_toml()
    )
    for words in ("safe", ["safe", "safe"], [0, 1]):
        with pytest.raises(ValueError, match="second_action_words must be a list of different words"):
            plain.replace(second_action_words=words)


@pytest.mark.parametrize("task", [*TASKS, "Deadline", "Nudge1"])
def test_a_calibration_is_stored_and_serves_until_more_than_the_costs_change(task):
    plain = problem_of(task)
    calibration = Calibration(plain._belief_digest, 60, [0.3, 0.1, 1 / 3], [0.9])
    text = plain.replace(calibration=calibration).to_toml()
    stored = Problem.from_toml(text)
    assert text.startswith("format = 4\n") and stored.calibration == calibration and stored == plain
    assert stored.replace(calibration=False).to_toml() == plain.to_toml()
    dearer = stored.replace(delay_cost=7, false_alarm_cost=99)
    assert dearer.calibration.at_rate(0.25, dearer._belief_digest)[0]["threshold"] == 1 / 3
    for changes in ({"change_rate": 0.123}, {"initial_belief": 0.01}, {"action_words": ["b", "a"]}, {"lapse": 0.011}):
        changed = stored.replace(**changes)
        with pytest.raises(ValueError, match="has changed, in more than its costs"):
            changed.calibration.at_rate(0.25, changed._belief_digest)


@pytest.mark.parametrize("beliefs", [[1.5], [-0.1], [math.nan], ["a"], 0.5])
def test_a_damaged_calibration_is_refused(beliefs):
    table = {"model": "a", "most_rows": 1, "highest_before": beliefs, "highest_after": []}
    with pytest.raises(ValueError, match="calibration: highest_before must"):
        problem_of("Betting").replace(calibration=table)
