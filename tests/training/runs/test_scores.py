"""How sharp a stored score is, and what stands beside it."""

import itertools
import time

import numpy as np
import pytest
from support import problem_of

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import evaluate
from anticq_gym.training._runs import _score
from anticq_gym.training._runs._score import reference_results


class Counting:
    """Stops at the second action 0. With a memory, it can only be simulated."""

    def predict(self, observations, state, episode_start):
        count = (0 if state is None else state * ~episode_start) + observations[:, 0]
        return count >= 2, count


def test_a_score_is_sharp_and_repeats_on_a_slower_machine(monkeypatch):
    sharp = _score.final_score(Counting(), find_task("BettingMemory")[1], 3)
    assert sharp["error"] <= max(0.01 * 3.0518354, 0.1 * sharp["regret"]) and sharp["truncation_rate"] == 0
    monkeypatch.setattr(time, "process_time", itertools.count(0, 1000).__next__)
    again = evaluate(Counting(), "BettingMemory", seed=3)
    assert (sharp["cost"], sharp["episodes"]) == (again.cost, again.episodes)


def test_a_policy_that_waits_out_its_episodes_plays_few_of_them():
    setup, played = find_task("BettingMemory")[1], []

    def never_stop(observations):
        played.append(len(observations))
        return np.zeros(len(observations), int)

    assert _score.curve_point(never_stop, setup, 0) == pytest.approx(980, rel=0.02)
    assert sum(played) < 500 * setup.step_limit


def test_a_learning_curve_leaves_the_learners_random_numbers_alone():
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]
    _score.curve_point(lambda seen: np.random.random(len(seen)) < 0.5, find_task("Betting")[1], 0)
    assert np.array_equal(np.random.get_state()[1], before[0]) and np.random.get_state()[2] == before[1]


def test_on_streams_the_costs_are_the_whole_episodes_and_the_rates_one_streams():
    four = reference_results(find_task("Streams4")[1])["results"]
    one = reference_results(find_task(problem_of("Streams4"))[1])["results"]
    assert four["optimal"]["cost"] == pytest.approx(4 * 3.671965, abs=1e-5) and four.keys() == one.keys()
    for name, result in four.items():
        assert (result["cost"], result["delay"]) == pytest.approx((4 * one[name]["cost"], one[name]["delay"]))
    assert "anticipation-blind" not in four


@pytest.fixture
def no_other_baselines(monkeypatch):
    monkeypatch.setattr(_score, "baselines_for", lambda setup: {})


@pytest.mark.parametrize(
    ("task", "cost"),
    [("Betting", 7.9026), ("MarketShock", 23.26), pytest.param("DeadlineMemory", 12.06, marks=pytest.mark.slow)],
)
def test_where_agents_anticipate_the_blind_detector_has_a_row(task, cost, no_other_baselines):
    blind = reference_results(find_task(task)[1])["results"]["anticipation-blind"]
    assert blind["cost"] == pytest.approx(cost, abs=0.005 * cost + 1.5 * blind["error"]) and blind["error"] < 0.1 * cost


def test_without_anticipation_the_blind_detector_is_the_optimum(no_other_baselines):
    results = reference_results(find_task("Deadline", {"beta": 0})[1])["results"]
    blind = results["anticipation-blind"]
    assert blind["cost"] == pytest.approx(results["optimal"]["cost"], abs=blind["error"] + results["optimal"]["error"])
