"""Run folders: resuming, and never mixing."""

import dataclasses
import errno
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, learners, outcomes, problem_of, wait_for
from support.runs import compare_here, is_gone, records_of, running_here

from anticq_gym.cli import main
from anticq_gym.training._learners import BUILT_IN
from anticq_gym.training._plan import name_tasks, plan_jobs
from anticq_gym.training._runs._folder import RunFolder
from anticq_gym.training._runs._jobs import Outcome


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return compare_here(["Betting"], [learners.guess], seeds=3, out=tmp_path_factory.mktemp("finished"))


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished.folder, tmp_path / "out"))


@pytest.mark.slow
def test_the_same_command_resumes_after_ctrl_c_and_after_a_kill(tmp_path, finished):
    learner = "support.learners:gated"
    arguments = ["compare", "--tasks", "Betting", "--learners", learner, "--set", f"{learner}.folder={tmp_path}"]
    arguments += ["--workers", "1", "--out", str(tmp_path / "out")]
    compare_here(["Betting"], [], out=tmp_path / "out")
    # A shell that starts the tests in the background has them ignore Ctrl-C, and children inherit that.
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "from anticq_gym.cli import main; exit(main())"
    for stop in (signal.SIGINT, signal.SIGKILL):
        command = [sys.executable, "-c", start, *arguments]
        with subprocess.Popen(command, cwd=ROOT / "tests", stderr=subprocess.PIPE, text=True) as process:
            began = wait_for(lambda: next(tmp_path.glob(f"began-1-*-{process.pid}-*"), None))
            process.send_signal(stop)
            errors = process.communicate(timeout=30)[1]
        if stop == signal.SIGINT:
            assert (process.returncode, errors) == (130, "anticq: interrupted; the same command resumes\n")
        _, _, worker, _, its_child = began.name.split("-")
        for pid in (worker, its_child):
            wait_for(functools.partial(is_gone, int(pid)), 10)

    (tmp_path / "go").touch()
    with running_here():
        assert main(arguments) == 0
    assert [len(list(tmp_path.glob(f"began-{seed}-*"))) for seed in range(3)] == [1, 3, 1]
    resumed = compare_here(["Betting"], [], out=tmp_path / "out")
    assert [row["cost"] for row in resumed.rows] == [row["cost"] for row in finished.rows]


