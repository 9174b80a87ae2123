import importlib.util

import pytest

collect_ignore_glob = [] if importlib.util.find_spec("stable_baselines3") else ["*test_*.py"]

ROUGH = {
    "anticq_gym.training._runs._score": {"EPISODES_BASIC": 100, "SHARE_OF_THE_OPTIMUM": 100},
    "anticq_gym.training._runs._train": {"CHECKPOINTS": []},
}


@pytest.fixture
def rough_scores(monkeypatch):
    """For tests that do not read the costs: few episodes on basic tasks and no learning curve, in workers too."""
    from anticq_gym.training._workers import _worker

    in_workers = ""
    for module, values in ROUGH.items():
        in_workers += f"import {module}; vars({module}).update({values}); "
        for name, value in values.items():
            monkeypatch.setattr(f"{module}.{name}", value)
    monkeypatch.setattr(_worker, "_CHILD_PROGRAM", _worker._CHILD_PROGRAM.replace("serve()", f"{in_workers}serve()"))
