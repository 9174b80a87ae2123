import pickle

import numpy as np
import pytest
from support import problem_of

from anticq_gym.logs import LogWarning, calibrate, detect, read_log, simulate_log
from anticq_gym.solvers import Detector

pytestmark = pytest.mark.filterwarnings("ignore:.*(contradicts the model|well above|would have caught)")
MODEL = problem_of("Classical", signal_matrix=[[0.7, 0.3], [0.3, 0.7]], change_rate=0.04)


def people(kind, episodes, seed, steps=60):
    """A log of people who break the model: they copy their neighbour, or each episode has a leaning of its own."""
    random = np.random.default_rng(seed)
    changed = np.arange(1, steps + 1) >= random.geometric(0.04, (episodes, 1))
    leaning = random.normal(0, 0.15, (episodes, 1)) * (kind == "lean")
    actions = random.random((episodes, steps)) < 0.3 + 0.4 * changed + leaning
    for step in range(1, steps * (kind == "copy")):
        actions[:, step] = np.where(random.random(episodes) < 0.6, actions[:, step - 1], actions[:, step])
    return {"episode": np.arange(episodes).repeat(steps), "action": actions.ravel(), "changed": changed.ravel()}


@pytest.mark.parametrize("kind", ["copy", "lean"])
@pytest.mark.slow
def test_the_rate_holds_for_all_four_when_people_break_the_model(kind):
    rates = []
    for seed in range(40):
        detector = calibrate(MODEL, people(kind, 49, seed), false_alarm_rate=0.1)
        methods = detect(detector, people(kind, 100, 1000 + seed)).methods
        rates.append([scores["false_alarm_rate"] for scores in methods.values()])
    *summing, timer = np.mean(rates, axis=0)
    assert summing == pytest.approx([0.095] * 3, abs=0.025)
    assert 0.05 < timer < 0.1  # Its steps are whole, and ties fall on the safe side.
    trusting = detect(Detector(MODEL, threshold=0.9), people(kind, 1000, 0))  # Under the model, less than 10%.
    assert trusting.methods["optimal"]["false_alarm_interval"][0] > 0.1


@pytest.mark.parametrize(("episodes", "rate", "rank"), [(19, 0.05, 19), (99, 0.01, 99), (30, 0.2, 25), (9, 0.3, 7)])
def test_the_threshold_is_the_right_rank_of_the_highest_beliefs(episodes, rate, rank):
    log, highest = people("copy", episodes, 0), []
    for actions, changed in zip(log["action"].reshape(-1, 60), log["changed"].reshape(-1, 60), strict=True):
        follower, beliefs = Detector(MODEL, threshold=1), [0.0]
        for action in actions[~changed].tolist():
            follower.update(action)
            beliefs.append(follower.belief)
        highest.append(max(beliefs))
    detector = calibrate(MODEL, log, rate)
    assert isinstance(detector, Detector) and detector.threshold == sorted(highest)[rank - 1]
    assert all(each["false_alarms"] <= episodes - rank for each in detect(detector, log).methods.values())


@pytest.mark.parametrize(
    ("log", "rate", "message"),
    [
        (people("copy", 18, 0), 0.05, "at least 19 past episodes.*has 18. Gather 1 more, or ask for a rate of 0.053"),
        (people("copy", 1, 0), 0.01, "at least 99.*--episode-column"),
        ([0, 1], 0.05, "needs the column changed"),
        ([0, 1], 5, "false_alarm_rate must be"),
    ],
)
def test_what_cannot_be_calibrated_on_is_refused(log, rate, message):
    with pytest.raises(ValueError, match=message):
        calibrate(MODEL, log, rate)


def test_a_change_that_is_known_only_roughly_errs_on_the_safe_side():
    log = people("copy", 60, 0)
    rough = np.where(np.arange(3600) % 3 == 2, log["changed"], -1)
    with pytest.warns(LogWarning, match="very step of the change is not known"):
        assert calibrate(MODEL, log | {"changed": rough}, 0.2).threshold > calibrate(MODEL, log, 0.2).threshold


def test_an_alarm_that_can_never_come_is_warned_of():
    sure = problem_of("Classical", signal_matrix=[[1, 0], [0.5, 0.5]])
    with pytest.warns(LogWarning, match="can never be raised"):
        detector = calibrate(sure, people("copy", 30, 0))
    assert not any(map(detector.update, [1] * 50))


def test_episodes_far_longer_than_the_past_ones_are_warned_of():
    rare = MODEL.replace(change_rate=0.002)
    with pytest.warns(LogWarning, match="may not hold"):
        detect(rare, simulate_log(rare, 2, 500), calibrate=simulate_log(rare, 30, 50))


def test_a_pickled_detector_keeps_its_calibration():
    detector, new = calibrate(MODEL, people("copy", 40, 0), 0.2), read_log(people("copy", 50, 1))
    assert detect(pickle.loads(pickle.dumps(detector)), new) == detect(detector, new)


def test_one_set_of_options_reads_both_logs(tmp_path):
    past = people("copy", 30, 0)
    rows = zip(past["episode"], np.array(["hold", "sell"])[past["action"] * 1], past["changed"], strict=True)
    (tmp_path / "past.csv").write_text("who,did,after\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
    (tmp_path / "new.csv").write_text("sell\n" * 40)
    columns, words = {"episode": "who", "action": "did", "changed": "after"}, {"action": ["hold", "sell"]}
    result = detect(
        MODEL, tmp_path / "new.csv", calibrate=tmp_path / "past.csv", header=["did"], columns=columns, words=words
    )
    assert result.episodes[0]["alarm"] and result.calibration == calibrate(MODEL, past).calibration
