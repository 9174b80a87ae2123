"""The envs in other processes, and the compiled code in awkward places."""

import multiprocessing
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import IDS, python, sampler

import anticq_gym
from anticq_gym.solvers import solve

EPISODES = f"""
import gymnasium as gym, numpy as np
for env_id in {[*IDS, "anticq/Streams2-v0"]}:
    for changes in ({{}}, {{"signal_shift": 1.5, "signal_levels": 4, "initial_belief": "uniform"}}):
        env, many = gym.make("anticq_gym:" + env_id, **changes), gym.make_vec(env_id, 3, **changes)
        print(env.reset(seed=1)[0].tolist(), many.reset(seed=1)[0].tolist())
        for step in range(40):
            observation, *rest = env.step(int(step == 39))
            print(observation.tolist(), rest, [part.tolist() for part in many.step([0, step % 9 == 8, 0])[:4]])
"""
SOLUTIONS = """
from anticq_gym.solvers import evaluate, solve
for task in ("Betting", "Ratings", "Accommodation", "MarketShock"):
    solution = solve(task, tolerance=1e-2)
    print(solution.cost, solution.bounds, solution.stopping_set())
print(evaluate(lambda seen: seen[:, 0] > 0.6, "anticq/Betting-v0").cost)
"""
SMALLEST_KERNEL = """
from anticq_gym.envs._setup import Setup
print(Setup.parse("Betting").belief_observations([1], 0)[0, 1])
"""


@pytest.mark.slow
def test_results_are_the_same_in_any_process_and_without_the_compiler_and_need_no_extra():
    check = "import sys; print({'torch', 'matplotlib', 'stable_baselines3', 'jax'} & set(sys.modules))"
    script = f"import anticq_gym.baselines\n{EPISODES}{SOLUTIONS}{check}"
    expected = python("-c", script, NUMBA_NUM_THREADS="4", OMP_NUM_THREADS="4", PYTHONHASHSEED="1").stdout
    assert expected.endswith("set()\n")
    assert python("-W", "error", "-c", script, NUMBA_DISABLE_JIT="1", PYTHONHASHSEED="2").stdout == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_async_vector_env_after_the_solver_has_run(method):
    solve("Betting")

    every_id = sampler()
    remote, native = (
        gym.vector.AsyncVectorEnv([every_id] * 2, context=method),
        gym.make_vec("anticq/Betting-v0", 2),
    )
    try:
        remote.reset(seed=0), native.reset(seed=0)
        for step in range(50):
            actions = np.array([0, step % 7 == 6], np.int64)
            assert (remote.step(actions)[0] == native.step(actions)[0]).all()
        assert remote.call("sample", IDS)[1] == every_id().sample(IDS)
    finally:
        remote.close()


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    shutil.copytree(
        Path(anticq_gym.__file__).parent,
        tmp_path / "anticq_gym",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    return tmp_path


@pytest.mark.slow
def test_an_edit_to_a_callee_leaves_no_stale_kernel(install):
    assert python("-c", SMALLEST_KERNEL, cwd=install).stdout == "1.0\n"
    assert list(install.rglob("*observe_beliefs*.nbc"))
    callee = install / "anticq_gym/envs/_observe.py"
    callee.write_text(callee.read_text().replace("-1.0), 1.0)", "-1.0), 0.5)"))
    assert python("-c", SMALLEST_KERNEL, cwd=install).stdout == "0.5\n"


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(install):
    # Permissions do not bind root, so files stand where the cache folders would go.
    for folder in [path for path in install.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    blocked = str(install / "anticq_gym/__pycache__/home")
    done = python("-c", SMALLEST_KERNEL, cwd=install, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert (done.stdout, done.stderr) == ("1.0\n", "")
    assert not list(install.rglob("*.nbc"))


@pytest.mark.slow
def test_it_runs_where_the_cache_cannot_grow(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    assert python("-B", "-c", limit + SMALLEST_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "1.0\n"


@pytest.mark.slow
def test_a_clone_without_links_imports_from_its_root(install):
    for name in ("solvers", "baselines", "training"):
        (install / "anticq_gym" / name).rename(install / name)
        (install / "anticq_gym" / name).write_text(f"../{name}")
    # As if only a wheel were installed: an editable install has a finder of its own.
    script = "import sys; sys.meta_path[:] = [each for each in sys.meta_path if 'Editable' not in repr(each)]\n"
    script += "import anticq_gym.baselines, anticq_gym.solvers; print(anticq_gym.solvers.__file__)"
    assert python("-c", script, cwd=install).stdout.strip() == str(install / "solvers/__init__.py")


@pytest.mark.slow
def test_an_edit_in_another_folder_leaves_no_stale_kernel(install):
    package = install / "anticq_gym"
    header = "from anticq_gym._support._jit import inline, kernel\n"
    (package / "envs/_render/_far.py").write_text("FACTOR = 2\n")
    (package / "envs/_callee.py").write_text(
        f"{header}from anticq_gym.envs._render._far import FACTOR\n@inline\ndef scale(x): return FACTOR * x\n"
    )
    (package / "solvers/_pieces/_caller.py").write_text(
        f"{header}from anticq_gym.envs import (\n    _callee,\n)\n@kernel\ndef run(x): return _callee.scale(x)\n"
    )
    script = "from anticq_gym.solvers._pieces._caller import run; print(run(1))"
    assert python("-c", script, cwd=install).stdout == "2\n"
    (package / "envs/_render/_far.py").write_text("FACTOR = 30\n")
    assert python("-c", script, cwd=install).stdout == "30\n"
