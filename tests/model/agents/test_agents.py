import itertools
import math
import random

import gymnasium as gym
import numpy as np
import pytest
from support import TASKS, paper_agents, play, problem_of
from support.brackets import tree_bracket
from support.protocol import World, investor_takes_risk

import anticq_gym
from anticq_gym import FunctionAgent, TwoStageAgent, baselines, bin_kernel
from anticq_gym.model._switches import tie_reaches
from anticq_gym.solvers import evaluate, solve


def first_actions(problem, beliefs, bin=0):
    table = problem._members[0].table
    row = min(bin, len(table.plans) - 1)
    return np.array(table.actions)[
        np.array(table.plans[row])[np.searchsorted(table.switch_points[row], beliefs, "right")]
    ]


@pytest.mark.parametrize("task", TASKS[1:])
def test_built_in_agents_follow_the_papers_formulas(task):
    problem, beliefs = problem_of(task), np.random.default_rng(0).random(500) ** 2
    for bin in range(problem.bins):
        assert first_actions(problem, beliefs, bin).tolist() == [
            World(problem).first_action(belief, bin) for belief in beliefs
        ]


@pytest.mark.parametrize(("task", "beta"), [("Accommodation", 0.2), ("Accommodation", 0), ("TeamAwareness", 0.05)])
def test_the_general_solver_finds_the_deposit_agent(task, beta):
    general = paper_agents.deposit(beta, first_actions=None if beta else [1, 0.5, 0])
    with pytest.warns(UserWarning, match="tie at private beliefs from .* to 1"):
        built_in, problem = problem_of(task, beta=beta), problem_of(task, agent=general)
    for ours, theirs in zip(
        problem._members[0].table.switch_points, built_in._members[0].table.switch_points, strict=True
    ):
        assert ours == pytest.approx(theirs, abs=1e-9)
    for belief, physical in np.random.default_rng(0).random((50, 2)) ** [3, 0.3]:
        paid = general.first_action(belief, problem)
        assert paid == first_actions(built_in, belief, problem.initial_bin)
        assert general.second_action(belief, paid, physical) == (physical > (2 + paid) / (3 * (1 - belief)))
    assert solve(problem).cost == pytest.approx(solve(built_in).cost, abs=1e-4)
    if beta:
        env_id = f"anticq/{task}Memory-v1"
        assert play(gym.make(env_id, agent=general), 200, seed=1) == play(gym.make(env_id), 200, seed=1)


def test_without_anticipation_nobody_deposits():
    assert solve(problem_of("Accommodation", beta=0)).cost == pytest.approx(5.040, abs=1e-3)
    team = problem_of("TeamAwareness", beta=0)
    assert team._members[0].table.plans == ((0,),) * 4


@pytest.mark.parametrize("beta", [1e-12, 1e-9, 1e-3, 0.1, 0.2, 0.2499])
def test_a_deposit_is_paid_just_where_beta_exceeds_the_threshold(beta):
    table = problem_of("Accommodation", beta=beta)._members[0].table
    ((point,),), tie = table.switch_points, 1 - (4 * beta + 2) / 3
    assert table.plans == ((0, 1),) and point == pytest.approx(tie, abs=1e-12)
    assert beta != 0.1 or not tie_reaches(point)  # At a belief of 0.2 beta equals the threshold, which is not enough.


def guess(first, second, physical, changed):
    return -((first - changed) ** 2)


@pytest.mark.parametrize("beta", [0, 0.5, 100, -1])
@pytest.mark.parametrize("kind", ["anticipation", "psi"])
def test_beta_scales_the_anticipation(kind, beta):
    feeling = {"anticipation": lambda first, outlook: 0.25, "psi": lambda second, physical: 0.25}[kind]
    plain, feeling = (TwoStageAgent(guess, second_actions=1, **more) for more in ({}, {kind: feeling, "beta": beta}))
    assert feeling.utilities(0.3) - plain.utilities(0.3) == pytest.approx(0.25 * beta)
    assert feeling._anticipates == (beta != 0)


def test_a_beta_that_weighs_nothing_is_refused():
    with pytest.raises(ValueError, match="beta weighs the anticipation"):
        TwoStageAgent(guess, beta=100)


@pytest.mark.parametrize(("firsts", "cost"), [([0, 1], 2.483), ([1, 0], 5.040)])
def test_a_lasting_tie_is_named_with_the_action_taken(firsts, cost):
    with pytest.warns(UserWarning, match=f"{firsts[0]} and {firsts[1]} tie .* 0.334 to 1. Both.* takes {firsts[1]},"):
        problem = problem_of("Accommodation", agent=paper_agents.deposit(0, first_actions=firsts))
    assert solve(problem).cost == pytest.approx(cost, abs=1e-3)


