"""Step limits, rewards, infos and specs, however the env is made."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from support import play, problem_of

from anticq_gym.envs import DetectionEnv

BETTING = "anticq/Betting-v0"


class Short(DetectionEnv):
    def __init__(self):
        super().__init__("Betting", max_episode_steps=7)


def registered(name, entry_point, **keywords):
    gym.register(f"limits/{name}-v0", entry_point, **keywords)
    return gym.make(f"limits/{name}-v0")


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (Short, 7),
        (lambda: registered("Subclass", Short), 7),
        (lambda: registered("Keyword", DetectionEnv, kwargs={"problem": "Betting", "max_episode_steps": 7}), 7),
        (lambda: registered("Function", lambda: DetectionEnv("Betting"), max_episode_steps=5000), 5000),
        (lambda: gym.wrappers.TimeLimit(gym.make(BETTING, max_episode_steps=-1), 3000), 3000),
        (lambda: gym.make("anticq/Whisper3-v0"), 4000),
        (lambda: gym.make("anticq/Crowd1Memory-v0"), 2000),
    ],
)
def test_a_step_limit_holds(make, limit):
    env = make()
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(limit)].index(True) == limit - 1


def decorated(make):
    @functools.wraps(make)
    def logged(*arguments, **keywords):
        return make(*arguments, **keywords)

    return logged


@pytest.mark.parametrize("replace", [decorated, lambda make: functools.partial(make, disable_env_checker=True)])
@pytest.mark.parametrize("limit", [3, 5000])
def test_the_limit_holds_when_make_has_been_replaced(monkeypatch, replace, limit):
    monkeypatch.setattr(gym, "make", replace(gym.make))
    env = gym.make(BETTING, max_episode_steps=limit)
    env.reset(seed=0)
    assert ["delay" in env.step(0)[4] for _ in range(limit)].index(True) == limit - 1


class Outer(gym.Env):
    """Each of its steps would be a whole episode of the env inside."""

    def __init__(self, inner):
        self.inner, self.observation_space, self.action_space = inner, inner.observation_space, inner.action_space


@pytest.mark.parametrize("inner", [lambda: DetectionEnv("Betting"), lambda: gym.make(BETTING)])
def test_an_env_inside_another_keeps_its_own_limit(inner):
    env = gym.make(gym.envs.registration.EnvSpec("Outer-v0", lambda: Outer(inner()), max_episode_steps=3))
    env.unwrapped.inner.reset(seed=0)
    assert [env.unwrapped.inner.step(0)[3] for _ in range(1000)].index(True) == 999


def test_a_gymnasium_whose_make_cannot_be_read_gets_a_clear_error():
    code = "def create(env, spec): env.spec = spec"
    exec(code, namespace := {"__name__": "gymnasium.envs.registration"})
    with pytest.raises(RuntimeError, match=r"cannot read the step limit from gym\.make"):
        namespace["create"](DetectionEnv("Betting"), gym.spec(BETTING))


@pytest.mark.parametrize("options", [{}, {"info": "full"}, {"reward": "terminal"}])
def test_a_stop_on_the_last_step_is_alike_in_both_vector_envs(options):
    records = []
    for mode in ("vector_entry_point", "sync"):
        env = gym.make_vec(BETTING, 2, mode, max_episode_steps=2, **options)
        records.append([env.reset(seed=0), *(env.step(np.array(each)) for each in ([0, 0], [1, 0], [0, 0]))])
    assert data_equivalence(*records) and records[0][2][3].all()


def test_a_terminal_reward_is_the_sum_of_the_realized_ones():
    realized, terminal = (gym.make(BETTING, reward=mode, max_episode_steps=30) for mode in ("realized", "terminal"))
    for seed in range(40):
        realized.reset(seed=seed), terminal.reset(seed=seed)
        actions = [*[0] * seed, 1][:30]
        paid = [terminal.step(action)[1] for action in actions]
        assert not any(paid[:-1]) and paid[-1] == sum(realized.step(action)[1] for action in actions)


def test_a_full_info_always_has_the_same_numpy_values():
    env, kinds = gym.make(BETTING, info="full", change_rate=0.3), set()
    for observation, info in [env.reset(seed=0), *(env.step(step == 19)[::4] for step in range(20))]:
        assert info["belief"] == pytest.approx(observation[0]) and info["delay"] <= 20 * info["changed"]
        kinds.add(tuple((name, value.dtype.kind) for name, value in sorted(info.items())))
    assert kinds == {(("belief", "f"), ("changed", "b"), ("delay", "i"), ("false_alarm", "b"))} and info["changed"]


def test_a_spec_remakes_the_same_task_after_its_file_has_changed(tmp_path):
    (file := tmp_path / "p.toml").write_text(problem_of("Ratings").to_toml())
    env, many = gym.make(BETTING, problem=str(file)), gym.make_vec(BETTING, 2, problem=str(file))
    file.write_text(problem_of("Classical").to_toml())
    assert play(gym.make(env.spec), 50, seed=0) == play(env, 50, seed=0)
    assert gym.make_vec(many.spec).problem == problem_of("Ratings")


@pytest.mark.parametrize("caught", [TypeError, ValueError])
def test_an_unknown_keyword_is_refused_in_pythons_own_words(caught):
    with pytest.raises(caught, match="unexpected keyword argument 'frameskip'"):
        gym.make(BETTING, frameskip=1)


def test_the_native_vector_env_answers_calls():
    env = gym.make_vec(BETTING, 2, render_mode="ansi")
    env.reset(seed=0)
    assert env.call("render") == env.render() and env.get_attr("problem") == (problem_of("Betting"),) * 2
    assert env.autoreset_mode is env.metadata["autoreset_mode"]
