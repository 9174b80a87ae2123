"""Planners, against O'Donoghue and Rabin, and against brute force in exact arithmetic."""

import bisect
import collections
import itertools
import pickle
import random
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of
from support.protocol import day_of_the_chore

from anticq_gym import DeadlineAgent, Nudge, PlanningAgent, Population, Problem, ThresholdAgent, load_problem
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.solvers import solve, subgame_equilibrium

CHORE = [[[0, 1], [0, 1]], [[1, 0], [0, 1]]]
"""In state 0 a chore is still to do. Action 0 does it, and action 1 waits."""
STILL = [[[1]], [[1]]]


def on_deadline_task(agent, **changes):
    numbers = {"signal_matrix": [[0.85, 0.15], [0.15, 0.85]], "change_rate": 0.02, "false_alarm_cost": 50}
    return Problem(agent=agent, delay_cost=1, **numbers).replace(**changes)


def chances_at(agent, belief):
    return agent.chances[bisect.bisect_right(agent.switch_points, belief)]


def day_of(actions):
    return actions.index(0)  # This fails on a sequence that the agent never takes.


@pytest.mark.parametrize(
    ("sign", "bias", "naive", "day"),
    [
        (-1, 1, False, 0),
        (-1, 0.5, True, 3),
        (-1, 0.5, False, 1),
        (1, 1, False, 3),
        (1, 0.5, True, 2),
        (1, 0.5, False, 0),
    ],
)
def test_odonoghue_and_rabins_example(sign, bias, naive, day):
    def reward(now, here, later, done, waits, changed):
        if done or waits:
            return -1e9 * (not done and later == 3)
        return sign * [3, 5, 8, 13][later] * (1 if later == now else bias)

    agent = PlanningAgent(CHORE, reward, 4, naive=naive, public=day_of)
    assert agent.switch_points == () and agent.chances == ((0,) * day + (1,),)


def as_planner(agent):
    def reward(now, here, later, done, waits, changed):
        weight = 1 if later == now else agent.present_bias
        if done or not waits:
            return 0 if done else -weight * agent.effort
        dread = (later - now + 1) ** agent.dread_power - (later - now) ** agent.dread_power * (later > now)
        return -1e9 if later == agent.days - 1 else -changed * agent.loss * (weight + agent.beta * dread)

    return PlanningAgent(CHORE, reward, agent.days, naive=agent.naive, public=day_of)


def deadline_agents():
    draw = random.Random(0)
    edges = [{"present_bias": 1}, {"present_bias": 0, "beta": 0}, {"days": 1}, {"days": 30}, {"loss": 0}, {"effort": 0}]
    edges += [{}, {"effort": 3}, {"effort": 5}, {"effort": 50}]  # With an effort of 3 or 5, a belief of 1 is a tie.
    for _ in range(10):
        numbers = {"effort": 3 * draw.random(), "loss": 2 * draw.random(), "present_bias": draw.random()}
        edges.append({"days": draw.randint(2, 12), "beta": draw.random(), **numbers})
    edges += [{**edges[-1 - index], "dread_power": power} for index, power in enumerate([0, 0.5, 2, 2, 3, 6])]
    return [DeadlineAgent(**parameters, naive=naive) for parameters in edges for naive in (False, True)]


@pytest.mark.parametrize("agent", deadline_agents())
def test_the_deadline_agent_is_a_planning_agent(agent):
    planner, table = as_planner(agent), on_deadline_task(agent)._members[0].table
    (points,), (days,) = table.switch_points, table.plans
    assert planner.switch_points == pytest.approx(points, rel=1e-12)
    assert np.argmax(planner.chances, axis=1).tolist() == list(days) and len(table.actions) == agent.days
    for belief in (0, 1, *np.random.default_rng(0).random(20)):
        assert days[bisect.bisect_right(points, belief)] == day_of_the_chore(agent, belief)


