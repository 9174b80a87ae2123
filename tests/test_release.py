"""What was released keeps working, but for the breaks that CHANGELOG.md lists, and what users stored still opens.

`release/` holds files that each release wrote, by its commit, and a record of what the latest one offered. To record a
later release in its place, run this file there: python tests/test_release.py tests/release/offered.json
"""

import contextlib
import dataclasses
import importlib
import importlib.util
import inspect
import io
import itertools
import json
import pickle
import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import anticq_gym
from anticq_gym.cli._parser import make_parser
from anticq_gym.logs import detect, log_likelihood, read_log
from anticq_gym.solvers import evaluate, solve

HERE = Path(__file__).parent
RELEASE = json.loads((HERE / "release/offered.json").read_text())
PACKAGES = ["", ".envs", ".solvers", ".baselines", ".training", ".cli", ".logs", ".jax"]
TRAINS = importlib.util.find_spec("stable_baselines3") is not None
NEEDED = {"solve": 1, "train": 1, "evaluate": 2, "simulate": 1, "detect": 2, "fit": 1}
"""How many arguments a command cannot do without."""
JAX_TASKS = ["Betting", "TeamAwarenessMemory", "MarketShock-", "Crowd2Memory", "Nudge2Memory"]
BREAKS = {
    ("anticq_gym.TwoStageAgent", "bin"),
    ("anticq_gym.TwoStageAgent", "belief"),
    ("anticq_gym.envs.DetectionVectorEnv", "max_episode_steps"),
    ("anticq_gym.register", "reward"),
    ("anticq_gym.solvers.evaluate", "episodes"),
    ("anticq_gym.logs.read_log", "multiline"),
    *(("evaluate", flag) for flag in ("--normaliser", "--vec-normalize", "--vecnormalize", "episodes")),
    *((command, "--multiline") for command in ("detect", "fit")),
}
"""The arguments that are gone, or have another default. CHANGELOG.md gives the upgrade step for each."""


def each(section):
    return [pytest.param(name, recorded, id=name) for name, recorded in RELEASE[section].items()]


def arguments(function):
    """Each argument's name, kind and default. A function that is a default goes without its address."""
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default).split(" at 0x")[0]]
        for item in inspect.signature(function).parameters.values()
    ]


def members(item):
    """The arguments of a function, or of a class and its own methods. Other members have None."""
    if not inspect.isclass(item):
        return {"": arguments(item) if callable(item) else None}
    found = {"": None if issubclass(item, Warning) else arguments(item)}
    if dataclasses.is_dataclass(item):
        found |= {field.name: None for field in dataclasses.fields(item) if not field.name.startswith("_")}
    for name in dir(item):
        owner = next(base for base in item.__mro__ if name in vars(base))
        if owner.__module__.startswith("anticq_gym") and (name == "__call__" or not name.startswith("_")):
            found[name] = arguments(member) if callable(member := getattr(item, name)) else None
    return found


def returned_classes():
    """Public functions hand these out, so programs use their members."""
    from anticq_gym import baselines

    made = {"policy": solve("Betting").policy, "timer": baselines.timer("Betting")}
    return {name: type(item) for name, item in {**made, "cusum": baselines.cusum("Classical", 1)}.items()}


def flags(command):
    """The flags that a command's help shows, and the defaults of its arguments."""
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        make_parser().parse_args([command, "--help"])
    defaults = vars(make_parser().parse_args([command, *["x"] * NEEDED.get(command, 0)]))
    return {"flags": sorted(set(re.findall(r"--[a-z][a-z-]*[a-z]", shown.getvalue()))), "defaults": defaults}


def episode(env_id):
    env = gym.make(env_id)
    steps = [[*env.reset(seed=2026)[0].tolist()]]
    for step in range(50):
        observation, reward, terminated, truncated, info = env.step(int(step == 49))
        steps.append([*observation.tolist(), reward, terminated, truncated, *info.values()])
    return {"info": list(info), "steps": steps}


def jax_episode(env_id):
    """It tries every way to continue. Not compiling is quicker here, as the IDs then share their operations."""
    pytest.importorskip("gymnax")
    import jax

    from anticq_gym.jax import make

    env, params = make(env_id, **({"num_problems": 8} if "Crowd" in env_id else {}))
    actions = [*itertools.islice(itertools.cycle([0, *range(2, env.num_actions)]), 15), 1]
    with jax.disable_jit():
        reset_key, *keys = jax.random.split(jax.random.key(2026), 1 + len(actions))
        observation, state = env.reset(reset_key, params)
        steps = [observation.tolist()]
        for key, action in zip(keys, actions, strict=True):
            observation, state, *rest, info = env.step(key, state, action, params)
            numbers = [*rest, info["delay"], info["false_alarm"], state.belief, state.last.changed, state.time]
            steps.append([*observation.tolist(), *(round(float(number), 7) for number in numbers)])
    values = {name: np.asarray(value).tolist() for name, value in vars(params).items()}
    return {"name": env.name, "params": values, "info": sorted(info), "steps": steps}


