import math

import numpy as np
import pytest
from scipy.stats import norm
from support import problem_of
from support.protocol import world_of
from support.random_problems import random_population

from anticq_gym import Population, SignalAgent, ThresholdAgent
from anticq_gym.logs import FitWarning, fit, log_likelihood, simulate_log

MIXED = problem_of(
    "Betting",
    agent=Population([ThresholdAgent([0.5], [0, 1]), SignalAgent()], shares=[0.7, 0.3], lapse=0.05),
    signal_matrix=[[0.8, 0.2], [0.25, 0.75]],
)


def without_changed(log):
    return {name: values for name, values in log.to_dict().items() if name != "changed"}


@pytest.mark.parametrize("problem", [*map(random_population, range(6)), problem_of("TeamAwareness")])
def test_the_likelihood_is_that_of_the_plain_protocol(problem):
    log, world, totals = simulate_log(problem, episodes=8, steps=12), world_of(problem), np.zeros(2)
    table = log.to_dict()
    for row in range(len(log)):
        if row % 12 == 0:
            belief, bin = 0.0, problem.initial_bin
        physical = table["physical"][row] if "physical" in table else 0.0
        actions = tuple(table[name][row] for name in ("action", "second_action") if name in table)
        event, predicted = (bin, int(physical * problem.bins), physical, actions), world.predict(belief)
        chances = world.likelihoods(predicted, *event)
        totals += np.log([chances[table["changed"][row]], (1 - predicted) * chances[0] + predicted * chances[1]])
        belief, bin = world.update(belief, *event), event[1]
    assert [log_likelihood(problem, log), log_likelihood(problem, without_changed(log))] == pytest.approx(totals)


def test_the_likelihood_of_a_public_gaussian_signal():
    problem = problem_of("Classical", signal_shift=-1.5)
    log = simulate_log(problem, episodes=5)
    assert log_likelihood(problem, log) == pytest.approx(norm.logpdf(log["action"], -1.5 * log["changed"]).sum())


def test_an_impossible_row_is_named():
    with pytest.warns(RuntimeWarning, match="row 2 has likelihood zero"):
        assert log_likelihood("ChangeBlindness", [1, 0]) == -math.inf
    with pytest.raises(ValueError, match="free lapse"):
        fit("Betting", np.arange(200) % 2, ["change_rate"], effort=0.1)


def test_a_population_is_recovered_from_a_wrong_start():
    log, free = simulate_log(MIXED, episodes=100, steps=40), ["signal_matrix", "switch_points", "shares", "lapse"]
    start = MIXED.replace(signal_matrix=[[0.6, 0.4], [0.4, 0.6]], switch_points=[0.2], shares=[0.3, 0.7], lapse=0.3)
    result = fit(start, log, free, effort=0.6)
    assert result.log_likelihood == log_likelihood(result.problem, log) >= log_likelihood(MIXED, log) - 1
    assert result.values["switch_points"] == pytest.approx([0.5], abs=0.05)
    assert result.held_out["model"] > result.held_out["independent"] and not result.warnings


@pytest.mark.filterwarnings("ignore::anticq_gym.logs.FitWarning")
def test_intervals_hold_the_truth_at_about_their_level():
    held, widths, errors = 0, [], []
    for seed, lapse in enumerate(np.random.default_rng(0).uniform(0.02, 0.2, 24)):
        log = simulate_log(MIXED.replace(lapse=lapse), episodes=30, steps=30, seed=seed)
        result = fit(MIXED, log if seed % 2 else without_changed(log), ["lapse"], seed=seed, effort=0.1)
        low, high = result.intervals["lapse"]
        held += low <= lapse <= high
        widths, errors = [*widths, high - low], [*errors, result.values["lapse"] - lapse]
    assert held >= 21 and np.mean(widths) < 7 * np.std(errors)


@pytest.mark.filterwarnings("ignore::anticq_gym.logs.FitWarning")
@pytest.mark.parametrize("beta", [0, 0.2])
def test_a_log_tells_whether_agents_anticipate(beta):
    log = simulate_log(problem_of("Accommodation", beta=beta), episodes=100)
    low, high = fit(problem_of("Accommodation", beta=0.1), without_changed(log), ["beta"], effort=0.4).intervals["beta"]
    assert low <= beta <= high and (low > 0) == (beta > 0)


def test_what_a_log_cannot_pin_down_is_said():
    with pytest.warns(FitWarning, match="ThresholdAgent"):
        assert fit("Betting", simulate_log("Betting"), ["alpha", "g"], effort=0.1).unpinned == ["alpha", "g"]


def test_a_model_that_explains_nothing_is_warned_of():
    with pytest.warns(FitWarning, match="no better than independent"):
        fit(MIXED, np.random.default_rng(0).random(2000) < 0.3, ["lapse"], effort=0.1)


def test_a_seed_fixes_the_fit():
    log = simulate_log(MIXED, 60)
    assert fit(MIXED, log, ["shares"], effort=0.05) == fit(MIXED, log, ["shares"], effort=0.05)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (["laps"], "Did you mean 'lapse'"),
        (["delay_cost"], "yours to choose"),
        (["shares"], "Population"),
        ([], "1 to 40"),
    ],
)
def test_mistakes_are_named(free, message):
    with pytest.raises(ValueError, match=message):
        fit("Betting", [1, 1], free)