def test_a_full_disk_loses_nothing(folder, finished, monkeypatch):
    next(folder.glob("runs/*guess-2-*")).unlink()
    before, sync, calls = contents(folder), os.fsync, []

    def fill_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*resumes"):
        patch.setattr(os, "fsync", fill_up)
        compare_here(["Betting"], [learners.guess], seeds=3, out=folder)
    assert contents(folder) == before
    assert outcomes(compare_here(["Betting"], [learners.guess], seeds=3, out=folder).rows) == outcomes(finished.rows)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tasks": {"Betting": problem_of("Betting", alpha=1)}}, "alpha is 1.3 there and 1.0 here"),
        ({"tasks": {"Betting": "BettingMemory"}}, "observation is 'belief' there"),
        ({"learners": {"guess": functools.partial(learners.gated, folder="x")}}, "from other code"),
        ({"learners": {"guess": "ppo"}}, "guess on Betting from other code"),
    ],
)
def test_other_settings_never_mix(folder, changes, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        compare_here(**{"tasks": ["Betting"], "learners": [learners.guess], "seeds": [9], **changes}, out=folder)
    assert contents(folder) == before


def test_one_learner_can_have_several_budgets(tmp_path):
    def run(steps, level):
        settings = {"fixed": {"level": level}}
        return compare_here(["Betting"], [learners.fixed], seeds=1, steps=steps, settings=settings, out=tmp_path)

    run(100, 0.5)
    records = records_of(run(200, 0.5).folder)
    assert sorted(record["settings"]["steps"] for record in records) == [100, 200]
    assert len({record["model"] for record in records}) == 2 and records_of(run(100, 0.5).folder) == records
    assert {record["method"] for record in records_of(run(200, 0.6).folder)} == {"fixed(level=0.5)", "fixed(level=0.6)"}


def test_asking_for_less_keeps_the_rest(folder, finished):
    assert compare_here(["Betting"], [learners.guess], seeds=1, out=folder).rows == finished.rows


def test_folders_that_are_not_ours_to_write(folder, tmp_path):
    with RunFolder(folder).locked(), pytest.raises(ValueError, match="another command"):
        compare_here(["Betting"], [], out=folder)
    (folder / "run.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(ValueError, match="upgrade"):
        compare_here(["Betting"], [], out=folder)
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="not a run folder"):
        compare_here(["Betting"], [], out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_results_without_any_records_are_refused(folder):
    shutil.rmtree(folder / "runs")
    before = contents(folder)
    with pytest.raises(ValueError, match="holds results, but not the records"):
        compare_here(["Betting"], [learners.guess], seeds=1, out=folder)
    assert contents(folder) == before


@pytest.mark.parametrize("loss", ["a record", "a row", "a column", "an edited table", "a table of the user's", None])
def test_what_the_records_cannot_make_again_is_set_aside(folder, capsys, loss):
    name = "table.tex" if "table" in str(loss) else "results.csv"
    lines = (folder / name).read_bytes().splitlines()
    if loss == "a record":
        next(folder.glob("runs/*guess-2-*")).unlink()
    elif loss == "a column":
        (folder / name).write_bytes(b"\n".join(line + b",notes" for line in lines))
    elif loss:
        (folder / name).write_bytes(b"\n".join([*lines, b"Ratings,mine,0,6.5"]))
    if loss == "a table of the user's":
        (folder / ".table.tex.digest").unlink()
    before = (folder / name).read_bytes()
    compare_here(["Betting"], [learners.fixed], seeds=[7], out=folder)
    assert [path.read_bytes() for path in folder.glob("*.earlier-*")] == ([before] if loss else [])
    assert ("is kept as" in capsys.readouterr().err) == bool(loss)


@pytest.mark.skipif(os.name == "nt", reason="needs flock")
@pytest.mark.parametrize("cause", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_disk_without_locks_works(folder, finished, monkeypatch, capsys, cause):
    def fail(*arguments):
        raise OSError(getattr(errno, cause), cause)

    monkeypatch.setattr("fcntl.flock", fail)
    assert compare_here(["Betting"], [], out=folder).rows == finished.rows
    assert "no file locks" in capsys.readouterr().err


def test_a_folder_opens_as_people_copy_it(folder, finished):
    record = next(folder.glob("runs/*guess-1-*"))
    for name in (f"{record.stem} (1).json", f"{record.stem} - Copy.json", "renamed.json"):
        shutil.copy(record, record.with_name(name))
    for name in (f"._{record.name}", ".DS_Store", "Thumbs.db", "desktop.ini", "~$results.csv"):
        (folder / "runs" / name).write_bytes(b"\0\5\x16\7")
    assert compare_here(["Betting"], [learners.guess], seeds=3, out=folder).rows == finished.rows
    (folder / "runs/notes.json").write_text("{}")
    with pytest.raises(ValueError, match=r"notes\.json is damaged, or not ours .*move it away"):
        compare_here(["Betting"], [], out=folder)


def test_other_code_under_a_known_name_is_refused_on_a_new_task_too(folder):
    with pytest.raises(ValueError, match="not the same"):
        compare_here(["Ratings"], {"guess": learners.raises}, out=folder)


@pytest.mark.slow
def test_a_users_matplotlibrc_has_no_say(folder):
    import matplotlib

    compare_here(["Betting"], [], out=folder, report=True)
    before = (folder / "report.html").read_bytes()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        compare_here(["Betting"], [], out=folder, report=True)
    assert (folder / "report.html").read_bytes() == before != b""


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "version is 1 there and 99 here"), ({"settings": {}}, "is .* there and None here")],
)
def test_no_run_joins_those_of_a_built_in_learner_that_has_changed(folder, monkeypatch, change, message):
    def jobs(task, seeds):
        return plan_jobs(name_tasks([task]), {"ppo": "ppo"}, seeds)[1:]

    stored = RunFolder(folder)
    (first,) = jobs("Betting", 1)
    stored.save(first, Outcome(records_of(folder)[0] | first.identity()))
    assert len(stored.admit(jobs("Betting", 2))) == 1
    monkeypatch.setitem(BUILT_IN, "ppo", dataclasses.replace(BUILT_IN["ppo"], **change))
    if "version" in change:
        assert not stored.admit(jobs("Betting", 1))
    for task in ("Betting", "Ratings"):
        with pytest.raises(ValueError, match=message):
            stored.admit(jobs(task, 2))


def test_a_stored_cost_that_is_not_finite_is_computed_again(folder, finished):
    record = json.loads((path := next(folder.glob("runs/*guess-1-*"))).read_text())
    path.write_text(json.dumps(record | {"result": record["result"] | {"cost": float("nan")}}))
    with pytest.warns(UserWarning, match="not finite"):
        assert outcomes(compare_here(["Betting"], [learners.guess], out=folder).rows) == outcomes(finished.rows)


@pytest.mark.skipif(os.name == "nt", reason="needs links and modes")
def test_writing_follows_links_and_keeps_modes(folder, tmp_path):
    (target := tmp_path / "elsewhere.csv").touch(0o600)
    (folder / "results.csv").unlink()
    (folder / "results.csv").symlink_to(target)
    (tmp_path / "link").symlink_to(folder)
    compare_here(["Betting"], [], out=tmp_path / "link")
    assert (folder / "results.csv").is_symlink() and (tmp_path / "link").is_symlink()
    assert target.read_text().startswith("task,") and target.stat().st_mode & 0o777 == 0o600
