"""An interval holds the cost of a policy that seldom runs to the limit, and the default sample makes it sharp."""

import itertools
import time

import gymnasium as gym
import numpy as np
import pytest
import scipy
from support import problem_of, timer_cost

from anticq_gym.solvers import evaluate, optimal_policy, solve
from anticq_gym.solvers._scoring._confidence import UNSEEN, Budget, growth_until_sharp, half_width
from anticq_gym.solvers._scoring._evaluate import rough_cost
from anticq_gym.solvers._scoring._evaluation import share_at_limit

CLASSICAL = "anticq/ClassicalMemory-v1"


class Lulled:
    """The optimum, but it never stops the first stream if the first `length` events there are all `quiet`."""

    def __init__(self, env, length, quiet):
        self.best, self.length, self.quiet, self.sizes = optimal_policy(env), length, quiet, set()

    def predict(self, observation, state=None, episode_start=None):
        inner, run, lulled = state or (None, 0, False)
        self.sizes.add(len(observation))
        actions, inner = self.best.predict(observation, inner, episode_start)
        is_first = observation[:, 2] > 0 if observation.shape[1] > 2 else True
        run = np.where(episode_start, 0, run) + is_first * observation[:, self.quiet]
        run = np.where(is_first & (observation[:, 1 - self.quiet] > 0), -np.inf, run)
        lulled = (lulled & ~episode_start) | (run >= self.length)
        return actions * ~(lulled & is_first), (inner, run, lulled)


def lulled(task, length):
    """The env, the policy, its cost and its share at the limit, by Bayes' rule along the one path that lulls it."""
    env, problem = gym.make(f"anticq/{task}Memory-v1"), problem_of(task)
    setup, rate, signals = env.unwrapped._setup, problem.change_rate, np.array(problem.signal_matrix)
    quiet, chances, solution = signals[0].argmax(), np.array([1.0, 0.0]), solve(problem)
    for _ in range(length):
        chances = chances @ [[1 - rate, rate], [0, 1]] * signals[:, quiet]
    belief = chances[1] / chances.sum()
    # Each other stream takes its wait for the change and its delay, to within a step or two of the thousands left.
    steps = setup.step_limit - length - (setup.streams - 1) * round(1 / rate + solution.cost)
    never = problem.delay_cost * sum(1 - (1 - belief) * (1 - rate) ** step for step in range(steps))
    cost = setup.streams * solution.cost + chances.sum() * (never - solution.value(belief))
    return env, Lulled(env, length, quiet), cost, chances.sum()


@pytest.mark.parametrize(("length", "cost"), [(64, 1.584), (49, 1.997)])
def test_the_known_costs(length, cost):
    assert lulled("Classical", length)[2] == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize("due", [0.5, 2, 3.9, 5.7, 7.4, 12, 18.5, 31, 100])
def test_the_interval_for_a_rare_event_holds_exactly_as_often_as_it_says(due):
    """Most of these means lie just beyond the interval of some count, where the chance of a miss is greatest."""
    episodes, counts = 5000, np.arange(200)
    samples = (1.0 * (np.arange(episodes) < count) for count in counts)
    holds = [
        abs(each.mean() - due / episodes) <= half_width(each, np.arange(episodes), UNSEEN / episodes)
        for each in samples
    ]
    assert scipy.stats.binom.pmf(counts, episodes, due / episodes) @ holds >= 0.95


@pytest.mark.parametrize("regret", [0.003, 0.0095, 0.015, 0.03, 0.1, 0.5])
def test_growing_a_sample_until_it_is_sharp_does_not_spoil_its_interval(regret):
    """The optimum costs 1, and an episode that never stops costs 10 more."""
    random, budget, held = np.random.default_rng(0), Budget(30, 0, most_steps=10**5), 0
    for _ in range(200):
        sample, size = np.zeros(0), budget.first_episodes
        while size > len(sample):
            sample = np.append(sample, 10.0 * (random.random(size - len(sample)) < regret / 10))
            error = half_width(sample, np.arange(size), unseen := UNSEEN * 10 / size)
            size = budget.next_size(size, size, growth_until_sharp(1, sample.mean(), error, unseen))
        assert error <= max(0.01, 0.1 * sample.mean())
        held += abs(sample.mean() - regret) <= error
    assert held >= 185


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "length", "episodes"),
    [("Classical", 49, 2000), ("Whisper1", 14, 1000), ("Streams2", 25, 1000)],
)
def test_intervals_hold_for_a_policy_that_seldom_never_stops(task, length, episodes):
    env, policy, cost, share = lulled(task, length)
    results = [evaluate(policy, env, episodes=episodes, seed=seed) for seed in range(10)]
    assert sum(abs(result.cost - cost) <= result.error for result in results) >= 9
    seen, due = sum(result.truncation_rate * episodes for result in results), 10 * episodes * share
    assert seen == pytest.approx(due, abs=3 * due**0.5)


