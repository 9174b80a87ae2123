import gymnasium as gym
import numpy as np
import pytest
from support import TASKS, problem_of, timer_cost
from support.brackets import tree_bracket
from support.random_problems import random_nudged, random_problem

from anticq_gym import baselines
from anticq_gym.solvers import AccuracyWarning, evaluate, solve

pytestmark = pytest.mark.usefixtures("narrow_intervals")


def above(threshold):
    return lambda observations: observations[:, 0] >= threshold


def never(observations):
    return np.zeros(len(observations), int)


@pytest.mark.parametrize("task", TASKS)
def test_the_optimal_policy_has_no_regret(task):
    problem = problem_of(task)
    result = evaluate(solve(problem).policy, gym.make(f"anticq/{task}-v0"))
    assert result.exact and result.error < 3e-3
    assert abs(result.regret) <= result.error
    assert result.cost == pytest.approx(
        problem.delay_cost * result.delay + problem.false_alarm_cost * result.false_alarm_rate,
        abs=result.error,
    )


@pytest.mark.slow
def test_the_bound_holds_on_random_problems_and_policies():
    widths = []
    for seed in range(30):
        problem = random_problem(seed)
        low, high, top = np.sort(np.random.default_rng(seed).uniform(0.1, 0.9, 3)).astype(np.float32)

        def stops(belief, bin=0, low=low, high=high, top=top):
            return ((low <= belief) & (belief <= high)) | (belief >= top)

        least, most = tree_bracket(problem, lambda belief, bin: stops(np.float32(belief)))
        for tolerance in (1e-5, 0.1):
            result = evaluate(lambda observations: stops(observations[:, 0]), problem, tolerance=tolerance)
            assert least - 1e-10 <= result.cost + result.error and result.cost - result.error <= most + 1e-10, seed
        widths.append(most - least)
    assert np.median(widths) < 1e-6


@pytest.mark.parametrize("task", [*TASKS[:5], *(pytest.param(task, marks=pytest.mark.slow) for task in TASKS[5:])])
def test_sampling_agrees_with_the_computation(task):
    exact, sampled = (
        evaluate(above(0.6), f"anticq/{task}-v0", tolerance=5e-3, simulate=flag, episodes=20_000)
        for flag in (False, True)
    )
    assert exact.exact and not sampled.exact
    assert sampled.cost == pytest.approx(exact.cost, abs=2 * sampled.error + exact.error)
    assert sampled.delay == pytest.approx(exact.delay, rel=0.03)
    assert sampled.false_alarm_rate == pytest.approx(exact.false_alarm_rate, rel=0.02)


def test_going_on_at_the_highest_beliefs_matters_only_where_episodes_get_there():
    unmet, met = (
        evaluate(lambda seen, top=top: (seen[:, 0] >= 0.449) & (seen[:, 0] < top), "Betting", episodes=500)
        for top in (0.99, 0.46)
    )
    assert unmet.exact and unmet.cost == pytest.approx(3.0518354, abs=1e-6)
    assert not met.exact and met.truncation_rate > 0


def test_regret_is_split_into_early_and_late():
    for simulate in (False, True):
        early, late = (
            evaluate(lambda seen, at=at: seen[:, 0] > at, "anticq/Classical-v0", simulate=simulate, episodes=2000)
            for at in (0.1, 0.99)
        )
        assert early.early_regret == pytest.approx(early.regret, rel=1e-3) and early.regret > 0.3
        assert late.late_regret == pytest.approx(late.regret, rel=1e-3) and late.regret > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [106, 115, 116, 119, 121, 129, 135])
def test_both_methods_split_the_regret_alike(seed):
    """The policies stop and go on in scattered regions."""
    random, problem = np.random.default_rng(seed), (random_nudged if seed % 2 else random_problem)(seed)
    problem = problem if seed % 5 else problem.replace(initial_belief="uniform")
    edges, actions = (
        np.sort(random.uniform(0.02, 0.99, 4)),
        random.choice([0, 0, *range(1, 2 + len(problem.nudges))], 5),
    )
    actions[0], actions[-1] = 0, 1
    env = gym.make("anticq/Betting-v0", problem=problem, step_limit=100_000)
    exact, sampled = (
        evaluate(lambda seen: actions[np.searchsorted(edges, seen[:, 0])], env, simulate=simulate, episodes=2000)
        for simulate in (False, True)
    )
    assert exact.exact
    for name in ("regret", "early_regret", "late_regret", "nudge_regret"):
        assert getattr(sampled, name) == pytest.approx(getattr(exact, name), abs=1.5 * sampled.error), name


def test_a_region_of_one_float32_that_episodes_hit_is_not_missed():
    def only_there(observations):
        return (observations[:, 0] == np.float32(0.0975)) | (observations[:, 0] > 0.9)

    problem = problem_of("ChangeBlindness")  # Its agents herd at first, so step 2 has belief 0.0975.
    result = evaluate(only_there, problem, episodes=20_000)
    assert not result.exact and result.cost == pytest.approx(timer_cost(problem, 2), abs=1e-4)


