"""Detectors and optimal policies that a release pickled still open, and the lookup that they share is right."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import ROOT

from anticq_gym.solvers import Detector, evaluate, optimal_policy
from anticq_gym.solvers._policy import ActionTable


@pytest.fixture
def stored():
    return pickle.loads((ROOT / "tests/release/8eb3372_policies.pickle").read_bytes())


def test_detectors_go_on_where_they_were(stored):
    by_threshold, by_rate = stored["by_threshold"], stored["by_rate"]
    assert (by_threshold.steps, by_threshold.threshold, by_threshold.calibration) == (1, 0.9, None)
    assert not by_threshold.update(0) and by_threshold.belief == pytest.approx(0.8322490706319703, rel=1e-12)
    assert by_threshold.update(0)
    assert (by_rate.false_alarm_rate, by_rate._sets) == (0.1, [[(0.8987991540612147, 1.0)]])
    assert by_rate.problem.false_alarm_cost == 177.62812989209436


@pytest.mark.parametrize(
    ("name", "env_id"),
    [
        ("belief", "Ratings-v0"),
        ("memory", "RatingsMemory-v1"),
        ("streams", "Streams2Memory-v1"),
        ("family_belief", "Classical-v0"),
        ("family_memory", "ClassicalMemory-v1"),
    ],
)
def test_optimal_policies_are_still_optimal_and_can_be_saved_again(stored, name, env_id):
    env = gym.make(f"anticq/{env_id}", **({"problem": stored["family"]} if "family" in name else {}))
    for policy in (stored[name], pickle.loads(pickle.dumps(stored[name]))):
        assert evaluate(policy, env, episodes=100).regret == pytest.approx(0, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_policy_keeps_the_model_that_it_believes_in(stored):
    assert evaluate(stored["blind"], "AccommodationMemory", episodes=300).regret > 0.05


@pytest.mark.parametrize("make", [Detector, optimal_policy, lambda task: optimal_policy(f"{task}Memory")])
def test_a_newer_format_is_refused(make):
    thing = make("Betting")
    with pytest.raises(ValueError, match="format 99; upgrade"):
        thing.__setstate__(thing.__getstate__() | {"format": 99})


def test_the_lookup_agrees_with_a_scan_at_and_beside_every_edge():
    random, rows = np.random.default_rng(0), []
    for count in (0, 1, 7, 3):
        starts = [0.0, *np.sort(random.random(count) ** 40)]
        rows.append(list(zip(starts, [*np.nextafter(starts[1:], 0), 1.0], random.permutation(count + 1), strict=True)))
    cases = [(edge, row, action) for row, own in enumerate(rows) for *edges, action in own for edge in edges]
    table, (beliefs, numbers, actions) = ActionTable(rows), map(np.array, zip(*cases, strict=True))
    assert table.actions(beliefs, numbers).tolist() == actions.tolist() == list(map(table.action, beliefs, numbers))