def assert_still_callable(then, now, owner=""):
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR_"):
            assert kind in [kind for _, kind, _ in now]
        elif kind == "KEYWORD_ONLY" and name not in by_name:
            assert (owner, name) in BREAKS or now[-1][1] == "VAR_KEYWORD", f"{name} is gone"
        elif not name.startswith("_") and (owner, name) not in BREAKS:
            assert name in by_name, f"{name} is gone"
            assert kind == "KEYWORD_ONLY" or by_name[name][:2] == (place, kind), f"{name} has moved"
            assert default is None or by_name[name][2] == default, f"{name} has another default"
    old = {name for name, _, _ in then}
    assert not [name for name, kind, default in now if name not in old and default is None and "VAR_" not in kind]


@pytest.mark.parametrize(("name", "recorded"), each("names"))
def test_a_public_name_takes_the_same_calls(name, recorded):
    package, _, last = name.rpartition(".")
    if package.endswith("training") and not TRAINS:
        pytest.skip("needs the train extra")
    if package.endswith("jax"):
        pytest.importorskip("gymnax")
    if package:
        module = importlib.import_module(package)
        assert last in module.__all__
    now = members(getattr(module, last) if package else returned_classes()[last])
    assert recorded.keys() <= now.keys()
    for member, then in recorded.items():
        if then is not None:
            assert_still_callable(then, now[member], name)


@pytest.mark.parametrize(
    "broken", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_break_would_be_noticed(broken):
    with pytest.raises(AssertionError):
        assert_still_callable(arguments(lambda a, b=1: 0), arguments(broken))


@pytest.mark.parametrize(("command", "recorded"), each("commands"))
def test_a_command_takes_the_same_flags(command, recorded):
    now = flags(command)
    assert {flag for flag in recorded["flags"] if (command, flag) not in BREAKS} <= set(now["flags"])
    kept = [name for name in recorded["defaults"] if name in now["defaults"] and (command, name) not in BREAKS]
    assert [now["defaults"][name] for name in kept] == [recorded["defaults"][name] for name in kept]


@pytest.mark.parametrize(("env_id", "recorded"), each("episodes"))
def test_a_seeded_episode_is_the_same(env_id, recorded):
    now = episode(env_id)
    assert now["info"] == recorded["info"]
    for step, then in zip(now["steps"], recorded["steps"], strict=True):
        assert step == pytest.approx(then, rel=1e-12)  # Another machine's erfc may round otherwise.


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "recorded"), each("jax_episodes"))
def test_a_jax_episode_from_a_default_key_is_the_same(env_id, recorded):
    now = jax_episode(env_id)
    assert (now["name"], now["params"]) == (recorded["name"], recorded["params"])
    assert set(recorded["info"]) <= set(now["info"])
    for step, then in zip(now["steps"], recorded["steps"], strict=True):
        assert step == pytest.approx(then, rel=1e-5, abs=1e-6)


def test_pickled_policies_and_problems_still_open():
    stored = pickle.loads((HERE / "release/e8ea62a.pickle").read_bytes())
    assert evaluate(stored["policy"], "anticq/Ratings-v0").cost == pytest.approx(5.7044123, abs=1e-6)
    assert stored["solution"].value(0) == pytest.approx(3.0518354, abs=1e-6)
    assert stored["solution"].q(0).min() == pytest.approx(3.0518354, abs=1e-6)
    assert stored["timer"].cost == pytest.approx(7.902613, abs=1e-6)
    assert evaluate(stored["shiryaev"], "anticq/BettingMemory-v1", episodes=500).relative_regret < 0.01
    for problem in stored["problems"]:
        assert anticq_gym.Problem.from_toml(problem.to_toml()) == problem
        assert gym.make("anticq/Betting-v0", problem=problem).reset(seed=0)[0][0] == 0


