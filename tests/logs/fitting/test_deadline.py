"""A deadline agent shows only its switch points, which tell (present_bias + beta) / (1 - present_bias)."""

import numpy as np
import pytest
from support import problem_of

from anticq_gym import DeadlineAgent
from anticq_gym.logs import FitWarning, fit, log_likelihood, simulate_log
from anticq_gym.logs._fitting._parameters import informed_names
from anticq_gym.logs._likelihood import Sample

DEADLINE = problem_of("Whisper1", agent=DeadlineAgent(), signal_matrix=[[0.85, 0.15], [0.15, 0.85]])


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
def test_either_is_recovered(name, truth, start, lapse):
    log = simulate_log(problem := DEADLINE.replace(**{name: truth}, lapse=lapse), episodes=40, steps=60)
    result = fit(problem.replace(**{name: start}), log, [name], effort=0.3)
    low, high = result.intervals[name]
    assert low <= truth <= high and high - low < 0.1 + 0.2 * truth and not result.warnings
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


def test_a_flat_likelihood_gives_an_interval_that_says_so():
    consistent = DEADLINE.replace(present_bias=1)  # They all do the chore at once, whatever they dread.
    with pytest.warns(FitWarning) as warned:
        result = fit(consistent, simulate_log(consistent, episodes=10), ["beta"], effort=0.1)
    assert "cannot pin down beta" in str(warned[0].message)
    assert result.intervals["beta"][0] < 0.01 and result.intervals["beta"][1] > 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::anticq_gym.logs.FitWarning")
def test_intervals_hold_the_truth_on_random_agents():
    random, held = np.random.default_rng(0), 0
    for seed in range(20):
        truth = {"beta": random.uniform(0, 1.5), "present_bias": random.uniform(0.1, 0.8)}
        problem, name = DEADLINE.replace(**truth, naive=seed % 5 == 0, lapse=0.05), list(truth)[seed % 2]
        log = simulate_log(problem, episodes=20, steps=50, seed=seed)
        low, high = fit(problem.replace(**{name: 0.5}), log, [name], seed=seed, effort=0.15).intervals[name]
        held += low <= truth[name] <= high
    assert held >= 18


@pytest.mark.parametrize(("naive", "names"), [(False, {"beta", "effort"}), (True, {"beta"})])
def test_by_default_no_more_is_free_than_the_switch_points_tell(naive, names):
    problem = DEADLINE.replace(naive=naive)
    free = informed_names(problem, Sample(simulate_log(problem, 1), problem))
    assert set(free) == {"change_rate", "signal_matrix", "lapse", *names}
    with pytest.raises(ValueError, match="parameter to free"):
        fit(problem, [0, 5], ["days"])
