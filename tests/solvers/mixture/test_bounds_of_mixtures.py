import math

import gymnasium as gym
import numpy as np
import pytest

from anticq_gym import Problem, SignalAgent, ThresholdAgent, baselines
from anticq_gym.model._mixture import Mixture
from anticq_gym.solvers import AccuracyWarning, Detector, evaluate, optimal_policy, solve
from anticq_gym.solvers._mixture import _bounds
from anticq_gym.tasks._table import as_task


def kind(accuracy, agent, change_rate, false_alarm_cost):
    matrix = [[accuracy, 1 - accuracy], [1 - accuracy, accuracy]]
    return Problem(
        agent=agent, signal_matrix=matrix, change_rate=change_rate, delay_cost=1, false_alarm_cost=false_alarm_cost
    )


def by_enumeration(kinds, shares, price, depth, at_the_end):
    """Backward induction over every history, on the joint chances of the kind and the state. It uses no gaps.

    A kind is its accuracy, its switch point and its change rate. At the end, a stop costs `at_the_end` times its price.
    """
    accuracy, switch, rate = np.transpose(kinds)
    before, after, levels = np.array([shares], float), np.zeros((1, len(kinds))), []
    for _ in range(depth):
        going = price * before.sum(axis=1) > after.sum(axis=1)  # Elsewhere one step's delay costs more than a stop.
        levels.append((price * before.sum(axis=1), after.sum(axis=1), going))
        before, after = before[going], after[going]
        before, after = before * (1 - rate), after + before * rate
        children = np.zeros((2, 2, *before.shape))
        for likely in ((accuracy, 1 - accuracy), (1 - accuracy, accuracy)):
            joint = np.array([before * likely[0], after * likely[1]])
            acts = joint[1] >= switch * joint.sum(axis=0)
            children += np.stack([joint * ~acts, joint * acts], axis=1)
        before, after = children.reshape(2, -1, len(kinds))
    values = at_the_end * price * before.sum(axis=1)
    for stopping, delay, going in reversed(levels):
        delay[going] += values.reshape(2, -1).sum(axis=0)
        values = np.minimum(stopping, delay)
    return values[0]


@pytest.mark.parametrize("seed", [*(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1)), 2, 3])
def test_the_bounds_hold_the_optimum_over_all_histories(seed):
    random = np.random.default_rng(seed)
    kinds, shares = random.uniform([0.7, 0.2, 0.25], [0.95, 0.8, 0.4], (3, 3)), [0.5, 0.3, 0.2]
    least, most = (by_enumeration(kinds, shares, 12, 28, at_the_end) for at_the_end in (0, 1))
    problems = [kind(accuracy, ThresholdAgent([switch], [0, 1]), rate, 12) for accuracy, switch, rate in kinds]
    solution = solve(Mixture(problems, shares))
    assert most - least < 1e-3
    assert seed == 0 or solution.told + 0.01 < solution.bounds[0]  # In the first, the kind hardly matters.
    assert solution.bounds[0] <= least <= most <= solution.bounds[1] < 1.01 * least


def test_a_standard_pomdp():
    """The model checker Storm bounds this one below by 6.4244."""
    lower, upper = solve(Mixture([kind(each, SignalAgent(), 0.05, 20) for each in (0.65, 0.9)])).bounds
    assert 6.41 < lower < 6.4275 and 6.4244 < upper < 6.44


@pytest.mark.parametrize(
    ("task", "told", "lower", "upper", "width"),
    [
        ("Strangers1", 10.9161, 11.03, 11.03, 0.005),
        pytest.param("Strangers2", 8.3521, 8.41, 8.42, 0.005, marks=pytest.mark.slow),
        pytest.param("Strangers3", 5.8994, 6.38, 6.48, 0.025, marks=pytest.mark.slow),
    ],
)
def test_the_ladder(task, told, lower, upper, width):
    solution = solve(task)
    assert solution.told == pytest.approx(told, abs=2e-4) and not solution.certified
    assert solution.bounds == pytest.approx((lower, upper), abs=0.04)
    assert solution.bounds[1] - solution.bounds[0] <= width * solution.cost


@pytest.mark.slow
@pytest.mark.parametrize("task", ["Accommodation", "TeamAwareness", "MarketShock"])
def test_other_kinds_of_event(task):
    problem = as_task(task)
    mixture = Mixture([problem, problem.replace(**({"alpha": 0.5} if task == "MarketShock" else {"beta": 0.1}))])
    assert solve(Mixture([problem])).bounds == pytest.approx([solve(problem).cost] * 2, rel=0.005)
    result = evaluate(optimal_policy(mixture), mixture, episodes=20_000)
    assert abs(result.regret) <= result.error


def test_wide_bounds_draw_a_warning(monkeypatch):
    monkeypatch.setattr(_bounds, "MOST_PATHS", 200)
    with pytest.warns(AccuracyWarning, match="only known to lie"):
        solution = solve(as_task("Strangers1").replace(false_alarm_cost=49))
    assert not solution.converged


def test_evaluate_measures_from_the_middle_and_its_error_reaches_the_bounds():
    solution, timer = solve("Strangers1"), baselines.timer("Strangers1")
    ours = evaluate(Detector("Strangers1"), "anticq/Strangers1Memory-v1", episodes=8000)
    assert ours.cost - ours.regret == pytest.approx(solution.cost) and abs(ours.regret) < ours.error
    assert ours.error > solution.bounds[1] - solution.cost
    result = evaluate(timer, solution.problem, episodes=4000)
    assert abs(result.cost - timer.cost) < 1.5 * result.error
    assert result.early_regret + result.late_regret == pytest.approx(result.regret)


def test_one_timer_serves_all_kinds():
    rates = np.array([0.02, 0.2])
    mixture = Mixture([kind(0.8, SignalAgent(), rate, 20) for rate in rates], [1, 3])
    unchanged = (1 - rates) ** np.arange(300)[:, None] @ mixture.shares
    costs = np.cumsum(1 - unchanged) - (1 - unchanged) + 20 * unchanged
    assert (baselines.timer(mixture).steps, baselines.timer(mixture).cost) == (
        costs.argmin(),
        pytest.approx(costs.min()),
    )


@pytest.mark.slow
def test_assuming_one_kind_is_dear():
    result = evaluate(baselines.one_kind("Strangers1"), "anticq/Strangers1Memory-v1", episodes=8000)
    assert 12 < result.cost < 13.5


@pytest.mark.slow
def test_a_plain_loop_pays_what_the_bounds_say():
    env, detector, costs = gym.make("anticq/Strangers1Memory-v1", reward="expected"), Detector("Strangers1"), []
    for seed in range(3000):
        env.reset(seed=seed)
        detector.reset()
        costs.append(0.0)
        while not detector.alarm:
            observation, reward, *_ = env.step(0)
            detector.update(observation.argmax())
            costs[-1] -= reward
        costs[-1] -= env.step(1)[1]
    assert np.mean(costs) == pytest.approx(solve("Strangers1").cost, abs=3 * np.std(costs) / math.sqrt(len(costs)))
