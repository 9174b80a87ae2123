"""A deadline agent shows only its switch points. They tell dread from present bias only if dread is not linear."""

import re

import numpy as np
import pytest
from support import problem_of

from anticq_gym import DeadlineAgent
from anticq_gym.cli import main
from anticq_gym.logs import FitWarning, fit, log_likelihood, simulate_log
from anticq_gym.logs._fitting._parameters import informed_names
from anticq_gym.logs._likelihood import Sample

DEADLINE = problem_of("Whisper1", agent=DeadlineAgent(), signal_matrix=[[0.85, 0.15], [0.15, 0.85]])
DREAD = problem_of("Dread")
quietly = pytest.mark.filterwarnings("ignore::anticq_gym.logs.FitWarning")


def holds_combination(result, problem, width=0.3):
    """Whether the warning's interval holds the true combination, and is narrow."""
    agent = problem._agents[0]
    low, high = map(float, re.search(r"lies from (\S+) to (\S+)", " ".join(result.warnings)).groups())
    truth = (agent.present_bias + agent.beta) / (1 - agent.present_bias)
    return low <= truth <= high < low + width * truth


@pytest.mark.parametrize(
    ("name", "truth", "start", "lapse"),
    [
        ("beta", 0.5, 0, 0),
        ("beta", 0, 0.5, 0.05),
        ("beta", 1.5, 0.1, 0.05),
        ("present_bias", 0.5, 1, 0),
        ("present_bias", 0.3, 0.8, 0.05),
    ],
)
@quietly
def test_either_alone_tells_only_the_combination(name, truth, start, lapse):
    log = simulate_log(problem := DEADLINE.replace(**{name: truth}, lapse=lapse), episodes=40, steps=60)
    result = fit(problem.replace(**{name: start}), log, [name], effort=0.3)
    assert result.values[name] == pytest.approx(truth, abs=0.1 + 0.2 * truth) and holds_combination(result, problem)
    assert result.intervals[name][0] == 0 and result.unpinned == [name] and len(result.warnings) == 1
    assert result.log_likelihood >= log_likelihood(problem, log) - 1e-6


def test_both_together_are_said_to_be_only_a_combination():
    log = simulate_log(DEADLINE, episodes=40, steps=60)
    assert log_likelihood(DEADLINE.replace(beta=2, present_bias=0), log) == log_likelihood(DEADLINE, log)
    with pytest.warns(FitWarning, match=r"\(present_bias \+ beta\) / \(1 - present_bias\)"):
        result = fit(DEADLINE.replace(beta=0.1, present_bias=0.9), log, ["beta", "present_bias"], effort=0.3)
    beta, bias = result.values["beta"], result.values["present_bias"]
    assert (bias + beta) / (1 - bias) == pytest.approx(2, rel=0.1) and result.unpinned == ["beta", "present_bias"]
    assert result.intervals["beta"][0] == 0 and result.intervals["beta"][1] >= 2
    assert result.intervals["present_bias"] == (0, 1)


def test_present_bias_is_not_taken_for_anticipation(tmp_path, capsys):
    simulate_log(problem_of("Deadline", beta=0, present_bias=0.7), 40, 60).to_csv(path := tmp_path / "log.csv")
    with pytest.warns(FitWarning, match="a combination is known"):
        assert fit("Deadline", path, ["beta"], effort=0.3).fixed["present_bias"] == 0.5
    assert main(["fit", "Deadline", str(path), "--free", "beta", "--effort", "0.3"]) == 0
    text = "".join(capsys.readouterr())
    assert re.search(r"beta +0\.6\d+ +0 +50 +not pinned down", text) and "a combination is known" in text
    assert re.search("held fixed .*present_bias 0.5", text) and "sophisticated agents are likelier" in text


@quietly
def test_naive_and_sophisticated_agents_are_both_tried():
    log = simulate_log(truth := problem_of("Deadline", beta=0.8, naive=True), 100, 60)
    result = fit("Deadline", log, ["beta", "lapse"], effort=0.3)
    assert result.problem._agents[0].naive and result.notes[0].startswith("naive agents are likelier")
    assert result.values["beta"] == pytest.approx(0.8, abs=0.05) and holds_combination(result, truth)
    held = fit("Deadline", log, ["beta", "lapse"], fixed=["naive"], effort=0.1)
    assert not held.problem._agents[0].naive and held.log_likelihood < result.log_likelihood - 100 and not held.notes


@pytest.mark.parametrize(("beta", "bias", "lapse"), [(0, 0.7, 0), (0.4, 0.3, 0), (0.25, 0.5, 0), (0, 0.4, 0.05)])
def test_dread_is_told_from_present_bias(beta, bias, lapse):
    truth = {"beta": beta, "present_bias": bias, **({"lapse": lapse} if lapse else {})}
    log = simulate_log(DREAD.replace(**truth), 60, 60)
    result = fit(DREAD.replace(beta=1, present_bias=0.1), log, list(truth), effort=0.4)
    assert all(low <= truth[name] <= high < low + 0.1 for name, (low, high) in result.intervals.items())
    assert (result.intervals["beta"][0] > 0) == (beta > 0) and not result.warnings


def test_dread_that_rests_on_a_held_present_bias_is_warned_of():
    with pytest.warns(FitWarning, match="beta rests on present_bias = 0.5"):
        fit(DREAD, simulate_log(DREAD, 20), ["beta"], effort=0.1)


def test_a_flat_likelihood_gives_an_interval_that_says_so():
    consistent = DEADLINE.replace(present_bias=1)  # They all do the chore at once, whatever they dread.
    with pytest.warns(FitWarning) as warned:
        result = fit(consistent, simulate_log(consistent, episodes=10), ["beta"], effort=0.1)
    assert "cannot pin down beta" in str(warned[0].message)
    assert result.intervals["beta"][0] < 0.01 and result.intervals["beta"][1] > 20


@pytest.mark.slow
@quietly
def test_intervals_hold_the_truth_on_random_agents():
    random, held = np.random.default_rng(0), 0
    for seed in range(20):
        truth = {"beta": random.uniform(0, 1.5), "present_bias": random.uniform(0.1, 0.8)}
        problem, name = DEADLINE.replace(**truth, naive=seed % 5 == 0, lapse=0.05), list(truth)[seed % 2]
        log = simulate_log(problem, episodes=20, steps=50, seed=seed)
        result = fit(problem.replace(**{name: 0.5}), log, [name], fixed=["naive"], seed=seed, effort=0.15)
        held += holds_combination(result, problem, width=np.inf)
    assert held >= 18


@pytest.mark.parametrize(("naive", "names"), [(False, {"beta", "effort"}), (True, {"beta"})])
def test_by_default_no_more_is_free_than_the_switch_points_tell(naive, names):
    problem = DEADLINE.replace(naive=naive)
    free = informed_names(problem, Sample(simulate_log(problem, 1), problem))
    assert set(free) == {"change_rate", "signal_matrix", "lapse", *names}
    with pytest.raises(ValueError, match="parameter to free"):
        fit(problem, [0, 5], ["days"])
    assert {"beta", "present_bias"} < set(informed_names(DREAD, Sample(simulate_log(DREAD, 1), DREAD)))
