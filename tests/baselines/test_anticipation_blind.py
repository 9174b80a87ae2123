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
from anticq_gym.solvers import evaluate, solve


@pytest.mark.parametrize(
    ("task", "cost"),
    [
        ("Betting", 7.9026),
        ("Accommodation", 3.564),
        pytest.param("TeamAwareness", 5.79, marks=pytest.mark.slow),
        pytest.param("MarketShock", 23.2624, marks=pytest.mark.slow),
        ("Deadline", 12.06),
    ],
)
def test_a_belief_task_is_scored_at_the_reference_cost(task, cost):
    result = evaluate_blind(Setup(problem_of(task)), episodes=5000)
    assert result.cost == pytest.approx(cost, abs=0.005 * cost + 2 * result.error) and result.error < 0.05 * cost


@pytest.mark.slow
def test_it_pays_the_same_in_the_plain_simulator():
    problem = problem_of("Deadline")
    world, model, draw = World(problem), World(problem.replace(beta=0)), random.Random(0)
    threshold, costs = solve(model.problem).stopping_set()[0][0], []
    for _ in range(1000):
        public, own, state, cost = 0.0, 0.0, 0, 0.0
        while own < threshold:
            cost, state = cost + state, int(state or draw.random() < 0.02)
            shown = world.act(world.predict(public), 0, 0, state, draw)
            public = world.update(public, 0, 0, 0, shown)
            possible = any(model.likelihoods(model.predict(own), 0, 0, 0, shown))
            own = model.update(own, 0, 0, 0, shown) if possible else model.predict(own)
        costs.append(cost + 50 * (1 - state))
    result = evaluate(anticipation_blind("Deadline"), "anticq/DeadlineMemory-v1", episodes=5000)
    assert result.cost == pytest.approx(np.mean(costs), abs=3 * np.std(costs) / 1000**0.5)


@pytest.mark.filterwarnings("ignore:.*(truncat|step limit)")
@pytest.mark.slow
def test_it_can_be_trapped_for_good():
    result = evaluate_blind(Setup(problem_of("Deadline", effort=2)), episodes=500)
    assert result.cost == pytest.approx(800, rel=0.1) and result.cost - result.regret == pytest.approx(
        6.15005, abs=1e-5
    )


def test_the_agents_of_populations_and_nudges_lose_their_anticipation_too():
    hedger = FunctionAgent(lambda belief: belief > 0.5)

    def problem(alpha, beta):
        mixed = Population([InvestorAgent(alpha), DeadlineAgent(beta=beta), hedger], [0.5, 0.3, 0.2], lapse=0.1)
        return problem_of("Betting", agent=hedger, nudges=[Nudge(mixed, 0.01)])

    assert problem(1.3, 0)._anticipates and problem(0, 0.5)._anticipates and not problem(0, 0)._anticipates
    assert pickle.loads(pickle.dumps(anticipation_blind(problem(1.3, 0.5))))._model == problem(0, 0)


def test_a_users_two_stage_agent_is_blinded_as_the_built_in_one_is():
    written = problem_of("Accommodation", agent=paper_agents.deposit(0.2, first_actions=[0, 1]))
    costs = [evaluate_blind(Setup(each), episodes=500).cost for each in (written, problem_of("Accommodation"))]
    assert costs[0] == pytest.approx(costs[1], abs=1e-3)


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
    assert result.cost == pytest.approx(np.mean(timers), abs=3 * result.error)


def test_where_the_weight_is_zero_it_is_the_optimum():
    env = gym.make("anticq/DeadlineMemory-v1", beta=0)
    assert evaluate(anticipation_blind(env.unwrapped.problem), env, episodes=200).regret == pytest.approx(0, abs=1e-6)
    assert evaluate_blind(Setup(env.unwrapped.problem), episodes=200).regret == pytest.approx(0, abs=1e-6)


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
