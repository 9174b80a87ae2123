import importlib.util

import pytest

collect_ignore_glob = [] if importlib.util.find_spec("stable_baselines3") else ["*test_*.py"]

ROUGH = (
    "import functools; from anticq_gym.training._runs import _score, _jobs; _jobs.CHECKPOINTS = []; "
    "_score.evaluate = functools.partial(_score.evaluate, episodes=100); "
    "_score.evaluate_blind = functools.partial(_score.evaluate_blind, episodes=100); "
)


@pytest.fixture
def rough_scores(monkeypatch):
    """For tests that do not read the costs: few episodes and no learning curve, in workers too."""
    from anticq_gym.training import _worker
    from anticq_gym.training._runs import _jobs, _score

    for module, name in ((_score, "evaluate"), (_score, "evaluate_blind"), (_jobs, "CHECKPOINTS")):
        monkeypatch.setattr(module, name, getattr(module, name))  # So that it is put back.
    exec(ROUGH, {})
    monkeypatch.setattr(_worker, "_CHILD_PROGRAM", _worker._CHILD_PROGRAM.replace("serve()", f"{ROUGH}serve()"))


@pytest.fixture
def checks_in_place(monkeypatch):
    """For tests that are not about saving: a worker checks its saved policy itself, and starts no further process."""
    from anticq_gym.training import _worker

    check = (
        "from anticq_gym.training._policies import _store; "
        "_store._in_a_new_process = lambda path, setup: _store._actions_digest(_store.load_policy(path), setup); "
    )
    monkeypatch.setattr(_worker, "_CHILD_PROGRAM", _worker._CHILD_PROGRAM.replace("serve()", f"{check}serve()"))
