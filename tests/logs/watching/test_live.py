"""A monitor on a pipe says what it knows at once, and survives."""

import io
import json
import signal
import subprocess
import sys

import pytest

from anticq_gym.logs import LogWarning, detect
from anticq_gym.logs._watching._alarms import uninterrupted


class Pipe(io.RawIOBase):
    """Gives one piece at a time, and then fails the test, since a real pipe would never end."""

    def __init__(self, *pieces):
        self.pieces = list(pieces)

    def read(self, size=-1):
        piece = self.pieces.pop(0) if self.pieces else pytest.fail("it waits in silence")
        if isinstance(piece, BaseException):
            raise piece
        return piece.encode()


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        (["action,note\n1,ok\n", '0,"late\n', "1,ok\n"], "row 3 opens a quote.*--skip-bad-rows"),
        (["action,note\n", '0,"late\n', *["and so on\n"] * 200], "row 2 opens a quote"),
        (["action,day\n", ",May 1\n"], "row 2: action is empty.*--skip-bad-rows"),
        (["date,action\n2025-05-02,1\n", "2025-05-01,1\n"], "newest row comes first.*--reverse"),
    ],
)
def test_trouble_is_told_at_once(pieces, message):
    with pytest.raises(ValueError, match=message):
        detect("Classical", Pipe(*pieces))


@pytest.mark.filterwarnings("error::anticq_gym.logs.LogWarning")
@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        (["May 1,sell\n"], "still waiting for a header"),
        (["May 1,1\nMay 2,1\nMay 3,0\n"], "no header, as after `tail -f`.*--header"),
        (['{"action": 1}\n'], "still waiting for a header"),
        (["action\n", "1\n0\n" * 200], "contradicts the model"),
    ],
)
def test_a_warning_does_not_wait_for_the_end(pieces, message):
    with pytest.raises(LogWarning, match=message):
        detect("Classical", Pipe(*pieces))


def test_a_monitor_skips_bad_rows_and_writes_its_files_at_ctrl_c(tmp_path):
    pipe = Pipe("1,0\n", ",0\n", "7,0\n", '0,"0\n', "0,1\n0,0\n0,1\n0,1\n", KeyboardInterrupt())
    files = {"out": tmp_path / "alarm.svg", "beliefs": tmp_path / "beliefs.csv"}
    with pytest.raises(KeyboardInterrupt) as stopped, pytest.warns(LogWarning, match="skipped a bad row"):
        detect("Classical", pipe, header=["action", "changed"], skip_bad_rows=True, **files)
    result = stopped.value.detection
    assert (result.skipped_rows, result.episodes[0]["rows"], result.episodes[0]["alarm"]) == (4, 4, 3)
    assert "alarm at step 3" in files["out"].read_text().lower() and files["beliefs"].read_text().count("\n") == 5


def test_ctrl_c_before_any_row():
    with pytest.raises(KeyboardInterrupt) as stopped:
        detect("Classical", Pipe("action,changed\n", KeyboardInterrupt()))
    assert stopped.value.detection.episodes == []


def test_ctrl_c_waits_for_the_end_of_a_part():
    finished = False
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        finished = True
    assert finished


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.slow
def test_the_command_prints_an_alarm_while_its_pipe_is_open_and_its_json_when_stopped():
    script = "import sys; sys.modules['torch'] = None; from anticq_gym.cli import main; exit(main())"
    command = [sys.executable, "-c", script, "detect", "Classical", "-", "--header", "date,action", "--json"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        process.stdin.write("May 1,1\nMay 2,0\nMay 3,0\n")
        process.stdin.flush()
        assert process.stderr.readline().startswith("alarm at step 3 (row 3, date May 3)")
        process.terminate()
        result = json.loads(process.stdout.read())
    assert (process.returncode, result["interrupted"], result["episodes"][0]["alarm"]) == (130, True, 3)
