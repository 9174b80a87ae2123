"""Scores of tasks with several streams, against plain loops over the env and against the single task's exact costs."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of, timer_cost

from anticq_gym import baselines
from anticq_gym.solvers import AccuracyWarning, Detector, evaluate, optimal_policy, run_lengths, solve
from anticq_gym.solvers._each_stream import for_each_stream
from anticq_gym.solvers._solve import optimum

pytestmark = pytest.mark.usefixtures("narrow_intervals")
OPTIMUM = 3.671965
MEMORY = "anticq/Streams2Memory-v1"


def paid_in_a_plain_loop(policy, env, episodes):
    """The mean cost and its standard error, and the share that ran to the limit, from nothing but `env.step`."""
    problem, costs, cut = env.unwrapped.problem, [], 0
    for episode in range(episodes):
        (observation, _), state, first, terminated, steps = env.reset(seed=episode), None, True, False, 0
        while not terminated:
            actions, state = policy.predict(observation[None], state, np.array([first]))
            observation, _, terminated, _, info = env.step(actions[0])
            first, steps = False, steps + 1
        costs.append(problem.delay_cost * info["delay"].sum() + problem.false_alarm_cost * info["false_alarm"].sum())
        cut += steps == env.unwrapped._setup.step_limit
    return np.mean(costs), np.std(costs) / episodes**0.5, cut / episodes


class OneAverage:
    """Keeps one moving average, and so mixes the streams up."""

    def predict(self, observation, state=None, episode_start=None):
        average = 0.7 * (0 if state is None else state * ~episode_start) + 0.3 * observation[:, 1]
        return average > 0.65, average


class ByThreshold:
    def __init__(self, threshold):
        self.threshold = threshold

    def predict(self, observation, state=None, episode_start=None):
        return observation[:, 0] > self.threshold, None


@pytest.mark.parametrize(("name", "streams"), [("Streams2Memory-v1", 2), ("Streams4-v0", 4)])
def test_a_plain_loop_with_the_optimal_policy_pays_the_optimum_of_each_stream(name, streams):
    env = gym.make(f"anticq/{name}")
    paid, spread, _ = paid_in_a_plain_loop(pickle.loads(pickle.dumps(optimal_policy(env))), env, 600 // streams)
    assert paid == pytest.approx(streams * OPTIMUM, abs=2.5 * spread) and spread < 0.06 * paid


@pytest.mark.parametrize(
    ("task", "streams"),
    [
        ("Streams8", 8),
        ("Nudge2", 3),
        pytest.param("TeamAwareness", 2, marks=pytest.mark.slow),
        pytest.param("MarketShock", 2, marks=pytest.mark.slow),
        pytest.param("Betting", 64, marks=pytest.mark.slow),
    ],
)
def test_the_optimal_policy_has_no_regret_from_events_or_beliefs(task, streams):
    envs = [gym.make(f"anticq/{task}{kind}", streams=streams) for kind in ("-v0", "Memory-v1")]
    seeing, remembering = (evaluate(optimal_policy(env), env, episodes=64) for env in envs)
    assert seeing.cost == pytest.approx(streams * optimum(problem_of(task)).cost)
    assert seeing.regret == pytest.approx(0, abs=1e-6) and seeing.episodes == 64
    assert (remembering.cost, remembering.delay) == pytest.approx((seeing.cost, seeing.delay))


@pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("anticq/Streams4Memory-v1"),
        lambda: gym.make(MEMORY, streams=3, step_limit=40),
        pytest.param(
            lambda: gym.wrappers.StickyAction(gym.make(MEMORY, reward="terminal"), 0.3), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda: gym.wrappers.DelayObservation(gym.make(MEMORY, reward="realized", info="full"), 1),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_wrong_policys_score_is_what_a_plain_loop_pays(make):
    result, (paid, spread, cut) = (
        evaluate(OneAverage(), make(), episodes=500),
        paid_in_a_plain_loop(OneAverage(), make(), 500),
    )
    assert result.cost == pytest.approx(paid, abs=3 * np.hypot(spread, result.error / 1.96))
    assert result.regret > 5 * result.error and result.truncation_rate == pytest.approx(cut, abs=0.08)


def test_costs_are_the_whole_episodes_and_rates_one_streams():
    alone, result = (evaluate(ByThreshold(0.6), env, episodes=3000) for env in (problem_of("Streams4"), "Streams4"))
    assert result.cost == pytest.approx(4 * alone.cost, abs=1.5 * result.error)
    assert result.relative_regret == pytest.approx(alone.relative_regret, rel=0.05)
    assert result.early_regret == pytest.approx(result.regret, rel=1e-3)
    assert result.delay == pytest.approx(alone.delay, abs=1.5 * result.delay_error)
    assert result.false_alarm_rate == pytest.approx(alone.false_alarm_rate, abs=1.5 * result.false_alarm_error)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    truth = 4 * evaluate(ByThreshold(0.5), problem_of("Streams4")).cost
    results = [evaluate(ByThreshold(0.5), "Streams4", episodes=600, seed=seed) for seed in range(30)]
    assert sum(abs(result.cost - truth) <= result.error for result in results) >= 27
    assert np.mean([result.error for result in results]) < 7 * np.std([result.cost for result in results])


def test_streams_that_are_live_at_the_step_limit_stop_there():
    """Of a policy that never stops, stream 0 gets the first step, and each other step with a chance of a half."""
    with pytest.warns(AccuracyWarning, match="step_limit=2000"):
        result = evaluate(ByThreshold(1), gym.make("anticq/Streams2-v0", step_limit=3), episodes=2000)
    cost = [timer_cost(problem_of("Streams2"), steps) for steps in range(4)]
    truth = (cost[3] + cost[0]) / 4 + (cost[2] + cost[1]) * 3 / 4
    assert result.cost == pytest.approx(truth, abs=1.5 * result.error) and result.truncation_rate == 1


def test_our_policies_for_one_stream_get_a_copy_for_each():
    problem = problem_of("Streams2")
    for policy, name in [(Detector(problem), MEMORY), (solve(problem).policy, "Streams2")]:
        assert evaluate(policy, name, episodes=100).cost == pytest.approx(2 * OPTIMUM, abs=1e-5)
    timer = baselines.timer(problem)
    result = evaluate(for_each_stream(timer, gym.make(MEMORY).unwrapped._setup), MEMORY, episodes=500)
    assert result.cost == pytest.approx(2 * timer.cost, abs=1.5 * result.error)


def test_the_optimal_policy_of_beliefs_is_a_plain_function_too():
    seen = np.zeros((2, 8), np.float32)
    seen[:, 0], seen[:, 2] = (0.9, 0.92), 1
    assert optimal_policy("Streams2")(seen).tolist() == [0, 1] and optimal_policy("Streams2")(seen[1]) == 1
    with pytest.raises(ValueError, match="has a memory"):
        optimal_policy(MEMORY)(gym.make(MEMORY).reset(seed=0)[0])


def test_the_audit_holds():
    class RunsOn(OneAverage):
        def predict(self, observation, state=None, episode_start=None):
            return super().predict(observation, state, np.zeros(len(observation), bool))

    class WithChange(gym.Wrapper):
        def step(self, action):
            observation, *rest, info = self.env.step(action)
            observation[0] = info["changed"][info["stream"]]
            return observation, *rest, info

    with pytest.warns(UserWarning, match="does not clear its state"):
        result = evaluate(RunsOn(), MEMORY, episodes=500)
    assert result.cost == pytest.approx(evaluate(OneAverage(), MEMORY, episodes=2000).cost, abs=2 * result.error)
    with pytest.raises(ValueError, match="sees the hidden state"):
        evaluate(ByThreshold(0.5), WithChange(gym.make("anticq/Streams2-v0", info="full")), episodes=10)


def test_what_cannot_take_streams_says_why():
    with pytest.raises(ValueError, match="belongs to one stream"):
        run_lengths(Detector("Streams2"), MEMORY)
    with pytest.raises(ValueError, match="with 4 streams"):
        evaluate(optimal_policy("Streams4Memory-v1"), MEMORY)
    with pytest.raises(ValueError, match="skips steps"):
        evaluate(ByThreshold(1), gym.wrappers.MaxAndSkipObservation(gym.make("anticq/Streams2-v0"), 2), episodes=10)


@pytest.mark.slow
def test_a_recurrent_model_is_scored_and_more_streams_do_not_pass_for_a_stack(tmp_path):
    contrib = pytest.importorskip("sb3_contrib")
    env = gym.make(MEMORY)
    settings = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "policy_kwargs": {"lstm_hidden_size": 4, "net_arch": []}}
    model = contrib.RecurrentPPO("MlpLstmPolicy", env, seed=0, **settings).learn(8)
    result, (paid, spread, _) = (
        evaluate(model, MEMORY, episodes=300, deterministic=False),
        paid_in_a_plain_loop(model, env, 200),
    )
    assert result.cost == pytest.approx(paid, abs=3 * np.hypot(spread, result.error / 1.96))
    model._last_obs = env.reset(seed=0)[0][None]  # With both streams live, as they mostly are.
    model.save(tmp_path / "model")
    for each in (model, contrib.RecurrentPPO.load(tmp_path / "model")):
        with pytest.raises(ValueError, match=r"trained with streams=2|made for observations|never gives"):
            evaluate(each, "ClassicalMemory-v1")