@pytest.mark.parametrize("keyword", ["step_limit", "max_episode_steps"])
def test_the_envs_limit_and_a_users_time_limit_both_count_as_a_stop_and_are_reported(keyword):
    env = gym.make("anticq/Betting-v0", **{keyword: 7})
    with pytest.warns(AccuracyWarning, match="step limit of 7"):
        result = evaluate(never, env, episodes=20_000)
    assert result.truncation_rate == pytest.approx(1)
    assert result.cost == pytest.approx(timer_cost(env.unwrapped.problem, 7), abs=2 * result.error + 1e-12)


def test_the_limit_follows_a_rare_change():
    env = gym.make("anticq/Classical-v0", change_rate=0.001, false_alarm_cost=1000)
    result = evaluate(solve(env.unwrapped.problem, tolerance=1e-3).policy, env, tolerance=1e-3)
    assert result.cost == pytest.approx(7.83, abs=0.005) and abs(result.regret) < 2e-3


def test_a_limit_that_is_too_short_for_a_rare_change_draws_a_warning():
    env = gym.make("anticq/Classical-v0", change_rate=1e-4, false_alarm_cost=100, step_limit=1000)
    policy = solve(env.unwrapped.problem, tolerance=1e-4).policy
    with pytest.warns(AccuracyWarning, match="step_limit=200000"):
        assert evaluate(policy, env, episodes=200).regret > 10
    assert abs(evaluate(policy, env.unwrapped.problem, tolerance=1e-2).regret) < 1e-2


def test_a_random_policy_is_sampled_and_short_episodes_are_not_favoured():
    random, problem = np.random.default_rng(0), problem_of("Betting")
    result = evaluate(lambda observations: random.random(len(observations)) < 0.05, problem, episodes=4000)
    truth = sum(0.05 * 0.95**steps * timer_cost(problem, steps) for steps in range(600))
    assert not result.exact
    assert result.cost == pytest.approx(truth, abs=2 * result.error)


@pytest.mark.parametrize("env_id", ["anticq/Ratings-v0", "anticq/RatingsMemory-v1"])
def test_memory_is_carried_within_an_episode_and_cleared_between(env_id):
    timer = baselines.timer("Ratings")
    result = evaluate(timer, env_id, episodes=5000)
    assert not result.exact
    assert result.cost == pytest.approx(timer.cost, abs=2 * result.error)


def test_a_policy_sees_what_the_wrappers_make():
    env = gym.wrappers.FrameStackObservation(gym.make("anticq/Betting-v0"), 3)
    result = evaluate(lambda stacks: stacks[:, -1, 0] > 0.449, env, episodes=200)
    assert result.regret == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="skips steps"):
        evaluate(never, gym.wrappers.MaxAndSkipObservation(gym.make("anticq/Betting-v0"), 2), episodes=10)


@pytest.mark.parametrize(
    ("policy", "env", "message"),
    [
        (lambda observations: 1, "anticq/Betting-v0", "batch of actions"),
        (lambda observations: observations[:, 0], "anticq/Betting-v0", r"0 \(continue\) or 1"),
        ("optimal", "anticq/Betting-v0", "a policy must be"),
        (never, "CartPole-v1", "must be an anticq env"),
    ],
)
def test_mistakes_are_named(policy, env, message):
    with pytest.raises(ValueError, match=message):
        evaluate(policy, env)


def test_a_belief_policy_cannot_play_a_memory_task():
    with pytest.raises(ValueError, match="Memory task"):
        evaluate(solve("Betting").policy, "anticq/BettingMemory-v1")


def test_a_policy_that_never_stops_is_early_only_by_the_false_alarm_that_the_limit_forces():
    problem = problem_of("Classical", change_rate=0.01, false_alarm_cost=1000)
    with pytest.warns(AccuracyWarning, match="step limit"):
        result = evaluate(never, gym.make("anticq/Classical-v0", problem=problem, step_limit=200), episodes=5000)
    assert result.early_regret == pytest.approx(1000 * 0.99**200, rel=0.1)
    assert result.cost == pytest.approx(timer_cost(problem, 200), abs=1.5 * result.error) and result.error < 12
    assert result.early_regret + result.late_regret == pytest.approx(result.regret)


@pytest.mark.parametrize(("threshold", "step_limit", "rate"), [(0.3, 10, 0.726), (0, 1, 1)])
def test_an_episode_is_truncated_if_it_goes_on_in_its_last_step(threshold, step_limit, rate):
    env = gym.make("anticq/Whisper1-v0", step_limit=step_limit)
    with pytest.warns(AccuracyWarning, match="biases"):
        result = evaluate(lambda seen: seen[:, 0] > threshold, env, episodes=20_000)
    assert not result.exact and result.truncation_rate == pytest.approx(rate, abs=0.01)
