"""Step limits, rewards, infos and specs, however the env is made."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from support import play, play_many, problem_of

from anticq_gym.envs import DetectionEnv
from anticq_gym.solvers import solve

BETTING = "anticq/Betting-v0"


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: DetectionEnv("Betting", step_limit=7), 7),
        (lambda: gym.make(BETTING, change_rate=0.004), 5000),
        (lambda: gym.make(BETTING, max_episode_steps=-1), 1000),
        (lambda: gym.make(BETTING, max_episode_steps=3000), 1000),
        (lambda: gym.make("anticq/Whisper3-v0"), 4000),
        (lambda: gym.make("anticq/Whisper3-v0", change_rate=0.5), 1000),
        (lambda: gym.make("anticq/Crowd1Memory-v1", num_problems=2), 2000),
        (lambda: gym.make("anticq/Crowd1-v0", num_problems=2, change_rate=0.008), 2500),
    ],
)
def test_the_step_limit_follows_the_change_rate_unless_it_is_given(make, limit):
    env = make()
    env.reset(seed=0)
    assert [env.step(0)[2:4] for _ in range(limit)] == [(False, False)] * (limit - 1) + [(True, False)]


@pytest.mark.parametrize("reward", ["expected", "realized", "terminal", "flat"])
@pytest.mark.parametrize(("task", "action"), [("Betting", 0), ("TeamAwareness", 0), ("Nudge1", 2)])
def test_the_step_that_reaches_the_limit_is_a_continue_and_then_a_stop(task, action, reward):
    limited, free = (DetectionEnv(task, reward=reward, step_limit=limit, info="full") for limit in (9, None))
    for seed in range(30):
        limited.reset(seed=seed), free.reset(seed=seed)
        *_, last = (limited.step(action) for _ in range(9))
        *_, continued, stopped = (free.step(each) for each in [*[action] * 9, 1])
        assert data_equivalence(last, (stopped[0], continued[1] + stopped[1], *stopped[2:]), exact=True)


def test_a_time_limit_truncates_and_settles_nothing():
    env = gym.make("anticq/BettingMemory-v1", step_limit=None, max_episode_steps=3000)
    env.reset(seed=0)
    assert [env.step(0)[1:] for _ in range(3000)][-2:] == [(-1, False, False, {}), (-1, False, True, {})]


def test_with_a_rare_change_episodes_cost_what_the_solver_says():
    env = gym.make_vec("anticq/Classical-v0", 500, change_rate=0.001, false_alarm_cost=1000)
    solution = solve(env.problem)
    costs = play_many(env, solution.policy, 4)[0]
    assert solution.cost == pytest.approx(7.83, abs=0.01)
    assert costs.mean() == pytest.approx(solution.cost, abs=3.5 * costs.std() / len(costs) ** 0.5) and costs.std() < 5


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_episode_steps": 5}, "own limit is step_limit"),
        *(({"step_limit": limit}, "step_limit must be") for limit in (0, -1, 2.5, "9")),
    ],
)
def test_a_bad_limit_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        DetectionEnv("Betting", **keywords)


@pytest.mark.parametrize("options", [{}, {"info": "full"}, {"reward": "terminal"}])
def test_a_stop_on_the_last_step_is_alike_in_both_vector_envs(options):
    records = []
    for mode in ("vector_entry_point", "sync"):
        env = gym.make_vec(BETTING, 2, mode, max_episode_steps=2, **options)
        records.append([env.reset(seed=0), *(env.step(np.array(each)) for each in ([0, 0], [1, 0], [0, 0]))])
    assert data_equivalence(*records) and records[0][2][3].all()


def test_a_terminal_reward_is_the_sum_of_the_realized_ones():
    realized, terminal = (gym.make(BETTING, reward=mode, step_limit=30) for mode in ("realized", "terminal"))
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
