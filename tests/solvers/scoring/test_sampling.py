"""Intervals hold and shrink, and every number in a simulated score is finite."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of
from support.protocol import World

from anticq_gym import Family
from anticq_gym.solvers import AccuracyWarning, _scoring, evaluate, solve
from anticq_gym.solvers._scoring._confidence import half_width

pytestmark = pytest.mark.usefixtures("narrow_intervals")
BETTING = "anticq/Betting-v0"


def best(observations):
    return observations[:, 0] > 0.449


def above(threshold):
    return lambda observations: observations[:, 0] >= threshold


def cost_with_slips(problem, chance, depth=400):
    """Of the optimal rule if it also stops by chance, by following the beliefs that it reaches, to 4 digits."""
    world, sets, layer, cost = World(problem), solve(problem).stopping_set(), {0.0: 1.0}, 0.0
    for _ in range(depth):
        later = {}
        for belief, mass in layer.items():
            stops = 1.0 if any(low <= belief <= high for low, high in sets) else chance
            cost += mass * (stops * problem.false_alarm_cost * (1 - belief) + (1 - stops) * problem.delay_cost * belief)
            for (child, _), share in world.outcomes(belief, 0).items() if stops < 1 else ():
                later[round(child, 4)] = later.get(round(child, 4), 0) + mass * (1 - stops) * share
        layer = {belief: mass for belief, mass in later.items() if mass > 1e-7}
    return cost


@pytest.mark.slow
def test_intervals_hold_when_a_batch_shares_one_coin():
    truth, results = cost_with_slips(problem_of("Betting"), 0.05), []
    for seed in range(30):
        coin = np.random.default_rng(seed)
        results.append(evaluate(lambda seen, coin=coin: best(seen) | (coin.random() < 0.05), BETTING, episodes=600))
    assert truth == pytest.approx(6.15, abs=0.05) and not any(result.exact for result in results)
    assert sum(abs(result.cost - truth) <= result.error for result in results) >= 27
    assert np.mean([result.error for result in results]) < 4 * np.std([result.cost for result in results])


def test_a_coin_that_seldom_falls_is_never_exact():
    coin = np.random.default_rng(0)
    assert not evaluate(lambda seen: best(seen) | (coin.random() < 1e-7), BETTING, episodes=100).exact


@pytest.mark.slow
def test_intervals_hold_when_mistakes_are_rare_and_costly():
    problem = problem_of("Classical", false_alarm_cost=1000)
    solution, held = solve(problem), 0
    truth = 0.999 * solution.cost + 0.001 * 1000
    for seed in range(12):
        coins = np.random.default_rng(seed)

        def hasty(seen, coins=coins):
            return solution.policy(seen) | ((seen[:, 0] == 0) & (coins.random(len(seen)) < 0.001))

        result = evaluate(hasty, problem, episodes=300, seed=seed)
        held += abs(result.cost - truth) <= result.error
    assert held >= 11


@pytest.mark.slow
def test_confidence_intervals_cover_the_truth():
    truth = evaluate(above(0.95), "anticq/Ratings-v0").cost
    results = [evaluate(above(0.95), "anticq/Ratings-v0", simulate=True, episodes=300, seed=seed) for seed in range(30)]
    assert sum(abs(result.cost - truth) <= result.error for result in results) >= 27
    assert np.mean([result.error for result in results]) < 3.5 * np.std([result.cost for result in results])


@pytest.mark.parametrize(("groups", "quantile"), [(2, 12.706), (5, 2.776), (31, 2.042)])
def test_the_interval_is_students(groups, quantile):
    means = np.random.default_rng(0).normal(size=groups)
    expected = quantile * means.std(ddof=1) / groups**0.5
    assert half_width(np.repeat(means, 3), np.repeat(np.arange(groups), 3)) == pytest.approx(expected, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tosses", ["none", "one for each env", "one for the batch"])
def test_more_episodes_buy_a_smaller_error(tosses):
    coins = np.random.default_rng(0)

    def softmax(seen):
        levels = {"none": 0.5, "one for each env": coins.random(len(seen)), "one for the batch": coins.random()}
        return levels[tosses] < 1 / (1 + np.exp(-20 * (seen[:, 0] - 0.449)))

    # A frequent change makes short episodes, and so a quick test.
    problem = problem_of("Betting", change_rate=0.3)
    errors = [evaluate(softmax, problem, episodes=episodes, simulate=True).error for episodes in (700, 7000, 70_000)]
    assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2] > 0


def numbers_in(result):
    fields = dataclasses.asdict(result)
    return [*fields.pop("problem_regrets"), *(value for value in fields.values() if value is not None)]


@pytest.mark.slow
@pytest.mark.parametrize(("task", "hard"), [("Crowd1", [2657]), ("Crowd2", [714, 1583])])
def test_the_train_split_of_a_crowd_has_a_finite_score(task, hard):
    """These are the problems on which an accelerated iteration overflows."""
    train = gym.make(f"anticq/{task}-v0").unwrapped.family.train
    few = [train[index] for index in (0, *hard)]
    exact, sampled = (
        evaluate(lambda seen: seen[:, 0] > 0.7 + 0.1 * seen[:, -1], Family(few, few), episodes=1000, simulate=simulate)
        for simulate in (False, True)
    )
    assert np.isfinite(numbers_in(exact) + numbers_in(sampled)).all()
    assert sampled.cost == pytest.approx(exact.cost, abs=1.6 * sampled.error + exact.error)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TransformObservation(env, np.copy, None)])
def test_every_problem_has_a_regret_however_few_the_episodes(wrap):
    pairs = [(problem_of("Betting", false_alarm_cost=price), [price / 20]) for price in range(8, 20)]
    env = wrap(gym.make(BETTING, problem=Family(pairs, pairs)))
    result = evaluate(lambda seen: np.ones(len(seen), int), env, episodes=2, simulate=True)
    truths = [problem.false_alarm_cost / solve(problem).cost - 1 for problem, _ in pairs]
    assert result.problem_regrets == pytest.approx(truths, rel=1e-3)


def test_a_score_that_is_not_finite_is_refused(monkeypatch):
    broken = dataclasses.replace(solve("Betting"), bounds=(3.0, np.inf))
    monkeypatch.setattr(_scoring._evaluate, "optima", lambda pool: [broken])
    with pytest.raises(ValueError, match="finite error"):
        evaluate(best, BETTING, simulate=True, episodes=50)


def test_a_vague_optimum_draws_a_warning_however_small_the_costs(monkeypatch):
    problem = problem_of("Betting", delay_cost=1e-12, false_alarm_cost=1e-11)
    vague = dataclasses.replace(solve(problem), bounds=(0.0, 1e-11))
    monkeypatch.setattr(_scoring._evaluate, "optima", lambda pool: [vague])
    with pytest.warns(AccuracyWarning, match="holds only to"):
        evaluate(best, problem, simulate=True, episodes=50)
