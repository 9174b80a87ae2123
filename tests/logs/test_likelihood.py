import itertools
import math

import numpy as np
import pytest
from scipy.stats import norm
from support import problem_of
from support.protocol import world_of
from support.random_problems import random_population

from anticq_gym.logs import calibrate, detect, fit, log_likelihood, simulate_log

STEPS = 9


def by_state(problem, episode):
    """Each row's likelihood before and after the change, from the plain protocol."""
    if problem.signal_shift and problem._reveals_signal:
        means = problem.signal_mean + problem.signal_scale * np.array([0, problem.signal_shift])
        return norm.pdf(episode["action"][:, None], means, problem.signal_scale)
    world, belief, bin, found = world_of(problem), problem.initial_belief, problem.initial_bin, []
    for row in range(STEPS):
        physical = episode["physical"][row] if "physical" in episode else 0.0
        actions = tuple(episode[name][row] for name in ("action", "second_action") if name in episode)
        event = bin, int(physical * problem.bins), physical, actions
        found.append(world.likelihoods(world.predict(belief), *event))
        belief, bin = world.update(belief, *event), event[1]
    return np.array(found)


def summed_over_change_times(problem, episode):
    likelihoods, rate, joint, prior = by_state(problem, episode), problem.change_rate, 0.0, 0.0
    for unchanged_rows in range(STEPS + 1):
        states = (np.arange(STEPS) >= unchanged_rows).astype(int)
        if ((episode["changed"] == states) | (episode["changed"] == -1)).all():
            chance = (1 - problem.initial_belief) * (1 - rate) ** unchanged_rows * rate ** (unchanged_rows < STEPS)
            chance += problem.initial_belief * (unchanged_rows == 0)
            joint, prior = joint + chance * likelihoods[np.arange(STEPS), states].prod(), prior + chance
    return math.log(joint / prior)


GAUSSIAN = problem_of("Classical").replace(signal_shift=-1.5, signal_mean=100, signal_scale=2)


@pytest.mark.parametrize("problem", [*map(random_population, range(6)), problem_of("TeamAwareness"), GAUSSIAN])
def test_the_likelihood_is_the_sum_over_all_times_of_the_change(problem):
    random = np.random.default_rng(0)
    for initial_belief, known in itertools.product([0, 0.3], [0, 0.25, 1]):
        problem = problem.replace(initial_belief=initial_belief, change_rate=0.15)
        table = simulate_log(problem, episodes=5, steps=STEPS).to_dict()
        table["changed"][random.random(5 * STEPS) >= known] = -1
        episodes = [{name: values[own : own + STEPS] for name, values in table.items()} for own in range(0, 45, STEPS)]
        interleaved = np.argsort(np.arange(5 * STEPS) % STEPS, kind="stable")
        found = log_likelihood(problem, {name: values[interleaved] for name, values in table.items()})
        assert found == pytest.approx(sum(summed_over_change_times(problem, each) for each in episodes))


@pytest.mark.filterwarnings("ignore:.*never 0")
@pytest.mark.parametrize("unknown", [None, -1, np.nan, ""])
def test_a_change_that_is_known_only_later(unknown):
    problem = problem_of("Classical", signal_matrix=[[0.8, 0.2], [0.2, 0.8]], change_rate=0.03)
    assert log_likelihood(problem, {"action": [1, 1], "changed": [unknown, 1]}) == pytest.approx(-0.907, abs=5e-4)


def test_a_signal_far_from_the_model_is_unlikely_but_possible():
    log = {"action": [5000.0, -5000.0], "changed": [0, 1]}
    assert log_likelihood(GAUSSIAN, log) == pytest.approx(norm.logpdf(log["action"], [100, 97], 2).sum())


def test_an_impossible_row_is_named():
    with pytest.warns(RuntimeWarning, match="row 2 has likelihood zero"):
        assert log_likelihood("ChangeBlindness", [1, 0]) == -math.inf


@pytest.mark.parametrize("tool", [calibrate, detect, fit, log_likelihood, lambda problem, log: simulate_log(problem)])
def test_nudges_are_refused_by_name(tool):
    with pytest.raises(ValueError, match="do not support nudges"):
        tool("Nudge1", [0, 1])