def test_first_actions_are_those_of_the_initial_bin():
    agent, problem = paper_agents.deposit(0.05), problem_of("TeamAwareness")
    by_bin = [agent.utilities(0.1, problem, bin).tolist() for bin in range(4)]
    assert agent.utilities(0.1, problem).tolist() == by_bin[2] != by_bin[0]
    for belief in np.linspace(0, 0.3, 13):
        assert agent.first_action(belief, problem) == agent.first_action(belief, problem, 2)


def test_assumptions_are_tried_across_beliefs():
    agent, problem = paper_agents.deposit(0.2), problem_of("Accommodation")
    assert agent.assumptions(problem, 0)["A4"] and not agent.assumptions(problem, 0.2)["A4"]
    assert not agent.assumptions(problem)["A4"] and agent.assumptions(problem)["A3"]


@pytest.mark.parametrize("task", ["Betting", "MarketShock"])
@pytest.mark.slow
def test_the_general_solver_finds_the_investor(task):
    built_in = problem_of(task)
    parameters = {name: getattr(built_in.agent, name) for name in ("alpha", "u_A", "g", "interest", "wealth")}
    problem = built_in.replace(agent=paper_agents.investor(**parameters))
    # The stakes are a grid, whose best is a little below the true best.
    assert problem._members[0].table.switch_points[0] == pytest.approx(
        built_in._members[0].table.switch_points[0], rel=1e-3
    )
    assert problem._members[0].table.plans == built_in._members[0].table.plans
    assert solve(problem).cost == pytest.approx(solve(built_in).cost, rel=1e-3)


def test_an_interior_first_action_is_found():
    agent = TwoStageAgent(lambda guess, second, physical, changed: -((guess - changed) ** 2), second_actions=1)
    assert [agent.first_action(belief) for belief in (0.02, 0.31, 0.68)] == [0, 0.3, 0.7]
    assert problem_of("Betting", agent=agent)._members[0].table.switch_points[0] == pytest.approx(
        np.arange(0.05, 1, 0.1)
    )


def test_the_outlook_against_sampling():
    def reward(first, second, physical, changed):
        return math.sin(5 * physical) - changed if second else 0.2

    outlooks, problem = [], problem_of("TeamAwareness")
    agent = TwoStageAgent(reward, lambda first, outlook: outlooks.append(outlook) or 0, first_actions=[1])
    agent.utilities(0.3, problem)
    draw = random.Random(0)
    states = [int(draw.random() < 0.3) for _ in range(40_000)]
    physical = [
        (draw.choices(range(4), problem.bin_matrices[draw.random() < 0.3][2])[0] + draw.random()) / 4 for _ in states
    ]
    seconds = [math.sin(5 * point) - 0.3 > 0.2 for point in physical]
    rewards = list(map(reward, itertools.repeat(1), seconds, physical, states))
    outlook = outlooks[2]
    found = (
        outlook.mean,
        outlook.variance,
        outlook.probability(1),
        outlook.expect(lambda second, point: second * point),
    )
    assert found == pytest.approx(
        (np.mean(rewards), np.var(rewards), np.mean(seconds), np.mean(np.multiply(seconds, physical))),
        abs=0.01,
    )


def wavy(first, second, physical, changed):
    return [0.1, math.sin(7 * physical) - changed, (physical > 0.3) * (2 * changed - physical)][second] - (
        first - changed
    ) ** 2


@pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")
@pytest.mark.parametrize("task", ["Accommodation", "TeamAwareness", "MarketShock"])
@pytest.mark.slow
def test_three_second_actions_with_curves_and_jumps(task):
    agent = TwoStageAgent(wavy, first_actions=[0, 0.4, 1], second_actions=3, public=lambda first: first > 0)
    problem = problem_of(task, agent=agent, signal_levels=4, change_rate=0.1)
    solution, coarse = solve(problem, tolerance=2e-3), solve(problem, max_pieces=200)
    assert solution.converged and coarse.bounds[0] <= solution.cost <= coarse.bounds[1]
    env = gym.make_vec(f"anticq/{task}-v0", 40_000, problem=problem, reward="realized")
    (observations, _), costs, running = env.reset(seed=0), 0, True
    while np.any(running):
        observations, rewards, terminated, _, _ = env.step(solution.policy(observations))
        costs, running = costs - rewards * running, running & ~terminated
    assert costs.mean() == pytest.approx(solution.cost, abs=4 * costs.std() / 200)


