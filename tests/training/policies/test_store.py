"""Every trained policy is kept, and acts the same when it is opened where the user's code is gone."""

import json
import shutil
import zipfile

import pytest
from support import python
from support.runs import compare_here, learners_rows

from anticq_gym.cli import main
from anticq_gym.training import load_policy

LEARNERS = """
import dataclasses, threading
import torch
import helper_of_mine

LEVEL, LOCK = 0.9, threading.Lock()


def closure(make_env, seed, steps):
    level = 0.2
    return lambda seen: helper_of_mine.above(seen, level)


def by_level(seen):
    return seen[:, 0] > LEVEL


def trains_a_global(make_env, seed, steps):
    global LEVEL
    LEVEL = 0.1
    return by_level


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        self.layer.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.tensor([-0.6])})

    def predict(self, seen):
        return self.layer(torch.as_tensor(seen[:, :1]))[:, 0] > 0


def network(make_env, seed, steps):
    return Network()


@dataclasses.dataclass
class Agent:
    report: object
    make_env: object
    env: object

    def act(self, seen):
        from late_helper_of_mine import LEVEL
        return seen[:, 0] > LEVEL


def holds_on(make_env, seed, steps, report):
    return Agent(report, make_env, make_env(2)).act


class Locking:
    def learn(self):
        with LOCK:
            return self

    def predict(self, seen):
        return seen[:, 0] > 0.03


def uses_a_lock(make_env, seed, steps):
    return Locking().learn()


def own_predict(make_env, seed, steps):
    from stable_baselines3 import DQN

    class Mine(DQN):
        def predict(self, observation, **others):
            return observation[:, 0] > 0.97, None

    return Mine("MlpPolicy", make_env(2, sb3=True))


def own_features(make_env, seed, steps):
    from stable_baselines3 import A2C
    from stable_baselines3.common.torch_layers import FlattenExtractor

    class Features(FlattenExtractor):
        def forward(self, seen):
            return helper_of_mine.above(seen, 0.8)[:, None] * torch.full((1, 2), 1.0)

    model = A2C("MlpPolicy", make_env(), policy_kwargs={"features_extractor_class": Features, "net_arch": []})
    model.policy.action_net.load_state_dict({"weight": torch.tensor([[0, 0], [1, 1.0]]), "bias": torch.tensor([1, 0])})
    return model


def cannot_be_saved(make_env, seed, steps):
    lock = threading.Lock()
    return lambda seen: (seen[:, 0] > 0.5) | lock.locked()


def cannot_be_scored(make_env, seed, steps):
    return lambda seen: seen[:, 0] * float("nan")
"""
SAVED = ["closure", "trains_a_global", "network", "holds_on", "uses_a_lock", "own_predict", "own_features"]
SCORE_ALL = """
import json, sys
from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy
print(json.dumps([evaluate(load_policy(path), "Betting").cost for path in sys.argv[1:]]))
"""


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    code = tmp_path_factory.mktemp("code")
    (code / "learners_of_mine.py").write_text(LEARNERS)
    (code / "helper_of_mine.py").write_text("def above(seen, level):\n    return seen[:, 0] > level\n")
    (code / "late_helper_of_mine.py").write_text("LEVEL = 0.45\n")
    learners = {name: f"{code}/learners_of_mine.py:{name}" for name in [*SAVED, "cannot_be_saved", "cannot_be_scored"]}
    result = compare_here(["Betting"], learners, seeds=1, out=tmp_path_factory.mktemp("out"))
    shutil.rmtree(code)
    return result


def test_each_kind_of_policy_scores_the_same_in_a_new_process(comparison, tmp_path):
    rows = [learners_rows(comparison)[name] for name in SAVED]
    assert [row["model"].rpartition(".")[2] for row in rows] == ["policy"] * 6 + ["zip"]
    done = python("-c", SCORE_ALL, *(comparison.folder / row["model"] for row in rows), cwd=tmp_path)
    assert json.loads(done.stdout) == pytest.approx([row["cost"] for row in rows], rel=1e-6)
    assert rows[1]["false_alarm_rate"] > 0.5 and done.stderr == ""  # The global had its trained value.


def test_the_command_opens_a_kept_policy(comparison, capsys):
    row = learners_rows(comparison)["closure"]
    assert main(["evaluate", "Betting", str(comparison.folder / row["model"]), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(row["cost"])


def test_one_that_cannot_be_saved_is_scored_and_one_that_cannot_be_scored_is_kept(comparison):
    unsaved, (failure,) = learners_rows(comparison)["cannot_be_saved"], comparison.failures
    assert unsaved["model"] is None and unsaved["cost"] > 3
    assert "lock" in json.loads(next(comparison.folder.glob("runs/*cannot_be_saved*")).read_text())["not_saved"]
    assert failure["method"] == "cannot_be_scored" and callable(load_policy(comparison.folder / failure["model"]))


def test_another_module_of_the_same_name_draws_a_warning(comparison, tmp_path, monkeypatch):
    (tmp_path / "late_helper_of_mine.py").write_text("LEVEL = 0.99\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(UserWarning, match="not the one that it was trained with"):
        load_policy(comparison.folder / learners_rows(comparison)["holds_on"]["model"])


@pytest.mark.parametrize(("change", "message"), [({"format": 2}, "upgrade"), ({"python": "3.2"}, "with Python 3.2")])
def test_a_file_that_cannot_be_read_here_says_why(comparison, tmp_path, change, message):
    with (
        zipfile.ZipFile(comparison.folder / learners_rows(comparison)["closure"]["model"]) as original,
        zipfile.ZipFile(tmp_path / "changed.policy", "w") as changed,
    ):
        changed.writestr("policy.json", json.dumps(json.loads(original.read("policy.json")) | change))
    with pytest.raises(ValueError, match=message):
        load_policy(tmp_path / "changed.policy")