def without_envs(name):
    """Some of these files hold live envs too, which are no stored form."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            return type(name, (), {}) if name.startswith("Detection") else super().find_class(module, name)

    return Unpickler(io.BytesIO((HERE / "release" / name).read_bytes())).load()


@pytest.fixture
def stored():
    return without_envs("e8cccdd.pickle")


def test_a_pickled_detector_goes_on_where_it_was(stored):
    detector = stored["detector"]
    assert (detector.steps, detector.change_step, detector.alarm) == (4, 1, False)
    assert detector.belief == pytest.approx(0.23506840039853846, rel=1e-12)
    assert detector.update(1) and detector.alarm_step == 5
    assert detector.belief == pytest.approx(0.6108548048250602, rel=1e-12)
    by_rate = stored["rate_detector"]
    assert by_rate.problem.false_alarm_cost == pytest.approx(10.382444104483215)
    assert [by_rate.update(0), by_rate.update(0)] == [False, True]


def test_pickled_solutions_baselines_and_scores_still_open(stored):
    assert stored["solution"].value(0) == pytest.approx(5.7044123, abs=1e-6)
    assert stored["solution"].q(0).min() == pytest.approx(5.7044123, abs=1e-6)
    assert evaluate(stored["solution"].policy, "anticq/Ratings-v0").regret == pytest.approx(0, abs=1e-6)
    assert stored["gaussian_solution"].q(0).min() == pytest.approx(2.42577678, abs=1e-6)
    assert anticq_gym.Problem.from_toml(stored["problems"][0].to_toml()) == stored["problems"][0]
    assert stored["family"] == gym.make("anticq/Crowd1-v0").unwrapped.family
    assert stored["evaluation"].cost == pytest.approx(3.0518354) and "3.05" in repr(stored["evaluation"])
    for name, task in [("optimal", "Betting"), ("last_events", "Betting"), ("cusum", "Classical")]:
        assert evaluate(stored[name], f"anticq/{task}Memory-v1", episodes=500).relative_regret < 0.05


def test_a_written_log_reads_the_same(stored):
    for log in (read_log(HERE / "release/e8cccdd.csv"), stored["log"]):
        assert (len(log), log.columns) == (180, ["episode", "action", "changed"])
        assert log_likelihood("Betting", log) == pytest.approx(-22.861168653059202, rel=1e-9)
        assert [episode["alarm"] for episode in detect("Betting", log).episodes] == [3, 11, 12, 5, None, 10]


def test_a_problem_file_with_nudges_opens_whole():
    path = HERE / "release/707cc12.toml"
    problem = anticq_gym.load_problem(path)
    assert [nudge.cost for nudge in problem.nudges] == [0.5, 0.1] and problem.to_toml() == path.read_text()
    assert solve(problem, tolerance=1e-3).cost == pytest.approx(9.276247, abs=1e-3)


@pytest.fixture
def with_nudges():
    return without_envs("707cc12.pickle")


def test_pickled_detectors_that_nudge_or_were_calibrated_go_on(with_nudges):
    detector, calibrated = with_nudges["detector"], with_nudges["calibrated"]
    steps = [(detector.update(action, nudge=detector.nudge), detector.nudge) for action in (0, 1, 1, 1, 1)]
    assert steps == [(False, None), (False, None), (False, 0), (False, 0), (True, None)]
    assert (detector.steps, detector.belief) == (8, pytest.approx(0.9684399695789402, rel=1e-12))
    assert calibrated.threshold == 0.37697933585346866
    assert [calibrated.update(0), calibrated.update(0)] == [False, True]


def test_a_pickled_policy_that_nudges_is_still_optimal(with_nudges):
    assert evaluate(with_nudges["optimal"], "anticq/Nudge1Memory-v1", episodes=200).relative_regret < 0.001


@pytest.mark.parametrize(
    ("kind", "cost", "q", "stop_from"),
    [
        ("nudged", 10.0103057, [9.2537362, 35, 9.7537362], 0.9250668),
        ("two_stage", 3.4612047, [3.5809888, 7], 0.3592677),
        ("private_gaussian", 9.6060666, [9.4193, 21], 0.8118834),
        ("public_gaussian", 1.988672, [1.9459446, 2.1], 0.3678014),
    ],
)
def test_a_pickled_solution_of_each_kind_gives_the_same_answers(with_nudges, kind, cost, q, stop_from):
    solution = with_nudges[f"{kind}_solution"]
    assert solution.cost == pytest.approx(cost) and solution.bounds[0] <= solution.cost <= solution.bounds[1]
    assert solution.q(0.3) == pytest.approx(q) and solution.value(0.3) == pytest.approx(min(q), abs=1e-4)
    assert solution.stopping_set() == [pytest.approx((stop_from, 1))]


def test_jax_envs_that_a_stored_policy_may_hold_do_not_keep_it_from_opening():
    pytest.importorskip("gymnax")
    envs = pickle.loads((HERE / "release/8eb3372_jax_envs.pickle").read_bytes())
    assert [type(env).__name__ for env in envs] == ["DetectionEnv"] * 3 + ["StreamsEnv"]


if __name__ == "__main__":
    modules = [f"anticq_gym{name}" for name in PACKAGES if importlib.util.find_spec(f"anticq_gym{name}")]
    names = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in map(importlib.import_module, modules)
        for name in module.__all__
    }
    env_ids = [env_id for env_id in gym.registry if env_id.startswith("anticq/")]
    sections = {
        "names": {name: members(item) for name, item in (names | returned_classes()).items()},
        "commands": {command: flags(command) for command in [*NEEDED, "list", "compare", "paper"]},
        "episodes": {env_id: episode(env_id) for env_id in env_ids},
        "jax_episodes": {env_id: jax_episode(env_id) for env_id in env_ids if re.search("|".join(JAX_TASKS), env_id)},
    }
    text = ",\n".join(
        f'"{title}": {{\n' + ",\n".join(f'"{name}": {json.dumps(item)}' for name, item in section.items()) + "\n}"
        for title, section in sections.items()
    )
    Path(sys.argv[1]).write_text(f"{{\n{text}\n}}\n")