def test_a_function_agent_equals_the_built_in_that_it_copies():
    problem = problem_of("MarketShock")
    copy = problem.replace(agent=FunctionAgent(lambda belief: investor_takes_risk(problem.agent, belief)))
    assert solve(copy).cost == pytest.approx(solve(problem).cost, abs=1e-8)


@pytest.mark.parametrize("signals", [{"signal_matrix": [[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]]}, {"signal_shift": 2}])
def test_an_action_that_is_not_monotone(signals, monkeypatch):
    def decide(belief):
        return int(0.15 < belief < 0.55)

    problem = problem_of("Betting", agent=FunctionAgent(decide), change_rate=0.3, false_alarm_cost=4, **signals)
    monkeypatch.setattr(World, "first_action", lambda self, belief, bin: decide(belief))
    low, high = tree_bracket(problem, breadth=300)
    assert high - low < 1e-3
    assert low - 1e-5 <= solve(problem).cost <= high + 1e-5
    assert evaluate(baselines.best_threshold(problem), problem).regret > -1e-4


@pytest.mark.parametrize("start", [0.0, 0.123456, 0.7, 1 - 1 / 16384])
def test_the_narrowest_promised_interval_is_found(start):
    end = start + 1 / 16384
    agent = FunctionAgent(lambda belief: start <= belief < end)
    assert agent.switch_points[0] == tuple(point for point in (start, end) if point)


@pytest.mark.parametrize(
    ("decide", "message"),
    [
        (lambda belief: int(1 / belief > 2), r"decide\(0.0\) raised ZeroDivisionError"),
        (lambda belief: None, "got None"),
        (lambda belief: "buy", "got 'buy'"),
        (lambda belief: -1, "from 0 to 63"),
        (lambda belief: belief, "got 0.0039"),
        (lambda belief: math.nan, "got nan"),
        (lambda belief: [0, 1], r"got \[0, 1\]"),
        (lambda belief, draw=random.Random(0): draw.randrange(2), "deterministic"),  # noqa: B008
        (lambda belief: math.sin(1 / (belief + 1e-300)) > 0, "more than 256 times"),
        (lambda belief: hash(belief) % 1009 % 2, "more than 256 times"),
        (3, "must be a function"),
    ],
)
def test_a_bad_function_is_refused_with_the_cause(decide, message):
    with pytest.raises(ValueError, match=message):
        FunctionAgent(decide)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([lambda *_: 1 / 0], r"reward\(.*raised ZeroDivisionError"),
        ([lambda *_: math.nan], "must return a finite number"),
        ([lambda *_: 2e12], r"within the limit of ±1e\+12, got 2000000000000"),
        ([lambda first, second, physical, changed: math.sin(1e4 * physical)], "varies too fast"),
        ([lambda *_: 0, lambda first, outlook: None], r"anticipation\(0, Outlook.*finite"),
        (
            [lambda *_: 0, lambda first, outlook: first * math.sin(3000 * outlook.belief)],
            "more than 256 times",
        ),
    ],
)
def test_a_bad_two_stage_agent_is_refused_with_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make("anticq/Betting-v0", agent=TwoStageAgent(*arguments, first_actions=[0, 1]))


def test_a_density_is_binned():
    matrices = bin_kernel(lambda new, previous, changed: 2 * new if changed else 1 + previous * (2 * new - 1), 2)
    np.testing.assert_allclose(matrices, [[[0.4375, 0.5625], [0.3125, 0.6875]], [[0.25, 0.75]] * 2])
    with pytest.raises(ValueError, match="negative"):
        bin_kernel(lambda *_: -1, 2)


def test_a_user_can_register_an_id():
    anticq_gym.register("lab/Contrarian-v1", "Ratings", agent=FunctionAgent(lambda belief: 0.2 < belief < 0.7))
    try:
        for env_id in ("lab/Contrarian-v1", "lab/ContrarianMemory-v1"):
            spec = gym.envs.registration.EnvSpec.from_json(gym.spec(env_id).to_json())
            assert play(gym.make(spec), 50, seed=0) == play(gym.make(env_id), 50, seed=0)
            assert gym.make_vec(env_id, 3).problem == gym.make(env_id).unwrapped.problem != problem_of("Ratings")
    finally:
        del gym.registry["lab/Contrarian-v1"], gym.registry["lab/ContrarianMemory-v1"]
