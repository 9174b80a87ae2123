"""Every trained policy is kept, and acts the same when it is opened where the user's code is gone."""

import collections
import json
import shutil
import sys
import zipfile

import numpy as np
import pytest
import stable_baselines3
import torch
from support import ROOT, python
from support.runs import compare_here, learners_rows, records_of

from anticq_gym.cli import main
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy
from anticq_gym.training._learners._hindsight import HindsightPolicy
from anticq_gym.training._learners._memories import MEMORIES
from anticq_gym.training._learners._memory_ppo import Agent
from anticq_gym.training._policies import _pickled
from anticq_gym.training._policies._store import check_saved, save_policy

BETTING = find_task("Betting")[1]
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


def trains_an_import(make_env, seed, steps):
    def policy(seen):
        import weights_of_mine
        return seen[:, 0] > weights_of_mine.LEVEL

    import weights_of_mine
    weights_of_mine.LEVEL = 0.1
    return policy


def cannot_be_saved(make_env, seed, steps):
    lock = threading.Lock()
    return lambda seen: (seen[:, 0] > 0.5) | lock.locked()


def cannot_be_scored(make_env, seed, steps):
    return lambda seen: seen[:, 0] * float("nan")
"""
SAVED = [
    *("closure", "trains_a_global", "network"),
    *("holds_on", "uses_a_lock", "own_predict", "own_features"),
]
SCORE_ALL = """
import json, sys
from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy
print(json.dumps([evaluate(load_policy(path), "Betting").cost for path in sys.argv[1:]]))
"""


def run(names, code, out, **keywords):
    (code / "learners_of_mine.py").write_text(LEARNERS)
    (code / "helper_of_mine.py").write_text("def above(seen, level):\n    return seen[:, 0] > level\n")
    (code / "late_helper_of_mine.py").write_text("LEVEL = 0.45\n")
    (code / "weights_of_mine.py").write_text("LEVEL = 0.0\n")
    learners = {name: f"{code}/learners_of_mine.py:{name}" for name in names}
    return compare_here(["Betting"], learners, seeds=1, out=out, **keywords)


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    code = tmp_path_factory.mktemp("code")
    result = run([*SAVED, "cannot_be_saved", "cannot_be_scored"], code, tmp_path_factory.mktemp("out"))
    shutil.rmtree(code)
    return result


@pytest.mark.slow
def test_each_kind_of_policy_scores_the_same_in_a_new_process(comparison, tmp_path):
    rows = [learners_rows(comparison)[name] for name in SAVED]
    assert [row["model"].rpartition(".")[2] for row in rows] == ["policy"] * 6 + ["zip"]
    done = python("-c", SCORE_ALL, *(comparison.folder / row["model"] for row in rows), cwd=tmp_path)
    assert json.loads(done.stdout) == pytest.approx([row["cost"] for row in rows], rel=1e-6)
    assert rows[1]["false_alarm_rate"] > 0.5 and done.stderr == ""  # The global had its trained value.


@pytest.mark.slow
def test_a_saved_policy_is_checked_in_a_new_process(tmp_path, capsys):
    comparison = run(["trains_a_global", "trains_an_import"], tmp_path, tmp_path / "out", new_process=True)
    sound, faulty = records_of(comparison.folder)
    assert sound["result"]["cost"] == faulty["result"]["cost"] and not {"not_saved", "not_checked"} & sound.keys()
    assert learners_rows(comparison)["trains_an_import"]["model"] is None and sound["model"]
    assert "trains_an_import on Betting, seed 0 is scored, but could not be saved: it acts" in capsys.readouterr().err
    assert (comparison.folder / faulty["faulty_model"]).is_file()


def test_the_check_tells_another_policy_from_one_that_never_repeats_itself():
    def verdict(policy, saved):
        return check_saved(policy, save_policy(saved, BETTING, {}), BETTING, new_process=False).keys()

    def above(level):
        return lambda seen: seen[:, 0] > level

    def unseeded(seen):
        return np.random.default_rng().random(len(seen)) < 0.3

    def seeded(seen):
        return np.random.random(len(seen)) < 0.3

    assert not verdict(above(0.5), above(0.5)) and not verdict(seeded, seeded)
    assert verdict(above(0.5), above(0.3)) == verdict(above(0.5), lambda seen: 1 / 0) == {"not_saved"}
    assert verdict(unseeded, unseeded) == {"not_checked"}


def test_tensors_of_a_gpu_that_is_not_here_open_on_the_cpu(tmp_path, monkeypatch):
    weights, device = torch.tensor([1.0, 0.0]), torch.device("cuda:7")

    def policy(seen):
        return torch.as_tensor(seen).to(device) @ weights > 0.5

    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:7")
        patch.setattr(_pickled.pickle, "loads", lambda pickled: None)
        (tmp_path / "gpu.policy").write_bytes(save_policy(policy, BETTING, {}).content)
    assert load_policy(tmp_path / "gpu.policy")(np.float32([[0.4, 0], [0.6, 0]])).tolist() == [False, True]


@pytest.mark.parametrize("kind", ["gru", "lru", "attention", "hindsight", "sb3"])
def test_our_policies_open_and_act_alike_under_another_default_type(tmp_path, kind):
    policy = {
        "hindsight": lambda: HindsightPolicy(2, 2, MEMORIES["gru"], 4, 4),
        "sb3": lambda: stable_baselines3.A2C("MlpPolicy", "anticq/Betting-v0"),
    }.get(kind, lambda: Agent(2, 2, MEMORIES[kind], 4, 4))()
    (path := tmp_path / "saved").write_bytes(save_policy(policy, BETTING, {}).content)
    seen = np.random.random((50, 2)).astype(np.float32)

    def act(policy):
        return policy.predict(seen, policy.predict(seen)[1], deterministic=True)[0].tolist()

    usual = act(policy)
    torch.set_default_dtype(torch.float64)
    try:
        assert act(load_policy(path)) == usual and torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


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


@pytest.mark.parametrize(("change", "message"), [({"format": 3}, "upgrade"), ({"python": "3.2"}, "with Python 3.2")])
def test_a_file_that_cannot_be_read_here_says_why(comparison, tmp_path, change, message):
    with (
        zipfile.ZipFile(comparison.folder / learners_rows(comparison)["closure"]["model"]) as original,
        zipfile.ZipFile(tmp_path / "changed.policy", "w") as changed,
    ):
        changed.writestr("policy.json", json.dumps(json.loads(original.read("policy.json")) | change))
    with pytest.raises(ValueError, match=message):
        load_policy(tmp_path / "changed.policy")


class Rule(collections.namedtuple("Rule", "level")):
    __slots__ = ()

    def act(self, seen):
        return seen[:, 0] > self.level

    def predict(self, seen):
        return self.act(seen)


@pytest.mark.parametrize("kind", ["function", "tuple", "method", "sb3"])
def test_a_policy_knows_its_kind_of_task_wherever_its_file_goes(tmp_path, kind):
    policies = {"function": lambda seen: seen[:, 0] > 0.5, "tuple": Rule(0.5), "method": Rule(0.5).act}
    policy = policies.get(kind) or stable_baselines3.A2C("MlpPolicy", "anticq/BettingMemory-v1")
    if kind == "sb3":
        policy.policy.action_net.bias.data[1] = 10
    (path := tmp_path / "saved").write_bytes(save_policy(policy, find_task("BettingMemory")[1], {}).content)
    costs = [evaluate(each, "BettingMemory", episodes=100).cost for each in (policy, load_policy(path))]
    assert costs[0] == costs[1]
    with pytest.raises(ValueError, match="was trained with observation"):
        evaluate(load_policy(path), "Betting")


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds a user's class, saved by Python 3.11")
@pytest.mark.parametrize("name", ["holds_envs", "holds_a_jax_env"])
def test_a_stored_policy_that_holds_its_learners_envs_opens(name):
    if "jax" in name:
        pytest.importorskip("gymnax")
    policy = load_policy(ROOT / f"tests/release/8eb3372_{name}.policy")
    assert policy.predict(np.eye(2)).tolist() == [True, False]
    assert any(type(held).__name__.startswith("Sealed") for held in policy.held)
