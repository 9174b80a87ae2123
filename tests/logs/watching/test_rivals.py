"""CUSUM and the timer must be as strong as a practitioner could make them."""

import numpy as np
import pytest
from support import problem_of

from anticq_gym.cli import main
from anticq_gym.logs import calibrate, detect, read_log, simulate_log
from anticq_gym.solvers import Detector

pytestmark = pytest.mark.filterwarnings("ignore::anticq_gym.logs.LogWarning")
MODEL = problem_of("Classical", signal_matrix=[[0.7, 0.3], [0.45, 0.55]], change_rate=0.03)
EPISODES, STEPS = 300, 80


def people(seed, changes=(10, 45), reacting=(0, STEPS)):
    """They favour action 1 in the `reacting` steps after a change, which comes at a step between the two `changes`."""
    random = np.random.default_rng(seed)
    since_change = np.arange(1, STEPS + 1) - random.integers(*changes, (EPISODES, 1), endpoint=True)
    reacts = (reacting[0] <= since_change) & (since_change < reacting[1])
    actions = random.random((EPISODES, STEPS)) < np.where(reacts, 0.8, 0.25)
    table = {"episode": np.arange(EPISODES).repeat(STEPS), "action": actions, "changed": since_change >= 0}
    return read_log({name: values.ravel() for name, values in table.items()})


def wait_of_a_plain_cusum(log, allowance, false_alarms):
    """For the sum of action - allowance, at its lowest threshold with so many false alarms: the mean wait."""
    actions, changed = log["action"].reshape(-1, STEPS), log["changed"].reshape(-1, STEPS) == 1
    sums = np.hstack([np.zeros((EPISODES, 1)), (actions - allowance).cumsum(axis=1)])
    statistics = (sums - np.minimum.accumulate(sums, axis=1))[:, 1:]
    threshold = np.sort((statistics * ~changed).max(axis=1))[-1 - false_alarms] + 1e-9
    return (changed & (np.maximum.accumulate(statistics, axis=1) <= threshold)).sum() / EPISODES


def wait_of(scores):
    """The mean over all episodes, from a cost in which a step of delay is 1."""
    return scores["cost"] - MODEL.false_alarm_cost * scores["false_alarm_rate"]


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("reacting", [(0, STEPS), (12, STEPS), (25, STEPS), (0, 12)])
def test_cusum_is_about_as_quick_as_the_best_plain_one_whenever_people_react(reacting, calibrated):
    model, new = MODEL.replace(delay_cost=1), people(1, reacting=reacting)
    detector = calibrate(model, people(0, reacting=reacting), 0.1) if calibrated else Detector(model, threshold=0.8)
    cusum = detect(detector, new).methods["cusum"]
    best = min(wait_of_a_plain_cusum(new, allowance, cusum["false_alarms"]) for allowance in np.arange(0.35, 0.8, 0.05))
    assert cusum["missed"] < 0.1 * EPISODES and wait_of(cusum) < 1.1 * best + 1


@pytest.mark.parametrize("changes", [(30, 30), (30, 32)])
def test_a_timer_wins_where_the_change_comes_at_a_fixed_round(changes):
    for detector in (calibrate(MODEL, people(0, changes), 0.1), Detector(MODEL, threshold=0.8)):
        result = detect(detector, people(1, changes))
        timer = result.methods["timer"]
        assert (timer["false_alarms"], timer["missed"]) == (0, 0)
        assert timer["delay"] == pytest.approx(np.ptp(changes) / 2, abs=0.15)
        assert "slower than a timer" in result.verdict


def test_a_gaussian_cusum_is_about_as_quick_as_the_true_model():
    model = problem_of("Classical", signal_shift=-0.8)
    result = detect(Detector(model, threshold=0.8), simulate_log(model, 300))
    assert abs(result.comparison["cusum"]["steps_saved"]) < 0.5 < result.comparison["timer"]["steps_saved"]


def test_the_table_and_the_verdict_say_how_they_count(tmp_path, capsys):
    (log := simulate_log("Classical", 200)).to_csv(tmp_path / "log.csv")
    assert main(["detect", "Classical", str(tmp_path / "log.csv")]) == 0
    printed = capsys.readouterr().out
    assert "leaves out the changes that were missed" in printed and "a missed one counts to the end" in printed
    few = detect("Classical", log.select(range(1, 12)))
    assert few.comparison is None and "at least 5 false alarms of ours" in few.verdict