@pytest.mark.slow
def test_the_default_sample_sees_one_episode_in_22_000():
    env, policy, cost, share = lulled("Classical", 64)
    result = evaluate(policy, env)
    assert abs(result.cost - cost) <= result.error <= 0.0155 and len(policy.sizes) == 1
    assert result.truncation_rate == pytest.approx(share, rel=0.5)


def test_a_policy_that_never_stops_by_chance_is_held_too():
    coins, problem = np.random.default_rng(0), problem_of("Classical")
    best = solve(problem)

    class Dozing:
        def predict(self, observation, state, episode_start):
            asleep = np.where(episode_start, coins.random(len(observation)) < 5e-4, state is not None and state)
            return best.policy(observation) * ~asleep, asleep

    results = [evaluate(Dozing(), problem, episodes=1000, seed=seed) for seed in range(3)]
    cost = best.cost + 5e-4 * (timer_cost(problem, 1000) - best.cost)
    assert all(abs(result.cost - cost) <= result.error for result in results)
    assert min(result.truncation_rate for result in results) == 0


def test_the_allowance_counts_nudges_and_streams_and_holds_for_the_delay():
    env = gym.make("anticq/Nudge1Memory-v1", streams=2)
    result = evaluate(optimal_policy(env), env, episodes=100)
    assert result.error == pytest.approx(UNSEEN * (2000 * 1.5 + 2 * 50) / 100, rel=1e-3)
    assert result.delay_error >= UNSEEN * 1000 / 100


def test_without_a_limit_the_allowance_is_for_the_default_one():
    envs = [gym.make(CLASSICAL), gym.make(CLASSICAL, step_limit=None)]
    limited, unlimited = (evaluate(optimal_policy(env), env, episodes=100) for env in envs)
    assert limited == unlimited


def test_the_default_score_is_sharp_and_the_same_on_a_slower_machine(monkeypatch):
    policy = optimal_policy("Whisper1Memory")
    result = evaluate(policy, "Whisper1Memory")
    assert 0.005 < result.error / result.cost <= 0.01
    for clock in ("process_time", "perf_counter", "monotonic"):
        monkeypatch.setattr(time, clock, itertools.count(step=1000.0).__next__)
    assert evaluate(policy, "Whisper1Memory") == result


def test_a_policy_that_always_waits_out_the_limit_plays_few_episodes():
    def never(seen):
        return np.zeros(len(seen), int)

    result = evaluate(never, CLASSICAL)
    assert result.episodes == 2048 and result.truncation_rate == 1
    assert result.cost == pytest.approx(timer_cost(problem_of("Classical"), 1000), abs=result.error)
    assert rough_cost(never, CLASSICAL) == pytest.approx(result.cost, rel=0.01)


def test_a_sample_grows_no_further_than_its_budget():
    budget = Budget(100, 100, fewest_steps=2000, most_steps=50_000)
    assert [budget.next_size(100, 1000, growth) for growth in (0, 10, 1e9)] == pytest.approx([220, 1100, 5000], abs=1)
    assert budget.next_size(5000, 49_000, 1e9) == 5000


def test_the_share_at_the_limit_is_shown_unless_there_is_none():
    shown = [share_at_limit(rate) for rate in (0.884, 1 / 22_000, 1e-6, 0.999, 1, 2e-9, 0, np.nan, None)]
    assert shown == ["88%", "0.0045%", "0.0001%", "99.9%", "100%", "", "", "", ""]
