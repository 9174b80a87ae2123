import pickle
import random

import numpy as np
import pytest
from support import problem_of
from support.protocol import NudgedWorld
from support.random_problems import random_nudged

from anticq_gym import (
    DeadlineAgent,
    DepositAgent,
    Family,
    FunctionAgent,
    Nudge,
    Population,
    Problem,
    SignalAgent,
    ThresholdAgent,
    TwoStageAgent,
    load_problem,
)
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.solvers import Detector, solve

COIN = {"kind": "lottery", "switch_points": [], "chances": [[0.5, 0.5]]}
POLL = Nudge(SignalAgent(), cost=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_a_problem_with_nudges_is_stored_whole_in_format_2(seed):
    problem = random_nudged(seed)
    problem = problem.replace(nudges=[*problem.nudges, Nudge(FunctionAgent(lambda belief: belief > 0.4), 2)])
    assert problem.to_toml().startswith("format = 2\n")
    assert Problem.from_toml(problem.to_toml()) == problem == pickle.loads(pickle.dumps(problem))
    assert problem != problem.replace(nudges=problem.nudges[:-1])
    assert problem.replace(nudges=[]).to_toml().startswith("format = 1\n")
    assert "nudges" not in problem.replace(nudges=[]).to_toml()


def test_a_typed_file_adds_a_nudge_to_a_task(tmp_path):
    (path := tmp_path / "poll.toml").write_text('task = "Betting"\n[[nudges]]\ncost = 0.5\nagent = {kind = "signal"}')
    assert load_problem(path) == problem_of("Betting", nudges=[POLL])


@pytest.mark.parametrize(
    ("task", "nudges", "cause"),
    [
        ("Betting", POLL, "must be a list"),
        ("Betting", [SignalAgent()], r"nudges\[0\] must be a Nudge"),
        ("Betting", [POLL] * 15, "up to 14"),
        ("Betting", [{"agent": {"kind": "signal"}}], r"nudges\[0\]: the nudge key 'cost' is missing"),
        ("Betting", [{"agent": {"kind": "signal"}, "cost": -1}], "cost must be a number"),
        ("Betting", [POLL, Nudge(DepositAgent(), 0)], r"nudges\[1\], a DepositAgent, takes a second action"),
        ("Accommodation", [Nudge(COIN, 0)], r"nudges\[0\]: an agent whose action is a lottery"),
        ("MarketShock", [POLL], "public Gaussian signal"),
        ("MarketShock", [Nudge(Population([SignalAgent()], lapse=0.1), 0)], r"nudges\[0\]: a SignalAgent"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(task, nudges, cause):
    with pytest.raises(ValueError, match=cause):
        problem_of(task, nudges=nudges)


def test_a_family_needs_the_same_number_of_nudges_throughout():
    with pytest.raises(ValueError, match="number of nudges"):
        Family([(problem_of("Nudge1"), [0])], [(problem_of("Nudge2"), [0])])


WITH_A_STATE = {
    "second stage": ("Accommodation", {}, [DepositAgent(0), DepositAgent(1)]),
    "second stage and bins": ("TeamAwareness", {}, [DepositAgent(0.2), DepositAgent(0)]),
    "population": ("Accommodation", {}, [Population([DepositAgent(0), DepositAgent(0.1)], lapse=0.1)]),
    "one-stage nudges": ("TeamAwareness", {}, [SignalAgent(), ThresholdAgent([0.2], [0, 1])]),
    "bins alone": ("TeamAwareness", {"agent": ThresholdAgent([0.6], [0, 1])}, [SignalAgent(), DeadlineAgent()]),
}


def with_a_state(name):
    task, changes, agents = WITH_A_STATE[name]
    return problem_of(task, **changes, nudges=[Nudge(agent, 0.05) for agent in agents])


def event_in(observation, problem):
    """The actions, the physical state, the bin and the way in a Memory observation."""
    ways, bins = len(problem._ways), problem.bins if problem.bins > 1 else 0
    *actions, physical = observation[: -ways - bins].tolist()
    staged = problem.agent.kind == "deposit"
    shown = (actions.index(1), *([actions[-2:].index(1)] if staged else []))
    bin = int(observation[-ways - bins : -ways].argmax()) if bins else 0
    return shown, physical, bin, int(observation[-ways:].argmax())


@pytest.mark.parametrize("name", WITH_A_STATE)
def test_with_a_physical_state_the_env_and_the_filter_weigh_each_event_by_its_way(name):
    problem = with_a_state(name)
    assert problem.to_toml().startswith("format = 3\n") and Problem.from_toml(problem.to_toml()) == problem
    env, detector = DetectionEnv(problem, observation="memory", info="full"), Detector(problem, threshold=1)
    world, choose = NudgedWorld(problem), random.Random(0)
    for seed in range(25):
        belief, bin = env.reset(seed=seed)[1]["belief"], problem.initial_bin
        detector.reset()
        for action in choose.choices([*world.worlds], k=6):
            observation, *_, info = env.step(action)
            shown, physical, new_bin, way = event_in(observation, problem)
            assert way == max(action - 1, 0)
            own = world.worlds[action]
            staged = own.agent.kind in ("deposit", "population")
            assert staged or shown[1:] in ((), (0,))
            belief, bin = own.update(belief, bin, new_bin, physical, shown if staged else shown[:1]), new_bin
            extra = {"second_action": shown[1]} if shown[1:] else {}
            detector.update(shown[0], physical=physical, nudge=way - 1 if way else None, **extra)
            assert [info["belief"], detector.belief] == pytest.approx([belief] * 2)


@pytest.mark.parametrize("name", ["second stage", "one-stage nudges", "bins alone"])
@pytest.mark.slow
def test_with_a_physical_state_both_simulators_pay_the_optimum(name):
    problem = with_a_state(name)
    solution, env = solve(problem, tolerance=0.02), DetectionVectorEnv(problem, num_envs=20_000, reward="realized")
    regions = solution.policy.regions
    assert any(action > 1 for in_bin in regions for *_, action in in_bin)

    def decide(belief, bin):
        return next(action for _, high, action in regions[bin] if belief <= high)

    world, draw = NudgedWorld(problem), random.Random(0)
    plain = np.array([world.episode(decide, draw, by_bin=True)[0] for _ in range(300)])
    (observations, _), running, costs = env.reset(seed=0), np.ones(20_000, bool), np.zeros(20_000)
    while running.any():
        observations, rewards, terminated, _, _ = env.step(solution.policy(observations))
        costs -= rewards * running
        running &= ~terminated
    for sample in (plain, costs):
        assert sample.mean() == pytest.approx(solution.cost, abs=0.01 + 3.5 * sample.std() / len(sample) ** 0.5)


def test_a_nudge_that_takes_away_the_anticipation_has_the_reference_cost():
    problem = problem_of("Accommodation", nudges=[Nudge(DepositAgent(1e-9), 0.1)])
    assert solve(problem).cost == pytest.approx(2.5308, abs=1e-4)


def test_a_way_with_fewer_second_actions_never_takes_those_that_it_lacks():
    """All rewards are losses here, so a padding of zeros would win."""

    def guesser(count):
        def reward(first, second, physical, changed):
            return -1 - abs(physical + changed - second)

        return TwoStageAgent(reward, first_actions=[0], second_actions=count)

    narrow = problem_of("Accommodation", agent=guesser(2))
    envs = [
        DetectionEnv(narrow, observation="memory", info="full", nudges=each) for each in ([], [Nudge(guesser(3), 0)])
    ]
    plain, nudged = ([env.reset(seed=0), *(env.step(0) for _ in range(60))][1:] for env in envs)
    assert [step[-1]["belief"] for step in plain] == [step[-1]["belief"] for step in nudged]
    assert not any(step[0][3] for step in nudged) and any(envs[1].step(2)[0][3] for _ in range(60))


def test_with_a_second_stage_a_poll_shows_the_level_of_a_gaussian_signal():
    problem = problem_of("Accommodation", signal_shift=1, signal_levels=4, nudges=[POLL])
    assert problem._ways[1]._finite_signals.tolist() == problem._finite_signals.tolist()
    assert DetectionEnv(problem, observation="memory").observation_space.shape == (4 + 2 + 1 + 2,)
