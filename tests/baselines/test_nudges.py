"""The baselines, the optimal policy and the grid, on problems with nudges."""

import itertools
import pickle

import pytest
from support import problem_of
from support.random_problems import random_nudged

from anticq_gym import DepositAgent, Family, Nudge, SignalAgent, baselines
from anticq_gym.baselines import BASELINES, baselines_for
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.logs import simulate_log
from anticq_gym.solvers import Detector, IntervalPolicy, evaluate, optimal_policy, solve, tradeoff_curve

CHEAP_POLL = problem_of("Nudge1", nudges=[Nudge(SignalAgent(), cost=0.05)])
TWO_STAGE = {
    "no bins": problem_of("Accommodation", nudges=[Nudge(DepositAgent(0), cost=0.1)]),
    # The poll shows one of four signals where the agents have two actions, which moves the later columns.
    "bins": problem_of(
        "TeamAwareness",
        bin_matrices=[[[0.7, 0.3], [0.3, 0.7]], [[0.8, 0.2], [0.6, 0.4]]],
        initial_bin=1,
        change_rate=0.15,
        nudges=[Nudge(SignalAgent(), cost=0.02)],
    ),
}


@pytest.mark.parametrize(("task", "plain"), [("Nudge1", 19.83), ("Nudge2", 15.74), ("Nudge3", 23.78)])
def test_never_nudging_costs_the_reference_value(task, plain):
    result = evaluate(baselines.never_nudge(task), f"anticq/{task}-v0")
    assert result.exact and result.nudge_cost == 0 and result.cost == pytest.approx(plain, abs=0.01)


def test_no_threshold_with_a_poll_at_every_step_beats_the_best_fixed_way():
    best = evaluate(baselines.best_fixed_way(CHEAP_POLL), CHEAP_POLL)
    assert best.regret > 0 and best.cost < evaluate(baselines.never_nudge(CHEAP_POLL), CHEAP_POLL).cost
    scan = [
        evaluate(IntervalPolicy.from_regions([[(0, edge, 2), (edge, 1, 1)]]), CHEAP_POLL, tolerance=1e-3).cost
        for edge in (0.8, 0.87, 0.9, 0.93, 0.96)
    ]
    assert min(scan) - 0.1 < best.cost <= min(scan) + 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_the_baselines_and_the_grid_lie_where_they_must(seed):
    problem = random_nudged(seed)
    best = solve(problem, tolerance=1e-4).cost
    fixed, never = (evaluate(make(problem), problem).cost for make in (baselines.best_fixed_way, baselines.never_nudge))
    costs = [baselines.classical_detector(problem).cost, best, fixed, never, baselines.timer(problem).cost]
    assert all(lower <= higher + 1e-3 for lower, higher in itertools.pairwise(costs))
    assert solve(problem, method="grid").cost == pytest.approx(best, rel=5e-3)


def test_the_grid_finds_the_regions_of_the_nudges():
    solution = solve("Nudge2", method="grid", grid_points=4000)
    assert solution.cost == pytest.approx(9.75999, abs=1e-4)
    assert solution.action([0.02, 0.1, 0.5, 0.85, 0.96]).tolist() == [0, 2, 0, 3, 1]


def test_the_other_baselines_play_a_task_with_nudges_as_if_it_had_none():
    problem, played = CHEAP_POLL.replace(change_rate=0.2), {"fixed-way", "never-nudge"}
    for observation in ("belief", "memory"):
        for name, make in baselines_for(Setup(problem.replace(nudges=[]), observation)).items():
            nudged, plain = (
                evaluate(make(each), DetectionEnv(problem=each, observation=observation), episodes=200)
                for each in (problem, problem.replace(nudges=[]))
            )
            assert (nudged.delay, nudged.nudge_cost) == (pytest.approx(plain.delay, abs=1e-4), 0), name
            played.add(name)
    with_nudges, without = (baselines_for(Setup(each, "memory")) for each in (problem, problem.replace(nudges=[])))
    assert with_nudges.keys() - without.keys() == {"fixed-way", "never-nudge"}
    assert played == set(BASELINES) - {"optimal", "classical", "anticipation-blind", "one-kind"}


@pytest.mark.parametrize("observation", ["belief", "memory"])
@pytest.mark.slow
def test_a_family_with_nudges_is_played_even_after_a_pickle(observation):
    pairs = [(CHEAP_POLL, [0.0]), (problem_of("Nudge1"), [1.0])]
    env = DetectionEnv(problem=(family := Family(pairs, pairs)), observation=observation)
    regrets = []
    for policy in (optimal_policy(env), baselines.best_fixed_way(family), baselines.never_nudge(family)):
        evaluate(policy, env, episodes=20)
        regrets.append(evaluate(pickle.loads(pickle.dumps(policy)), env, episodes=300).relative_regret)
    assert abs(regrets[0]) < 1e-3 and regrets[0] + 0.1 < regrets[1] < regrets[2] - 0.1


@pytest.mark.parametrize("name", ["cusum", "last-3"])
def test_a_baseline_finds_its_columns_where_nudges_meet_a_second_stage(name):
    problem, actions = TWO_STAGE["bins"], []
    for each in (problem, problem.replace(nudges=[])):
        policy = baselines_for(Setup(each, "memory"))[name](each)
        envs = DetectionVectorEnv(each, num_envs=100, observation="memory")
        observations, state, taken = envs.reset(seed=0)[0], None, []
        for _ in range(15):
            stops, state = policy.predict(observations, state)
            observations = envs.step(0 * stops)[0]
            taken.append(stops.tolist())
        actions.append(taken)
    assert actions[0] == actions[1] and 0 < sum(map(sum, actions[0])) < 1400


@pytest.mark.slow
@pytest.mark.parametrize("problem", TWO_STAGE.values(), ids=TWO_STAGE)
def test_one_way_policies_and_a_rate_work_with_nudges_among_two_stage_agents(problem):
    never, fixed = baselines.never_nudge(problem), baselines.best_fixed_way(problem)
    costs = [evaluate(policy, problem, tolerance=2e-3).cost for policy in (fixed, never)]
    assert costs[1] == pytest.approx(solve(problem.replace(nudges=[])).cost, abs=0.01)
    assert solve(problem, tolerance=2e-3).cost - 0.01 < costs[0] <= costs[1] + 0.005
    from_events = evaluate(fixed, DetectionEnv(problem, observation="memory"), episodes=500)
    assert from_events.cost == pytest.approx(costs[0], rel=0.05)

    rated = evaluate(Detector(problem, false_alarm_rate=0.05)._policy, problem, tolerance=2e-3)
    assert 0.03 < rated.false_alarm_rate <= 0.05 + rated.false_alarm_error


def test_what_does_not_apply_is_refused_by_name():
    for problem, refusing in itertools.product(["Nudge1", *TWO_STAGE.values()], [tradeoff_curve, simulate_log]):
        with pytest.raises(ValueError, match="not support nudges"):
            refusing(problem)
    with pytest.raises(ValueError, match="is for problems with nudges"):
        baselines.never_nudge("Betting")
