import collections
import csv
import io
import json
import tracemalloc

import numpy as np
import pytest
from scipy.stats import binomtest
from support import TASKS, problem_of

from anticq_gym import ThresholdAgent, baselines
from anticq_gym.cli import main
from anticq_gym.logs import LogWarning, calibrate, detect, fit, read_log, simulate_log
from anticq_gym.solvers import Detector, evaluate, solve

EVENT = ("action", "second_action", "physical")


@pytest.mark.parametrize("problem", [*map(problem_of, TASKS), problem_of("Classical", signal_shift=-1)])
def test_a_log_gets_the_detectors_alarms_even_when_its_episodes_interleave(problem):
    table = simulate_log(problem, episodes=20, steps=50).to_dict()
    order = np.argsort(np.arange(1000) % 50, kind="stable")
    found = detect(problem, {name: values[order] for name, values in table.items()}).episodes
    for number, entry in enumerate(found):
        detector = Detector(problem)
        for row in range(50 * number, 50 * number + 50):
            if detector.update(*(table[name][row] for name in EVENT if name in table)):
                break
        expected = detector.alarm_step, pytest.approx(detector.belief), detector.change_step
        assert (entry["alarm"], entry["belief"], entry["change_step"]) == expected


@pytest.mark.parametrize("task", ["Ratings", "TeamAwareness"])
@pytest.mark.slow
def test_the_costs_on_a_long_log_are_those_of_the_env(task):
    methods = detect(task, simulate_log(task, episodes=2500, steps=350)).methods
    assert methods["optimal"]["cost"] == pytest.approx(solve(task, tolerance=0.01).cost, rel=0.08)
    for name in ("cusum", "shiryaev"):
        played = evaluate(getattr(baselines, name)(task), f"{task}Memory", episodes=3000)
        assert methods[name]["cost"] == pytest.approx(played.cost, rel=0.08)
        assert methods[name]["false_alarm_rate"] == pytest.approx(played.false_alarm_rate, abs=0.03)


def test_an_alarm_at_the_first_changed_row_has_no_delay():
    perfect = problem_of("Classical", signal_matrix=[[1, 0], [0, 1]])
    result = detect(perfect, {"action": [0, 0, 1, 1], "changed": [0, 0, 1, 1], "day": list("MTWF")})
    assert (result.episodes[0]["alarm"], result.episodes[0]["columns"]) == (3, {"day": "W"})
    assert (result.methods["optimal"]["delay"], result.methods["optimal"]["false_alarms"]) == (0, 0)


@pytest.mark.parametrize(
    ("task", "text", "message"),
    [
        ("ChangeBlindness", "action\n1\n0\n", "row 3 has likelihood zero.*lapse"),
        ("Betting", "action\n1\n2\n", "row 3: action is 2"),
        ("Classical", "action,changed\n1,1\n1,0\n", "row 3: changed goes back"),
        ("Accommodation", "action\n1\n", "needs the column second_action"),
        ("Accommodation", "action,second_action,physical\n1,0,55\n", "row 2: physical is 55"),
    ],
)
def test_an_impossible_row_is_named(task, text, message):
    with pytest.raises(ValueError, match=message):
        detect(task, io.StringIO(text))


@pytest.mark.parametrize("skip_bad_rows", [False, True])
def test_a_labelled_log_that_is_newest_first_is_never_read_backwards(skip_bad_rows):
    table = {name: values[::-1] for name, values in simulate_log("Classical", 30).to_dict().items()}
    for call in (
        lambda: detect("Classical", table, skip_bad_rows=skip_bad_rows, on_alarm=pytest.fail),
        lambda: calibrate("Classical", table, skip_bad_rows=skip_bad_rows),
        lambda: fit("Classical", read_log(table, skip_bad_rows=skip_bad_rows)),
    ):
        with pytest.raises(ValueError, match=r"changed goes back.*--reverse"):
            call()


@pytest.mark.filterwarnings("ignore:.*contradicts the model")
@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = collections.deque(maxlen=2)
    for rows in (10, 12_000, 36_000):
        (tmp_path / "log.csv").write_text("action,day,changed\n" + "1,2025-01-01,0\n" * rows)
        tracemalloc.start()
        assert detect("Classical", tmp_path / "log.csv").episodes[0]["rows"] == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_from_a_task_and_a_log_to_a_problem_file_to_alarms(tmp_path, capsys, monkeypatch):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    assert run("simulate Betting --param lapse=0.2 --episodes 60 --out log.csv")["rows"] == 3600
    assert run("fit Betting --effort 0.3 log.csv --free lapse --out fitted.toml")["values"]["lapse"] == pytest.approx(
        0.2, abs=0.03
    )
    assert run("solve fitted.toml")["cost"] > 3.7
    assert len(run("detect fitted.toml log.csv --false-alarm-rate 0.2")["episodes"]) == 60
    assert main(["fit", "Betting", "log.csv", "--free", "lapse", "--out", "log.csv"]) == 2
    assert main(["detect", "fitted.toml", "log.csv", "--beliefs", "./log.csv"]) == 2
    assert main(["detect", "fitted.toml", "log.csv", "--calibrate", "log.csv", "--false-alarm-rate", "0.2"]) == 0
    printed = capsys.readouterr()
    assert "95% interval" in printed.out and "than CUSUM" in printed.out and "prove nothing" in printed.err


