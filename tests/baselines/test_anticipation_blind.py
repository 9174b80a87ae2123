import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from support import paper_agents, problem_of
from support.protocol import World

from anticq_gym import (
    DeadlineAgent,
    DepositAgent,
    Family,
    FunctionAgent,
    InvestorAgent,
    Nudge,
    PlanningAgent,
    Population,
    Problem,
    TwoStageAgent,
)
from anticq_gym.baselines._anticipation_blind import anticipation_blind, evaluate_blind
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import evaluate, optimal_policy, solve

ties = pytest.mark.filterwarnings("ignore:.*Both are equilibria")


@pytest.mark.parametrize(
    ("task", "cost"),
    [
        ("Betting", 7.9026),
        pytest.param("MarketShock", 23.2624, marks=pytest.mark.slow),
        ("Deadline", 12.06),
    ],
)
def test_a_belief_task_is_scored_at_the_reference_cost(task, cost):
    result = evaluate_blind(Setup(problem_of(task)), episodes=5000)
    assert result.cost == pytest.approx(cost, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["Deadline", "Accommodation", "TeamAwareness"])
def test_it_pays_the_same_in_the_plain_simulator(task):
    problem = problem_of(task)
    world, model, draw = World(problem), World(problem.replace(beta=0)), random.Random(0)
    solution, costs, bins = solve(model.problem, tolerance=1e-3), [], range(problem.bins)
    stopping_sets = [solution.stopping_set(bin) for bin in bins]
    for _ in range(1000):
        public, own, bin, state, cost = 0.0, 0.0, problem.initial_bin, 0, 0.0
        while not any(low <= own <= high for low, high in stopping_sets[bin]):
            cost, state = cost + state, int(state or draw.random() < problem.change_rate)
            new_bin = draw.choices(bins, world.moves[state][bin])[0]
            physical = (new_bin + draw.random()) / len(bins)
            event = bin, new_bin, physical, world.act(world.predict(public), bin, physical, state, draw)
            public, predicted = world.update(public, *event), model.predict(own)
            if any(model.likelihoods(predicted, *event)):
                own = model.update(own, *event)
            else:  # It takes the actions as unseen, and learns from the bin's move alone.
                before, after = (moves[bin][new_bin] for moves in world.moves)
                own = predicted * after / (predicted * after + (1 - predicted) * before)
            bin = new_bin
        costs.append(cost + problem.false_alarm_cost * (1 - state))
    result = evaluate(anticipation_blind(task), f"{task}Memory", episodes=2000)
    assert result.cost == pytest.approx(np.mean(costs), abs=3 * np.std(costs) / 1000**0.5)


@pytest.mark.filterwarnings("ignore:.*(truncat|step limit)")
@pytest.mark.slow
def test_it_can_be_trapped_for_good():
    result = evaluate_blind(Setup(problem_of("Deadline", effort=2)), episodes=300)
    assert result.cost == pytest.approx(800, rel=0.1) and result.truncation_rate == pytest.approx(0.88, abs=0.04)
    assert result.cost - result.regret == pytest.approx(6.15005, abs=1e-5)


def test_the_agents_of_populations_and_nudges_lose_their_anticipation_too():
    hedger = FunctionAgent(lambda belief: belief > 0.5)

    def problem(alpha, beta):
        mixed = Population([InvestorAgent(alpha), DeadlineAgent(beta=beta), hedger], [0.5, 0.3, 0.2], lapse=0.1)
        return problem_of("Betting", agent=hedger, nudges=[Nudge(mixed, 0.01)])

    assert problem(1.3, 0)._anticipates and problem(0, 0.5)._anticipates and not problem(0, 0)._anticipates
    assert pickle.loads(pickle.dumps(anticipation_blind(problem(1.3, 0.5))))._model == problem(0, 0)


@ties
@pytest.mark.filterwarnings("ignore:the policy's model rules out")
def test_a_users_two_stage_agent_is_blinded_as_the_built_in_one_is():
    """This one deposits on a tie, which the built-in one does at any weight above 0."""
    written = problem_of("Accommodation", agent=paper_agents.deposit(0.2, first_actions=[0, 1]))
    barely = optimal_policy(gym.make("anticq/AccommodationMemory-v1", beta=1e-9))
    cost = evaluate(barely, "AccommodationMemory", episodes=500).cost
    assert evaluate_blind(Setup(written), episodes=500).cost == pytest.approx(cost, abs=1e-3)
    assert cost == pytest.approx(3.564, rel=0.02)


def test_a_two_stage_agents_public_actions_keep_their_numbers():
    """With its dread it never guesses 0, so its public actions 0 and 1 are the guesses 1/2 and 1."""
    agent = TwoStageAgent(
        lambda guess, second, physical, changed: -((guess - changed) ** 2),
        lambda guess, outlook: -1 * (guess == 0),
        first_actions=[0, 0.5, 1],
        second_actions=1,
    )
    problem = problem_of("Betting", agent=agent)
    table = anticipation_blind(problem)._model.agent
    assert [table.actions[plan] for plan in table.plans[0]] == [2, 0, 1]
    assert table.switch_points[0] == pytest.approx([0.25, 0.75])
    assert evaluate_blind(Setup(problem), episodes=200).regret >= 0


def test_a_family_is_blinded_problem_by_problem():
    pairs = [(problem_of("Betting", false_alarm_cost=cost), [cost]) for cost in (5, 10)]
    result = evaluate_blind(Setup(Family(pairs, pairs), split="train"), episodes=2000)
    timers = [solve(problem.replace(alpha=0)).cost for problem, _ in pairs]  # Its agents would never bet.
    assert result.cost == pytest.approx(np.mean(timers), rel=0.05)


def test_where_the_weight_is_zero_it_is_the_optimum():
    env = gym.make("anticq/DeadlineMemory-v1", beta=0)
    assert evaluate(anticipation_blind(env.unwrapped.problem), env, episodes=200).regret == pytest.approx(0, abs=1e-6)
    assert evaluate_blind(Setup(env.unwrapped.problem), episodes=200).regret == pytest.approx(0, abs=1e-6)


@ties
def test_what_has_no_blind_policy_is_refused_with_the_cause_and_gets_no_row():
    written = problem_of("Accommodation", agent=paper_agents.deposit(0.2, first_actions=[0, 1]))
    stored = Problem.from_toml(written.replace(nudges=[Nudge(DepositAgent(), 1)]).to_toml())
    for problem, cause in [
        (problem_of("Ratings"), "for agents who anticipate"),
        (stored, "read from a file as a table"),
        (problem_of("Betting", agent=PlanningAgent([[[1]]], max, 1)), "is a PlanningAgent"),
        (problem_of("Betting", initial_belief="uniform"), "give initial_belief a number"),
    ]:
        with pytest.raises(ValueError, match=cause):
            anticipation_blind(problem)
        assert evaluate_blind(Setup(problem)) is None
    with pytest.raises(ValueError, match="Memory"):
        evaluate(anticipation_blind("Betting"), "anticq/Betting-v0")
