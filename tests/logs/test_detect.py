import collections
import io
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from support import TASKS, problem_of

from anticq_gym import baselines
from anticq_gym.cli import main
from anticq_gym.logs import detect, simulate_log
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


def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = collections.deque(maxlen=2)
    for rows in (10, 25_000, 100_000):
        (tmp_path / "log.csv").write_text("action,day\n" + "1,Monday\n" * rows)
        tracemalloc.start()
        assert detect("Classical", tmp_path / "log.csv").episodes[0]["rows"] == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_an_alarm_is_printed_while_the_pipe_is_still_open():
    script = "import sys; sys.modules['torch'] = None; from anticq_gym.cli import main; exit(main())"
    command = [sys.executable, "-c", script, "detect", "Classical", "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write("date,action\nMay 1,1\nMay 2,0\nMay 3,0\n")
        process.stdin.flush()
        assert process.stdout.readline().startswith("alarm at step 3 (row 4, date May 3)")
    assert process.returncode == 0


def test_from_a_log_to_a_problem_file_to_a_picture(tmp_path, capsys, monkeypatch):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    assert run("simulate Betting --param lapse=0.2 --episodes 60 --out log.csv")["rows"] == 3600
    assert run("fit Betting log.csv --free lapse --out fitted.toml")["values"]["lapse"] == pytest.approx(0.2, abs=0.03)
    assert run("solve fitted.toml")["cost"] > 3.7
    assert len(run("detect fitted.toml log.csv --false-alarm-rate 0.2")["episodes"]) == 60
    assert main(["fit", "Betting", "log.csv", "--free", "lapse", "--out", "log.csv"]) == 2
    pytest.importorskip("matplotlib")
    (tmp_path / "odd.csv").write_text("episode,action\n$\\bad{$ <b>,1\n")
    run("detect fitted.toml odd.csv --out alarm.svg")
    assert "$\\bad{$ &lt;b&gt;" in (tmp_path / "alarm.svg").read_text()
