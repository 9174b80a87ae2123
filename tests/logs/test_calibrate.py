import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import problem_of

from anticq_gym import Problem, load_problem
from anticq_gym.cli import main
from anticq_gym.logs import LogWarning, calibrate, detect, first_model, fit, read_log, simulate_log
from anticq_gym.logs._watching import _tracker
from anticq_gym.solvers import AccuracyWarning, Detector

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(contradicts the model|well above|would have caught)", "ignore::anticq_gym.logs.FitWarning"
)
RELEASE = Path(__file__).parents[1] / "release"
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


def false_alarm_rate(detector, log):
    """Counted here, from the alarms on the bare actions."""
    episodes = detect(detector, {name: log[name] for name in ("episode", "action")}).episodes
    unchanged_rows = np.bincount(log["episode"], ~log["changed"])
    return np.mean(
        [
            entry["alarm"] is not None and entry["alarm"] <= rows
            for entry, rows in zip(episodes, unchanged_rows, strict=True)
        ]
    )


@pytest.mark.parametrize("kind", ["copy", "lean"])
def test_the_rate_holds_when_people_break_the_model(kind):
    rates = [
        false_alarm_rate(calibrate(MODEL, people(kind, 49, seed), 0.1), people(kind, 100, 1000 + seed))
        for seed in range(40)
    ]
    assert np.mean(rates) == pytest.approx(0.095, abs=0.025)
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
        ({"action": [0, 1], "changed": [None, None]}, 0.05, "needs the column changed"),
        (people("copy", 30, 0), 5, "false_alarm_rate must be"),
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
    with pytest.warns(AccuracyWarning, match="can never be raised"):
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


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two logs of people who copy their neighbour, and the file that the command fits to the first."""
    folder = tmp_path_factory.mktemp("copying")
    read_log(people("copy", 300, 0)).to_csv(folder / "past.csv")
    read_log(people("copy", 1500, 1)).to_csv(folder / "new.csv")
    assert main(["fit", str(folder / "past.csv"), "--effort", "0.05", "--out", str(folder / "fitted.toml")]) == 0
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """Run `anticq detect`, and return its result or its error."""

    def run(line):
        status, printed = main(["detect", *line.split(), "--json"]), capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    monkeypatch.chdir(folder)
    capsys.readouterr()
    return run


def test_a_fitted_file_is_calibrated_by_default(run):
    line = "fitted.toml new.csv --false-alarm-rate 0.1"
    result, trusting = run(line), run(f"{line} --param calibration=false")
    assert result["methods"]["optimal"]["false_alarm_rate"] == pytest.approx(0.1, abs=0.04)
    assert trusting["calibration"] is None and abs(trusting["methods"]["optimal"]["false_alarm_rate"] - 0.1) > 0.05
    assert result == run(f"{line} --calibrate past.csv") and not result["notes"]
    assert run(f"{line} --calibrate new.csv")["calibration"]["episodes"] == 1500
    assert "prove nothing" in run("fitted.toml past.csv --false-alarm-rate 0.1")["notes"][0]
    assert run("fitted.toml past.csv")["rivals_set_by"] == "costs"


def test_python_is_calibrated_as_the_command_is(folder):
    path, log = folder / "fitted.toml", people("copy", 20, 2)
    expected = detect(calibrate(path, folder / "past.csv", 0.1), log)
    assert expected.calibration["episodes"] == 300
    for problem in (path, str(path), load_problem(path), pickle.loads(pickle.dumps(load_problem(path)))):
        assert detect(problem, log, false_alarm_rate=0.1) == detect(Detector(problem, 0.1), log) == expected


def test_a_changed_problem_never_uses_the_beliefs_of_the_fitted_one(run):
    text = Path("fitted.toml").read_text()
    Path("edited.toml").write_text(text.replace("change_rate = ", "change_rate = 0.01  # "))
    Path("saved.toml").write_text(text.replace("delay_cost = 1.0", "delay_cost = 3"), "utf-16", newline="\r\n")
    options = "past.csv --false-alarm-rate 0.1"
    expected = run(f"fitted.toml {options}")["calibration"]
    for changed in ("edited.toml", "fitted.toml --param change_rate=0.01"):
        assert "has changed, in more than its costs" in run(f"{changed} {options}")
        assert run(f"{changed} {options} --calibrate past.csv")["calibration"]["threshold"] < expected["threshold"]
    for same in ("saved.toml", "fitted.toml --param false_alarm_cost=5"):
        assert run(f"{same} {options}")["calibration"] == expected


def test_a_rate_that_the_fitted_log_is_too_short_for_is_refused(run, capsys):
    assert "at least 999 past episodes" in run("fitted.toml new.csv --false-alarm-rate 0.001")
    read_log(people("copy", 9, 0)).to_csv("short.csv")
    assert (
        main(["fit", "fitted.toml", "short.csv", "--free", "change_rate", "--effort", "0.05", "--out", "short.toml"])
        == 0
    )
    printed = capsys.readouterr().out
    assert "on 9 episodes, enough for false-alarm rates down to 1 in 10" in printed
    assert "--param calibration=false" in run(printed.splitlines()[-1].partition("detect")[2])


def test_a_fit_to_an_unlabelled_log_has_no_calibration_even_if_its_start_had(folder):
    log = {name: values for name, values in people("copy", 30, 3).items() if name != "changed"}
    problem = fit(folder / "fitted.toml", log, ["change_rate"], effort=0.05).problem
    assert problem.calibration is None and "calibration" not in problem.to_toml()


def test_only_labelled_episodes_calibrate_and_of_very_many_only_some(monkeypatch):
    log = people("copy", 90, 0)
    partly = log | {"changed": np.where(log["episode"] < 60, log["changed"], -1)}
    kept = fit(MODEL, partly, ["change_rate"], effort=0.05).problem
    assert kept.calibration == calibrate(kept, read_log(log).select(range(60))).problem.calibration
    monkeypatch.setattr(_tracker, "MOST_CALIBRATING", 30)
    assert calibrate(MODEL, log).calibration == calibrate(MODEL, read_log(log).select(range(0, 90, 3))).calibration


@pytest.mark.slow
def test_the_rate_holds_for_a_fit_of_many_numbers_to_few_episodes():
    def many_actions(episodes, seed):
        log = people("independent", episodes, seed)
        return log | {"action": 20 * log["action"] + np.random.default_rng(seed).integers(20, size=60 * episodes)}

    rates, new = [], many_actions(300, 99)
    for seed in range(8):
        fitted = fit(first_model(past := many_actions(29, seed)), past, effort=0.05).problem
        rates.append([false_alarm_rate(each, new) for each in (Detector(fitted, 0.1), calibrate(fitted, past, 0.1))])
    by_default, flattered = np.mean(rates, axis=0)
    assert 0.04 < by_default < 0.13 < flattered


def test_a_file_with_a_calibration_goes_on_serving():
    """Its digest is of the problem as data, so that must not change."""
    problem = load_problem(RELEASE / "8eb3372_fitted.toml")
    table = '[calibration]\nmodel = "cb96ee630995238e"\nmost_rows = 9\nhighest_before = [0.5]\nhighest_after = [0.9]'
    assert Detector(Problem.from_toml(f"{problem.to_toml()}\n{table}"), 0.5).threshold == 0.5


def test_a_file_that_an_older_release_fitted_keeps_the_models_rate_and_says_so(tmp_path, capsys):
    detector = Detector(RELEASE / "8eb3372_fitted.toml", 0.1)
    assert detector.calibration is None and [detector.update(1) for _ in range(4)] == [False, False, False, True]
    (tmp_path / "new.csv").write_text("action\n0\n1\n")
    assert (
        main(["detect", str(RELEASE / "8eb3372_fitted.toml"), str(tmp_path / "new.csv"), "--false-alarm-rate", "0.1"])
        == 0
    )
    assert "10% is not calibrated" in capsys.readouterr().out


def test_calibrated_detectors_that_older_releases_pickled_go_on():
    detector = pickle.loads((RELEASE / "8eb3372_calibrated.pickle").read_bytes())
    assert (detector.threshold, detector.false_alarm_rate) == (0.9004679190791548, 0.1)
    assert [detector.update(1) for _ in range(3)] == [False, False, True]
    assert detector.belief == pytest.approx(0.9535840483075511, rel=1e-12)
    result = detect(pickle.loads(pickle.dumps(detector)), simulate_log(detector.problem, 40, 40))
    assert result.calibration["episodes"] == 40 and result.rivals_set_by == "match"
