import json

import gymnasium as gym
import numpy as np
import pytest

from anticq_gym import Family, Nudge, SignalAgent, load_problem, register
from anticq_gym.envs._finding._find_task import find_task, tier_of
from anticq_gym.model._mixture import Mixture
from anticq_gym.tasks._registry import TIERS
from anticq_gym.tasks._table import as_task

DEADLINE = as_task("Deadline")
KINDS = [DEADLINE.replace(beta=0, days=3), DEADLINE.replace(beta=1, change_rate=0.01)]


@pytest.mark.parametrize(
    ("given", "used"),
    [(None, (0.5, 0.5)), ([3, 1], (0.75, 0.25)), ([1 / 3, 2 / 3], (1 / 3, 2 / 3)), ([np.pi, 1], (0.759, 0.241))],
)
def test_envs_draw_the_kinds_by_their_shares(given, used):
    mixture = Mixture(KINDS, given)
    assert mixture.shares == pytest.approx(used)
    env = gym.make_vec("anticq/DeadlineMemory-v1", 20_000, problem=mixture)
    env.reset(seed=0)
    assert np.mean([each is KINDS[0] for each in env.get_attr("problem")]) == pytest.approx(used[0], abs=0.015)


def test_nothing_but_the_events_tells_the_kind():
    env, seen = gym.make("anticq/DeadlineMemory-v1", problem=Mixture(KINDS)), {}
    for seed in range(8):
        first, info = env.reset(seed=seed)
        steps = [env.step(0)]
        while not steps[-1][2]:
            steps.append(env.step(0))
        before_the_end = {(len(each[0]), each[1], each[3], len(each[4])) for each in steps[:-1]}
        seen[env.unwrapped.problem] = first.tolist(), info, len(steps), before_the_end
    assert list(seen.values()) == [([0.0] * 6, {}, 2000, {(6, -1.0, False, 0)})] * 2


def test_the_belief_task_is_told_the_kind():
    env = gym.make("anticq/Deadline-v0", problem=Mixture(KINDS, [1, 2]))
    for seed in range(8):
        assert env.reset(seed=seed)[0][2:].tolist() == [kind == env.unwrapped.problem for kind in KINDS]


def test_the_ladder():
    setups = [find_task(name)[1] for name in TIERS["strangers"]]
    assert [(len(each.task.kinds), tier_of(each), each.is_open) for each in setups] == [
        (count, "strangers", True) for count in (6, 16, 64)
    ]
    assert "anticq/Strangers1-v0" not in gym.registry


def test_files_specs_and_registrations_keep_a_mixture(tmp_path):
    mixture, path = Mixture(KINDS, [3, 1]), tmp_path / "mine.toml"
    short = 'task = "Deadline"\nshares = [3, 1]\n[[kinds]]\nbeta = 0\ndays = 3\n[[kinds]]\nbeta = 1\nchange_rate = 0.01'
    for text in (mixture.to_toml(), short):
        path.write_text(text)
        assert load_problem(path) == mixture
    assert find_task(path)[0] == "mineMemory"
    path.write_text('task = "Strangers1"\nlapse = 0.02')
    assert load_problem(path) == as_task("Strangers1").replace(lapse=0.02)
    try:
        register("mixed/Mine-v0", mixture)
        keywords = json.loads(json.dumps(gym.make("mixed/MineMemory-v0").unwrapped.spec.kwargs))
        assert as_task(keywords["problem"]) == mixture
    finally:
        del gym.registry["mixed/Mine-v0"], gym.registry["mixed/MineMemory-v0"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mixture([]), "1 to 256 Problems"),
        (lambda: Mixture([DEADLINE] * 257), "1 to 256 Problems"),
        (lambda: Mixture(KINDS, [1]), "2 positive numbers"),
        (lambda: Mixture(KINDS, [1, 0]), "2 positive numbers"),
        (lambda: Mixture(KINDS, [1, 1e-4]), "at least 1 in 1,000"),
        (lambda: Mixture([DEADLINE, DEADLINE.replace(delay_cost=2)]), "two costs"),
        (lambda: Mixture([DEADLINE, DEADLINE.replace(signal_shift=1)]), r"kinds\[0\] and kinds\[1\] cannot share"),
        (lambda: Mixture([DEADLINE.replace(nudges=[Nudge(SignalAgent(), 1)])]), "no nudges"),
        (lambda: Mixture([as_task("Classical").replace(signal_shift=1)]), "public Gaussian"),
        (lambda: gym.make("anticq/Strangers1Memory-v1", streams=2), "cannot have streams"),
        (lambda: gym.make("anticq/Strangers1Memory-v1", num_problems=2), "all its kinds"),
        (lambda: as_task({"task": "Deadline", "kinds": [{}, {"bta": 1}]}), r"kinds\[1\]: .*beta"),
        (lambda: Family([(kind, [0]) for kind in KINDS], [(DEADLINE, [1])]), "use a Mixture"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
