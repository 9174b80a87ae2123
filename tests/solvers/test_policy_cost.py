"""The exact cost of a rule on the belief, against a walk through all histories."""

import collections

import numpy as np
import pytest
from support.protocol import NudgedWorld
from support.random_problems import random_problem, random_staged_nudges

from anticq_gym.solvers import solve
from anticq_gym.solvers._policy import regions_of
from anticq_gym.solvers._policy_cost import cost_and_parts, score_policy
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.tasks._table import as_problem


def visits(problem, decide, step_limit, least=0.0):
    """Yield the chance, belief, bin and action of each decision. The action is None at the step limit."""
    worlds, layer = NudgedWorld(problem).worlds, {(problem.initial_belief, problem.initial_bin): 1.0}
    for _ in range(step_limit):
        now, layer = layer, collections.defaultdict(float)
        for node, mass in now.items():
            yield mass, *node, (action := decide(*node))
            if action != 1 and mass > least:
                for child, chance in worlds[action].outcomes(*node).items():
                    layer[child] += mass * chance
    yield from ((mass, *node, None) for node, mass in layer.items())


def walk(problem, threshold, step_limit):
    """The delay, the false-alarm rate, and the chance of continuing in every step."""
    every = list(visits(problem, lambda belief, bin: int(belief >= threshold), step_limit))
    return (
        sum(mass * belief for mass, belief, _, action in every if action == 0),
        sum(mass * (1 - belief) for mass, belief, _, action in every if action != 0),
        sum(mass for mass, _, _, action in every if action is None),
    )


def exact(problem, threshold, step_limit, tolerance=None):
    regions = [regions_of([(threshold, 1.0)])] * problem.bins
    return cost_and_parts(problem, regions, step_limit, Goal.of(problem, tolerance, looser=10))


@pytest.mark.parametrize("seed", range(6))
def test_a_step_limit_is_ignored_only_where_the_error_allows_for_it(seed):
    random = np.random.default_rng(seed)
    problem = random_problem(seed, change_rate=0.15).replace(false_alarm_cost=10 ** random.uniform(-3, 2))
    threshold = random.uniform(0.35, 0.6)
    for step_limit in (1, 3, 6):
        delay, rate, truncated = walk(problem, threshold, step_limit)
        found = exact(problem, threshold, step_limit, 1e-3)
        assert found.limit_matters or truncated < 1e-3
        assert abs(found.cost - delay - problem.false_alarm_cost * rate) <= found.error + 1e-6


@pytest.mark.parametrize("delay_cost", [1e-12, 1, 1e12])
@pytest.mark.parametrize("false_alarm_cost", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("threshold", "step_limit"), [(1e-9, 2000), (0.03, 2000)])
def test_costs_of_any_size(delay_cost, false_alarm_cost, threshold, step_limit):
    problem = as_problem("Ratings").replace(delay_cost=delay_cost, false_alarm_cost=false_alarm_cost)
    problem = problem.replace(change_rate=0.04)
    (delay, rate, _), found = walk(problem, threshold, step_limit), exact(problem, threshold, step_limit)
    cost = delay_cost * delay + false_alarm_cost * rate
    assert abs(found.cost - cost) <= found.error + 1e-14 * cost
    assert found.error < 1e-3 * cost or delay_cost > 1e20 * false_alarm_cost  # Beyond that, rounding widens the bound.
    assert abs(found.delay - delay) <= found.delay_error + 1e-14
    assert abs(found.false_alarm_rate - rate) <= found.false_alarm_error + 1e-14
    assert (found.delay, found.false_alarm_rate) == pytest.approx((delay, rate), abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_rules_that_nudge_two_stage_agents_and_in_bins(seed):
    problem, random = random_staged_nudges(seed), np.random.default_rng(seed)
    nudge, edges = 1 + len(problem.nudges), np.sort(random.uniform(0.1, 0.6, (problem.bins, 2)))
    regions = [[(0, np.nextafter(one, 0), nudge), (one, np.nextafter(two, 0), 0), (two, 1, 1)] for one, two in edges]
    solution = solve(problem, tolerance=1e-3)
    found = score_policy(solution, regions, 1000, Goal(1e-4))

    every = list(visits(problem, lambda belief, bin: [nudge, 0, 1][sum(belief >= edges[bin])], 1000, 1e-8))
    masses, beliefs, bins, actions = map(np.array, zip(*every, strict=True))
    actions = np.where(np.equal(actions, None), 1, actions).astype(int)
    stops, costs = actions == 1, solution.q(beliefs, bins)
    delay, rate = masses @ (beliefs * ~stops), masses @ ((1 - beliefs) * stops)
    paid = problem.nudges[-1].cost * masses[actions == nudge].sum()
    regrets = masses * (costs[np.arange(len(costs)), actions] - costs.min(axis=1))
    assert masses[stops].sum() > 1 - 1e-4
    assert found.cost == pytest.approx(delay + problem.false_alarm_cost * rate + paid, abs=5e-4)
    assert (found.delay, found.false_alarm_rate, found.nudge_cost) == pytest.approx((delay, rate, paid), abs=5e-4)
    assert found.early_regret == pytest.approx(regrets[stops].sum(), abs=3e-3)
    assert found.nudge_regret == pytest.approx(regrets[~stops & (costs.argmin(axis=1) != 1)].sum(), abs=3e-3)