@pytest.mark.parametrize(
    ("parameters", "points", "days", "cost", "stop"),
    [
        ({}, [1.2 / n for n in (11, 9, 7, 5, 3)], (5, 0, 1, 2, 1, 0), 8.9262, 0.7864),
        ({"naive": True}, [0.4], (5, 0), 12.5131, 0.7864),
        ({"beta": 0}, [1.2 / n for n in (6, 5, 4, 3, 2)], (5, 0, 1, 2, 1, 0), 7.1828, 0.8926),
        ({"present_bias": 1}, [], (0,), 34.3075, 0.5),
    ],
)
def test_the_reference_values(parameters, points, days, cost, stop):
    problem = gym.make("anticq/Betting-v0", problem=on_deadline_task(DeadlineAgent()), **parameters).unwrapped.problem
    table, solution = problem._members[0].table, solve(problem)
    assert table.switch_points[0] == pytest.approx(points) and table.plans == (days,)
    assert [table.plans[0][bisect.bisect_right(table.switch_points[0], tie)] for tie in points] == list(days[1:])
    assert solution.certified and solution.cost == pytest.approx(cost, abs=1e-4)
    assert solution.stopping_set()[0][0] == pytest.approx(stop, abs=1e-4)


def test_the_reference_values_of_dread():
    problem = problem_of("Dread")
    table, solution = problem._members[0].table, solve(problem)
    assert table.switch_points[0] == pytest.approx([1.2 / each for each in (9.25, 6.5, 4.25, 2.5, 1.25)])
    assert table.plans == ((5, 0, 1, 2, 1, 0),) and solution.certified
    assert solution.cost == pytest.approx(7.42678, abs=1e-5)
    assert np.ravel(solution.stopping_set()) == pytest.approx([0.553, 0.657, 0.873, 1], abs=1e-3)
    assert problem.to_toml().startswith("format = 4\n") and Problem.from_toml(problem.to_toml()) == problem
    assert "dread_power" not in problem_of("Deadline").to_toml()


def brute_force(moves, table, naive, belief):
    """The chance of each sequence of actions, from the definitions, by trying every plan and every path."""
    horizon, states, actions = len(table), range(len(moves[0])), range(len(moves))

    def paths(plan, now, state):
        if now == horizon:
            yield 1, ()
            return
        action = plan[now, state]
        for following in states:
            for chance, rest in paths(plan, now + 1, following) if moves[action][state][following] else ():
                yield chance * moves[action][state][following], ((now, state, action), *rest)

    def utility(plan, now, here):
        rewards = table[now, here] @ np.array([1 - belief, belief])
        return sum(chance * sum(rewards[step] for step in path) for chance, path in paths(plan, now, here))

    policy = {}
    for now, here in itertools.product(reversed(range(horizon)), states):
        later = [place for place in policy if place[0] > now]
        wishes = [dict(zip(later, each, strict=True)) for each in itertools.product(actions, repeat=len(later))]
        best = [
            max(utility({**plan, (now, here): action}, now, here) for plan in (wishes if naive else [policy]))
            for action in actions
        ]
        policy[now, here] = best.index(max(best))
    chances = collections.Counter()
    for chance, path in paths(policy, 0, 0):
        chances[tuple(action for *_, action in path)] += float(chance)
    return chances


