import importlib.util
import json
import re

import gymnasium as gym
import pytest
from support import ALL_IDS, NUDGE_IDS, ROOT, python

import anticq_gym
from anticq_gym.cli import main
from anticq_gym.cli._parser import make_parser

HAS_TRAIN = bool(importlib.util.find_spec("stable_baselines3"))
needs_train = pytest.mark.skipif(not HAS_TRAIN, reason="needs the train extra")


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        out, errors = capsys.readouterr()
        return errors if status else json.loads(out) if "--json" in arguments else out

    return run


@pytest.mark.slow
def test_version():
    assert python("-m", "anticq_gym", "--version").stdout == f"anticq-gym {anticq_gym.__version__}\n"


@pytest.mark.parametrize(
    "command", ["list", "solve", "train", "evaluate", "compare", "paper", "simulate", "detect", "fit"]
)
def test_each_command_has_help_with_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"example: anticq {command}" in capsys.readouterr().out


def test_list(run):
    rows = {row["id"]: row for row in run("list", "--json")}
    assert rows.keys() >= set(ALL_IDS)
    assert rows.keys() == {name for name in gym.registry if name.startswith("anticq/")}
    anticipating = {row["task"].partition("Memory")[0] for row in rows.values() if row["anticipates"]}
    assert anticipating > (strangers := {"Strangers1", "Strangers2", "Strangers3"})
    assert anticipating - strangers == {"Betting", "Accommodation", "TeamAwareness", "MarketShock", "Deadline", "Dread"}
    assert rows["anticq/Streams4Memory-v1"]["streams"] == 4
    assert [(rows[name]["tier"], rows[name]["nudges"]) for name in NUDGE_IDS[::4]] == [("nudge", 1), ("open", 2)]
    assert all(name in run("list") for name in ("anticq/Betting-v0", "anticq/Nudge3Memory-v1"))


def test_solve(run):
    assert run("solve", "Betting", "--param", "alpha=1", "--json")["cost"] == pytest.approx(6.587538, abs=1e-6)
    assert "[0.490" in run("solve", "anticq/RatingsMemory-v1")
    assert "only an estimate" in run("solve", "Ratings", "--method", "grid")
    assert run("solve", ROOT / "examples/cautious.toml", "--json")["certified"]


def test_streams(run):
    solved = run("solve", "Streams4", "--json")
    assert (solved["cost"], solved["total_cost"]) == pytest.approx((3.671965, 4 * 3.671965), abs=1e-5)
    assert re.search(r"(?s)optimal cost +3\.67196.*total cost +7\.3439", run("solve", "Streams2Memory-v1"))
    assert run("solve", "Betting", "--param", "streams=3", "--json")["total_cost"] == pytest.approx(3 * 3.0518354)
    printed = run("evaluate", "Streams2Memory-v1", "optimal", "--episodes", 200)
    assert "cost              7.343" in printed and "false alarms one stream's" in printed


@pytest.mark.slow
def test_solve_imports_nothing_heavy_that_it_does_not_need():
    script = "import sys; from anticq_gym.cli import main; main(['solve', 'Betting']); print(*sys.modules)"
    heavy = {"torch", "jax", "matplotlib", "PIL", "tqdm", "scipy.stats", "scipy.optimize", "scipy.sparse"}
    heavy |= {f"anticq_gym.{name}" for name in ("baselines", "logs", "training")}
    assert not heavy & set(python("-c", script).stdout.split())


def test_evaluate_shows_the_price_of_ignoring_anticipation(run):
    blind = run("evaluate", "Betting", "optimal", "--episodes", 2000, "--json")["anticipation_blind"]
    assert blind["cost"] == pytest.approx(7.902613, abs=min(2 * blind["error"], 0.6)), "that of the timer"
    printed = run("evaluate", "BettingMemory-v1", "anticipation-blind", "--episodes", 2000)
    assert f"anticipation-blind detector costs {blind['cost']:.4f}" in printed and "cost              7." in printed
    assert run("evaluate", "Ratings", "optimal", "--json")["anticipation_blind"] is None


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_plain_line(capsys):
    assert main(["solve", "Betting", "--tolerance", "1e-30"]) == 0
    assert capsys.readouterr().err.startswith("anticq: warning: the solver reached its limit")


def test_evaluate(run, tmp_path):
    assert run("evaluate", "Betting", "change-blind", "--json")["cost"] == pytest.approx(6.56, abs=0.01)
    assert "95% confidence" in run("evaluate", "BettingMemory", "cusum", "--episodes", 100)
    (tmp_path / "my_rule.py").write_text(
        "def rule(seen):\n    return seen[:, 0] > 0.449\ndef broken(seen):\n    return 1 / 0\n"
    )
    assert run("evaluate", "Betting", f"{tmp_path}/my_rule.py:rule", "--json")["regret"] < 1e-6
    assert "ZeroDivisionError" in run("evaluate", "Betting", f"{tmp_path}/my_rule.py:broken", status=2)


def test_every_bin_of_a_policy_that_nudges_is_labelled(run, tmp_path):
    (tmp_path / "p.toml").write_text('task = "TeamAwareness"\nnudges = [{cost = 0.1, agent = {kind = "signal"}}]')
    assert re.findall("action in bin (.)", run("solve", tmp_path / "p.toml", "--tolerance", 0.05)) == list("0123")