def test_the_rivals_get_our_false_alarm_rate_even_when_the_model_is_wrong():
    log = simulate_log(problem_of("Betting", lapse=0.3), episodes=1000, steps=80)
    with pytest.warns(LogWarning) as warned:
        result = detect(problem_of("Betting", lapse=0.1), log, false_alarm_rate=0.2)
    assert any("well above the 20% that was asked for" in str(each.message) for each in warned)
    ours, *rivals = result.methods.values()
    assert ours["false_alarm_interval"] == pytest.approx(binomtest(ours["false_alarms"], 1000).proportion_ci())
    assert all(0 <= ours["false_alarm_rate"] - rival["false_alarm_rate"] < 0.03 for rival in rivals)


@pytest.mark.parametrize("name", ["cusum", "shiryaev"])
def test_a_rivals_scores_are_those_of_a_plain_loop(name):
    problem, log = problem_of("Classical"), simulate_log("Classical", episodes=300, steps=25)
    threshold, scores = getattr(baselines, name)(problem).threshold, detect(problem, log).methods[name]
    false, missed, delays = 0, 0, []
    for actions, changed in zip(log["action"].reshape(-1, 25), log["changed"].reshape(-1, 25), strict=True):
        ratio = 1.0 if name == "cusum" else 0.0
        for step, action in enumerate(actions):
            ratio = (max(ratio, 1) if name == "cusum" else (ratio + 0.05) / 0.95) * (1 / 9 if action else 9)
            if np.log(ratio) >= threshold:
                false += not changed[step]
                delays += [changed[:step].sum()] * changed[step]
                break
        else:
            missed += changed[-1]
    assert (scores["false_alarms"], scores["missed"], scores["delay"]) == (
        false,
        missed,
        pytest.approx(np.mean(delays)),
    )


@pytest.mark.parametrize(
    ("task", "episodes", "verdict"),
    [
        ("Whisper1", 600, "no better than Shiryaev"),
        ("Contrarian2", 600, "quicker than CUSUM"),
        ("Whisper1", 9, "cannot show"),
    ],
)
def test_it_is_said_plainly_whether_we_are_better(task, episodes, verdict):
    assert verdict in detect(Detector(task, threshold=0.85), simulate_log(task, episodes, 150)).verdict


def test_each_rows_belief_can_be_written(tmp_path):
    table = {"action": [1, 0, 0, 0], "belief": ["=1+1", "b", "c", "d"]}
    detect("Classical", table, beliefs=tmp_path / "beliefs.csv")
    detector, rows = Detector("Classical"), list(csv.DictReader((tmp_path / "beliefs.csv").read_text().splitlines()))
    for step, (action, row) in enumerate(zip(table["action"], rows, strict=True), 1):
        detector.update(action)
        assert (int(row["step"]), float(row["belief"]), int(row["alarm"])) == (step, detector.belief, step == 3)
    assert rows[0]["belief (in the log)"] == "'=1+1"
    assert read_log(tmp_path / "beliefs.csv")["action"].tolist() == table["action"]


def test_streams_are_refused_with_the_way_out(capsys):
    for call in (simulate_log, lambda task: detect(task, [0, 1]), lambda task: fit(task, [0, 1])):
        with pytest.raises(ValueError, match="do not support streams, and Streams4 has 4"):
            call("Streams4")
    for task in (["Streams2"], ["anticq/Streams8Memory-v1"], ["Betting", "--param", "streams=3"]):
        assert main(["simulate", *task]) == 2 and "do not support streams" in capsys.readouterr().err
    assert main(["simulate", "Streams2", "--param", "streams=1", "--episodes", "1"]) == 0


def test_skipped_rows_that_the_model_rules_out_do_not_freeze_the_belief():
    herding_on_0 = problem_of("Classical", agent=ThresholdAgent([1], [0, 1]))
    with pytest.warns(LogWarning) as warned:
        result = detect(Detector(herding_on_0, threshold=0.5), [1] * 30, skip_bad_rows=True)
    assert "still counts as a step" in str(warned[0].message) and result.skipped_rows == 30
    assert (result.episodes[0]["alarm"], result.episodes[0]["belief"]) == (14, pytest.approx(1 - 0.95**14))


def test_a_carried_column_cannot_spoil_the_line_of_an_alarm(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("action,note\n" + "0,10\xa0kg \x1b[2J\n" * 3, encoding="utf-8")
    assert main(["detect", "Classical", str(tmp_path / "log.csv")]) == 0
    assert capsys.readouterr().out.startswith("alarm at step 2 (row 3, note 10\xa0kg \\x1b[2J), belief")