@pytest.mark.filterwarnings("ignore:.*Both are equilibria")
@pytest.mark.parametrize("naive", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_random_planners_match_brute_force_at_ties_and_between_them(seed, naive):
    """Small whole rewards make many ties, and tenths keep floats from holding them exactly."""
    draw, actions = np.random.default_rng(seed), 2 if naive else 3
    tenths = draw.choice([0, 3, 5, 10], (actions, 2))
    moves = [[[Fraction(int(each), 10), 1 - Fraction(int(each), 10)] for each in row] for row in tenths]
    table = draw.integers(-2, 3, (3, 2, 3, 2, actions, 2))
    agent = PlanningAgent(np.array(moves, float), (table / 10).item, 3, naive=naive)
    edges = sorted({0, 1, *(Fraction(point).limit_denominator(10**5) for point in agent.switch_points)})
    others = [Fraction(int(each), 97) for each in draw.integers(97, size=3)]
    for belief in [*edges, *(sum(pair) / Fraction(2) for pair in itertools.pairwise(edges)), *others]:
        ours = dict(zip(agent.sequences, chances_at(agent, float(belief)), strict=True))
        assert {key: each for key, each in ours.items() if each} == pytest.approx(
            brute_force(moves, table, naive, belief)
        )


@pytest.mark.filterwarnings("ignore:.*Both are equilibria")
@pytest.mark.parametrize("naive", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_adding_a_constant_to_all_rewards_changes_nothing(seed, naive):
    draw = np.random.default_rng(seed)
    stay, table = draw.choice([0, 0.3, 0.5, 0.9], (2, 2)), draw.integers(-2, 3, (3, 2, 3, 2, 2, 2))
    moves = np.stack([stay, 1 - stay], axis=-1)
    plain = PlanningAgent(moves, table.item, 3, naive=naive)
    for rewards in (table + 1000, table - 10**6, table / 10 + 1000):
        shifted = PlanningAgent(moves, rewards.item, 3, naive=naive)
        assert (shifted.switch_points, shifted.chances) == (plain.switch_points, plain.chances)


def test_a_lasting_tie_is_named():
    def reward(now, here, later, state, action, changed):
        """The first self minds which action it takes only if the second will take action 1."""
        return later * action * (changed - 0.25 if now else state)

    remembers, lines = [[[1, 0], [1, 0]], [[0, 1], [0, 1]]], [(0, 0), (0, 0), (-1, 3)]
    message = "stage 0 in state 0, the actions 0 and 1 tie at private beliefs from 0 to 0.25. Both"
    with pytest.warns(UserWarning, match=message):
        PlanningAgent(remembers, reward, 2)
    with pytest.warns(UserWarning, match=message):
        PlanningAgent([[[1]]] * 3, lambda *given: lines[given[4]][given[5]], 1, naive=True)


@pytest.mark.parametrize("naive", [False, True])
def test_a_narrow_interval_and_a_single_tie_are_found(naive):
    lines = [(1e-10, 1e-10), (0.3, -0.7), (-0.3, 0.7)]
    narrow = PlanningAgent([[[1]]] * 3, lambda *given: lines[given[4]][given[5]], 1, naive=naive)
    assert np.subtract(narrow.switch_points, 0.3) == pytest.approx([-1e-10, 1e-10], rel=1e-3)

    def opposed(now, here, later, state, action, changed):
        return action * (changed - 0.3) * (1 if later else -1)

    tied = PlanningAgent(STILL, opposed, 2, naive=naive)
    assert [tied.sequences[chances_at(tied, belief).index(1)] for belief in (0.3 - 1e-12, 0.1 + 0.2, 0.3 + 1e-12)] == [
        (1, 0),
        (0, 0),
        (0, 1),
    ]


def random_planner(horizon, states, actions, **options):
    draw = np.random.default_rng(0)
    moves = draw.dirichlet(np.ones(states), (actions, states))
    table = draw.normal(size=(horizon, states, horizon, states, actions, 2))
    return PlanningAgent(moves, table.item, horizon, **options), moves, table


def test_ten_stages_and_twenty_states_play_the_subgame_equilibrium():
    agent, moves, table = random_planner(10, 20, 3, public=sum)
    for belief in (0.13, 0.77):
        policy, _ = subgame_equilibrium(moves, (table @ [1 - belief, belief]).item, 10)
        chances = np.zeros((21, 20))  # By the sum of the actions so far, and the state.
        chances[0, 0] = 1
        for actions in policy:
            shifted = [np.roll(chances[:, state], action) for state, action in enumerate(actions)]
            chances = np.transpose(shifted) @ moves[actions, range(20)]
        assert chances_at(agent, belief) == pytest.approx(chances.sum(axis=1))


def test_a_long_plan_is_not_refused_for_sequences_that_it_never_takes():
    agent = PlanningAgent(STILL, lambda now, here, later, state, action, changed: action * (changed - later / 40), 40)
    assert len(agent.sequences) == 41 and agent.switch_points == pytest.approx(np.arange(40) / 40)


def coin_tosser():
    """Its first move is a toss. It then follows one threshold with chance .3, and otherwise another."""

    def reward(now, here, later, state, action, changed):
        return later * action * (changed - [0.21, 0.63][state])

    return PlanningAgent([[[0.3, 0.7]] * 2] * 2, reward, 2, public=lambda actions: actions[1])


TWO_THRESHOLDS = [ThresholdAgent([0.21], [0, 1]), ThresholdAgent([0.63], [0, 1])]


@pytest.mark.parametrize("signals", [{}, {"signal_shift": 1.5}])
def test_a_lottery_is_solved_and_played_as_the_population_that_it_equals(signals):
    planned = on_deadline_task(coin_tosser(), lapse=0.1, **signals)
    mixed = planned.replace(agent=Population(TWO_THRESHOLDS, [0.3, 0.7], lapse=0.1))
    solution = solve(planned, tolerance=1e-3)
    assert solution.certified and solution.cost == pytest.approx(solve(mixed, tolerance=1e-3).cost, abs=1e-3)
    beliefs = []
    for problem in (planned, mixed):
        env = DetectionVectorEnv(problem, num_envs=20_000, initial_belief=0.4, info="full")
        env.reset(seed=0)
        beliefs.append(
            np.unique([env.step(np.zeros(20_000, int))[-1]["belief"] for _ in range(2)][1], return_counts=True)
        )
    assert beliefs[0][0] == pytest.approx(beliefs[1][0]) and beliefs[0][1] == pytest.approx(beliefs[1][1], abs=300)


@pytest.mark.parametrize("make", [coin_tosser, DeadlineAgent, lambda: as_planner(DeadlineAgent())])
def test_planners_are_stored_whole_in_format_3(make):
    alone = on_deadline_task(make())
    for problem in (alone, alone.replace(lapse=0.1), problem_of("Betting", nudges=[Nudge(make(), 1)])):
        assert problem.to_toml().startswith("format = 3\n")
        for copy in (Problem.from_toml(problem.to_toml()), pickle.loads(pickle.dumps(problem))):
            assert copy == problem and copy._ways[-1]._members == problem._ways[-1]._members


def test_a_typed_file_gives_a_deadline_agent_its_parameters(tmp_path):
    (path := tmp_path / "p.toml").write_text('task = "Betting"\n[agent]\nkind = "deadline"\ndays = 4\nnaive = true')
    assert load_problem(path).agent == DeadlineAgent(days=4, naive=True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: random_planner(10, 20, 2), "more than 64 sequences of actions.*Give `public`"),
        (lambda: random_planner(3, 2, 2, public=lambda actions: 64), r"public\(\(.*from 0 to 63, got 64"),
        (lambda: random_planner(3, 2, 2, public=lambda actions: "a"), "from 0 to 63, got 'a'"),
        (lambda: random_planner(3, 2, 2, public=lambda actions: actions[3]), r"public\(\(.*raised IndexError"),
        (lambda: PlanningAgent(CHORE, lambda *given: 1 / given[5], 2), r"reward\(1, .*, 0\) raised ZeroDivisionError"),
        (lambda: PlanningAgent(CHORE, lambda *given: float("nan"), 2), "must return a finite number"),
        (lambda: PlanningAgent(np.full((2, 20, 20), 0.05), max, 100), "1,981 pairs .* the limit is 707"),
        (lambda: PlanningAgent(CHORE, 3, 2), "reward must be a function"),
        (lambda: PlanningAgent(CHORE, max, 2, start=2), "start must be an integer from 0 to 1"),
        (lambda: PlanningAgent(CHORE, max, 0), "horizon must be"),
        (lambda: PlanningAgent([[[0.5, 0.4], [0, 1]]], max, 2), "must sum to 1"),
        (lambda: on_deadline_task(random_planner(10, 20, 3, public=sum)[0], signal_shift=1), "too large for Gaussian"),
        (lambda: on_deadline_task({"kind": "lottery", "switch_points": [0.5], "chances": [[1]]}), "one row more"),
        (lambda: DeadlineAgent(days=65), "days must be an integer from 1 to 64"),
        (lambda: DeadlineAgent(present_bias=1.5), r"present_bias must be a number in \[0, 1\]"),
        (lambda: DeadlineAgent(naive="no"), "naive must be True or False"),
    ],
)
def test_what_cannot_be_compiled_is_refused_with_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