def test_nudges(run):
    regions = run("solve", "Nudge1", "--json")["regions"][0]
    assert [(round(low, 3), action) for low, _, action in regions] == [(0, 0), (0.587, 2), (0.925, 1)]
    assert "2: nudges[0], which costs 0.5" in run("solve", "Nudge1Memory-v1")
    printed = run("evaluate", "Nudge1", "never-nudge")
    assert "cost              19.83" in printed and "paid for nudges   0.0000" in printed and "missed nudges" in printed
    assert run("evaluate", "Nudge1Memory-v1", "optimal", "--episodes", 100, "--json")["nudge_cost"] > 0.5


@pytest.mark.slow
def test_the_hard_tier(run):
    assert abs(run("evaluate", "Contrarian3Memory", "optimal", "--episodes", 500, "--json")["regret"]) < 1e-4
    assert "by problem" in run("evaluate", "Crowd1Memory", "timer", "--episodes", 500)
    assert run("solve", "Crowd1", "--json")["cost"] == pytest.approx(10.213, abs=1e-3)
    assert run("simulate", "Crowd2", "--problem", 3, "--episodes", 2, "--steps", 3).count("\n") == 7


@pytest.mark.slow
def test_a_console_that_lacks_the_letters_of_a_name(tmp_path):
    (tmp_path / "任务.toml").write_text('task = "Betting"')
    assert "3.0518" in python("-m", "anticq_gym", "solve", tmp_path / "任务.toml", PYTHONIOENCODING="cp1252").stdout


def test_a_rare_change_gets_a_longer_step_limit(run):
    result = run(
        "evaluate",
        "Classical",
        "optimal",
        "--param",
        "change_rate=1e-3",
        "--param",
        "false_alarm_cost=100",
        "--json",
    )
    assert abs(result["regret"]) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve Beting", "Did you mean 'Betting'"),
        ("solve anticq/Beting-v0", "Did you mean 'anticq/Betting-v0'"),
        ("solve CartPole-v1", "unknown env ID"),
        ("solve missing.toml", "missing.toml"),
        ("solve Betting --param alpa=1", "Did you mean 'alpha'"),
        ("solve Betting --param change_rate=2", "change_rate must be"),
        ("solve Betting --tolerance nan", "tolerance must be"),
        ("evaluate Betting cusum", "Choose from: best-threshold"),
        ("evaluate Betting missing.zip", "no saved model" if HAS_TRAIN else "[train]"),
        (f"evaluate Betting {__file__}", "not a zip" if HAS_TRAIN else "[train]"),
        ("compare --tasks Ratngs", "Did you mean 'Ratings'" if HAS_TRAIN else "[train]"),
        ("compare --seeds 1000000000", "from 1 to 10000" if HAS_TRAIN else "[train]"),
        ("compare --param alpha=1,-1", "Betting: alpha must" if HAS_TRAIN else "[train]"),
        ("compare --ceiling", "name a Memory task" if HAS_TRAIN else "[train]"),
        ("compare --set steps=3", "LEARNER.KEY=VALUE" if HAS_TRAIN else "[train]"),
        (f"train Betting --out {__file__}", "not a folder" if HAS_TRAIN else "[train]"),
    ],
)
def test_a_mistake_is_one_line_and_a_failure(run, arguments, message):
    errors = run(*arguments.split(), status=2)
    assert message in errors and errors.count("\n") == 1


@pytest.mark.slow
def test_the_missing_extra_is_named():
    script = "import sys; sys.modules['torch'] = None; from anticq_gym.cli import main; exit(main(['compare']))"
    done = python("-c", script, check=False)
    assert done.returncode == 2 and 'pip install ".[train]"' in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
@needs_train
def test_train_in_a_pipe_and_evaluate_the_model(run, tmp_path):
    arguments = ["train", "Betting", "--steps", "4096", "--set", "num_envs=64", "--set", "stop_bias=3", "--json"]
    done = python("-m", "anticq_gym", *arguments, cwd=tmp_path)
    assert done.stderr == ""
    (row,) = [row for row in json.loads(done.stdout)["rows"] if row["method"] == "ppo(num_envs=64, stop_bias=3)"]
    assert run("evaluate", "Betting", tmp_path / "runs/train" / row["model"], "--json")["cost"] == pytest.approx(
        row["cost"]
    )

    from support.runs import running_here

    with running_here():
        arguments = ["--tasks", "Betting", "--learners", "support.learners:raises", "--seeds", "1", "--out"]
        assert "failed" in run("compare", *arguments, tmp_path / "runs/train", status=1)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("beta=0.5", 0.5),
        ("beta=0,0.5", (0, 0.5)),
        ("naive=True, false", (True, False)),
        ("initial_belief=0,uniform", (0, "uniform")),
        ("shares=[0.5,0.5]", [0.5, 0.5]),
        ("shares=[1,0],[0,1]", ([1, 0], [0, 1])),
    ],
)
def test_commas_sweep_a_parameter_unless_they_are_in_brackets(text, value):
    assert make_parser().parse_args(["compare", "--param", text]).param == [(text.partition("=")[0], value)]


@needs_train
def test_the_help_names_every_built_in_learner():
    from anticq_gym.cli._parser import _LEARNERS
    from anticq_gym.training._learners import BUILT_IN

    assert set(BUILT_IN) <= set(_LEARNERS.split(", "))


@pytest.mark.slow
def test_paper(run, tmp_path):
    pytest.importorskip("matplotlib")
    claims = run("paper", "--out", tmp_path, "--json")["claims"]
    differing = " ".join(claim["result"] for claim in claims if not claim["agrees"])
    assert sum(claim["agrees"] for claim in claims) == 11
    assert all(figure in differing for figure in ("0.4703", "0.4695", "0.8553", "0.9333"))
    assert len(list(tmp_path.glob("*.png"))) == 4
