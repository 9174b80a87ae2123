"""Honest policies are scored whatever they hold, and those whose episodes are tangled are refused or played apart."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of

from anticq_gym.solvers import AccuracyWarning, evaluate, run_lengths
from anticq_gym.solvers._scoring._actor import Actor
from anticq_gym.solvers._scoring._evaluate import rough_cost

pytestmark = pytest.mark.usefixtures("narrow_intervals")
BETTING, CLASSICAL_MEMORY = "anticq/Betting-v0", "anticq/ClassicalMemory-v1"
CLASSICAL_OPTIMUM = 1.5415307
WITH_SLIPS = 6.15  # The optimal rule on Betting if it also stops with a chance of 5%, as test_sampling.py computes.


def best(seen):
    return seen[:, 0] > 0.449


def holds(result, truth):
    return not result.exact and abs(result.cost - truth) < 1.6 * result.error < 0.3 * truth


def shiryaev(belief, seen):
    """The next belief on Classical. It does not look out for the blank observation of a reset."""
    predicted = belief + 0.05 * (1 - belief)
    after = predicted * np.where(seen[:, 0], 9, 1 / 9)
    return np.where(seen.any(axis=1), after / (after + (1 - predicted)), belief)


class NeverTold:
    def predict(self, observation, state=None):
        belief = shiryaev(0.0 if state is None else state, observation)
        return belief > 0.5297, belief


class DeafToTheStart(NeverTold):
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return super().predict(observation, state)


class TakesAnyKeyword(NeverTold):
    def predict(self, observation, state=None, **ignored):
        return super().predict(observation, state)


def new_generators(seed=0):
    """Coins that the audit cannot rewind, as it cannot the operating system's. But they fall alike in every run."""
    calls = itertools.count()
    return lambda: np.random.default_rng([seed, next(calls)])


class Tossing:
    """Waits another step now and then, so it acts by chance."""

    def __init__(self, policy, coins):
        self.policy, self.coins = policy, coins

    def predict(self, observation, state=None, episode_start=None):
        stops, state = self.policy.predict(observation, state)
        return stops & (self.coins().random(len(stops)) < 0.999), state


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TransformObservation(env, np.copy, None)])
def test_a_state_without_episode_start_does_not_run_on(wrap):
    result = evaluate(NeverTold(), wrap(gym.make(CLASSICAL_MEMORY)), episodes=300)
    assert result.cost == pytest.approx(CLASSICAL_OPTIMUM, abs=1e-6) and result.error < 0.05


def test_run_lengths_do_not_run_on_either():
    result = run_lengths(NeverTold(), problem_of("Classical"), episodes=300)
    told = run_lengths(Hidden(clears=True), problem_of("Classical"), episodes=300, seed=1)
    assert result.no_change == pytest.approx(told.no_change, abs=result.no_change_error + told.no_change_error)
    assert result.delay == pytest.approx(told.delay, abs=result.delay_error + told.delay_error)


@pytest.mark.parametrize("policy", [DeafToTheStart(), TakesAnyKeyword(), Tossing(NeverTold(), new_generators())])
def test_a_state_that_is_not_cleared_is_dropped_with_a_warning(policy):
    with pytest.warns(UserWarning, match="does not clear its state") as caught:
        result = evaluate(policy, CLASSICAL_MEMORY, episodes=200)
    assert result.cost == pytest.approx(CLASSICAL_OPTIMUM, abs=0.02) and caught[0].filename == __file__


class Hidden:
    """Keeps its belief to itself."""

    def __init__(self, clears=False):
        self.belief, self.clears = 0.0, clears

    def predict(self, observation, state=None, episode_start=None):
        self.belief = shiryaev(self.belief * ~episode_start if self.clears else self.belief, observation)
        return self.belief > 0.5297, None


@pytest.mark.parametrize("coins", [None, lambda: np.random, new_generators()])
def test_a_hidden_memory_that_is_never_cleared_is_refused(coins):
    policy = Tossing(Hidden(), coins) if coins else Hidden()
    with pytest.raises(ValueError, match="keeps a memory"):
        evaluate(policy, CLASSICAL_MEMORY, episodes=200)


def test_a_hidden_memory_that_the_replays_jam_is_refused():
    """With these coins, the replays drive every belief to exactly 1. From then on, all of them look alike."""
    policy = Tossing(Hidden(), new_generators(seed=1))
    with pytest.raises(ValueError, match="keeps a memory"):
        evaluate(policy, CLASSICAL_MEMORY, episodes=200)
    assert (policy.policy.belief == 1).all()


def test_a_hidden_memory_that_is_cleared_is_scored():
    assert evaluate(Hidden(clears=True), CLASSICAL_MEMORY, episodes=200).regret == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("steps", [8, 700])
def test_a_policy_that_acts_on_a_count_of_its_calls_is_refused(steps):
    calls = itertools.count()
    with pytest.raises(ValueError, match="cannot be played apart"):
        evaluate(lambda seen: np.full(len(seen), next(calls) >= steps), BETTING)


def test_a_brief_audit_does_not_watch_for_long(monkeypatch):
    """Early in training a policy seldom stops, and a learning curve scores many such policies."""
    calls, call = itertools.count(), Actor.__call__
    monkeypatch.setattr(Actor, "__call__", lambda *arguments: (next(calls), call(*arguments))[1])
    cost = rough_cost(lambda seen: np.zeros(len(seen), int), BETTING)
    assert cost == pytest.approx(980, rel=0.01) and next(calls) < 600 + 2 * 1000  # Two episodes in turn, at most.


def test_a_count_that_tells_only_after_the_audit_is_refused():
    calls = itertools.count()
    with pytest.raises(ValueError, match="a count of its own"):
        evaluate(lambda seen: best(seen) | (next(calls) > 300), BETTING, simulate=True, episodes=5000)


def test_chances_that_drift_with_the_calls_draw_a_warning():
    calls, coins = itertools.count(), np.random.default_rng(0)

    def decaying(seen):
        return best(seen) | (coins.random(len(seen)) < (0.3 if next(calls) < 1000 else 0.1))

    with pytest.warns(AccuracyWarning, match="changed while it was scored") as caught:
        evaluate(decaying, BETTING, episodes=10_000)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind_of_coins", ["none", "global", "new"])
@pytest.mark.parametrize(
    "chance",
    [
        lambda seen: 1.0 * (seen[:, 0] > 2 * seen[:, 0].mean() + 0.05),
        lambda seen: seen[:, 0] / (seen[:, 0].sum() + 1e-9) * len(seen) / 20,  # A softmax over the wrong axis.
        lambda seen: np.roll(seen[:, 0], 1),
    ],
)
def test_a_policy_that_looks_at_its_neighbours_is_refused(chance, kind_of_coins):
    coins = {"none": None, "global": lambda: np.random, "new": new_generators()}[kind_of_coins]
    with pytest.raises(ValueError, match="other episodes in its batch"):
        evaluate(lambda seen: chance(seen) > (coins().random(len(seen)) if coins else 0.1), BETTING, episodes=200)


def test_the_same_seed_in_every_call_is_refused():
    with pytest.raises(ValueError, match="same random key or seed"):
        evaluate(lambda seen: best(seen) | (np.random.default_rng(0).random(len(seen)) < 0.05), BETTING)


class Counting:
    def __init__(self, toss):
        self.calls, self.toss = 0, toss

    def __call__(self, seen):
        self.calls, self.last = self.calls + 1, seen.copy()
        return best(seen) | (self.toss(self.calls, len(seen)) < 0.05)


@pytest.mark.parametrize(
    "toss",
    [
        lambda calls, size: np.random.default_rng(calls).random(size),
        lambda calls, size: np.random.default_rng(calls).random(),
    ],
)
def test_a_counter_that_only_seeds_the_coins_is_honest(toss):
    assert holds(evaluate(Counting(toss), BETTING, episodes=500), WITH_SLIPS)


def test_coins_from_the_operating_system_are_honest():
    result = evaluate(Counting(lambda calls, size: np.random.default_rng().random(size)), BETTING, episodes=500)
    assert result.cost == pytest.approx(WITH_SLIPS, abs=3 * result.error)


def test_a_counter_that_changes_nothing_leaves_the_score_exact():
    assert evaluate(Counting(lambda calls, size: 1.0), BETTING).exact


def test_a_threshold_that_is_drawn_for_each_episode_is_honest():
    coins = np.random.default_rng(0)

    class Drawing:
        def predict(self, observation, state, episode_start):
            thresholds = np.zeros(len(observation)) if state is None else state.copy()
            thresholds[episode_start] = coins.choice([0.1, 0.9], episode_start.sum())
            return observation[:, 0] > thresholds, thresholds

    truth = np.mean([evaluate(lambda seen, at=at: seen[:, 0] > at, BETTING).cost for at in (0.1, 0.9)])
    result = evaluate(Drawing(), BETTING, episodes=1000)
    assert result.cost == pytest.approx(truth, abs=0.3) and not result.exact


@pytest.mark.parametrize("shared", [False, True])
def test_a_generator_in_the_state_is_honest(shared):
    class Carrying:
        def predict(self, observation, state, episode_start):
            coins = state or np.random.default_rng(0)
            return best(observation) | (coins.random(1 if shared else len(observation)) < 0.05), coins

    result = evaluate(Carrying(), BETTING, episodes=500)
    assert result.cost == pytest.approx(WITH_SLIPS, abs=0.7) and not result.exact


@pytest.mark.parametrize("chance", [0, 0.05])
def test_a_policy_may_take_only_the_batch_size_of_its_first_call(chance):
    coins, buffers = np.random.default_rng(0), {}

    def buffered(seen):
        last = buffers.setdefault("last", seen.copy())
        last[:] = seen
        return best(last) | (chance > 0 and coins.random(len(seen)) < chance)

    result = evaluate(buffered, BETTING, episodes=100)
    assert holds(result, WITH_SLIPS if chance else 3.0518354)


def test_the_observations_may_be_called_state():
    class Renamed:
        def predict(self, state):
            return best(state)

    assert evaluate(Renamed(), BETTING).exact


@pytest.mark.slow
def test_jax_keys_wherever_they_are_kept():
    jax = pytest.importorskip("jax")
    uniform = jax.jit(lambda key, calls: jax.random.uniform(jax.random.fold_in(key, calls), (64,)))
    key = jax.random.key(0)
    folding = Counting(lambda calls, size: np.asarray(uniform(key, calls))[:size])

    class Splitting:
        def predict(self, observation, state, episode_start):
            own, calls = state or (key, 0)
            return best(observation) | (np.asarray(uniform(own, calls))[0] < 0.05), (own, calls + 1)

    for policy in (folding, Splitting()):
        result = evaluate(policy, BETTING, episodes=250, deterministic=False)
        assert result.cost == pytest.approx(WITH_SLIPS, abs=1) and not result.exact


@pytest.mark.parametrize("samples", [False, True])
def test_batch_normalisation_in_training_mode_is_refused(samples):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    norm = torch.nn.BatchNorm1d(2)

    def policy(seen):
        chances = torch.sigmoid(2 * norm(torch.as_tensor(seen))[:, 0] - 1)
        return torch.bernoulli(chances) if samples else chances > 0.5

    with pytest.raises(ValueError, match=r"other episodes in its batch.*eval"):
        evaluate(policy, BETTING, episodes=50, simulate=True)
    norm.eval()
    assert evaluate(policy, BETTING, episodes=50).exact != samples


@pytest.mark.parametrize("samples", [False, True])
def test_unusual_tensors_are_left_alone(samples):
    torch = pytest.importorskip("torch")

    class Holding(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.sparse, self.meta = torch.eye(3).to_sparse(), torch.empty(1, device="meta")
            self.never_called, self.lazy = torch.nn.LazyLinear(1), torch.nn.LazyLinear(1)

        def forward(self, seen):
            seen = torch.as_tensor(seen)
            slips = torch.rand(len(seen)) < 0.05 if samples else False
            return (seen[:, 0] + 0 * self.lazy(seen)[:, 0] > 0.449) | slips

    torch.manual_seed(0)
    holding = Holding()
    result = evaluate(holding, BETTING, episodes=300)
    assert result.cost == pytest.approx(WITH_SLIPS if samples else 3.0518354, abs=result.error + 1e-6)
    assert result.exact != samples


def test_a_state_does_not_gather_a_graph():
    torch = pytest.importorskip("torch")
    weight, graphs = torch.ones(1, requires_grad=True), []

    class Careless:
        def predict(self, observation, state, episode_start):
            graphs.append(state and state[0].grad_fn)
            return best(observation), (weight * (state[0] if state else 1),)

    evaluate(Careless(), BETTING, episodes=50)
    assert graphs and not any(graphs)


class Deadline:
    """Shiryaev's rule on Whisper1, which also stops when its step count is `due`. It may forget to clear that count."""

    def __init__(self, due, clears=False, coins=None):
        self.due, self.clears, self.coins = due, clears, coins

    def predict(self, observation, state=None, episode_start=None):
        odds, steps, own_coins = state or (0.0, 0, np.random.default_rng(0) if self.coins == "in the state" else None)
        odds = np.where(episode_start, 0, (odds + 0.02) / 0.98 * np.where(observation[:, 1], 7 / 3, 3 / 7))
        steps = np.where(episode_start & self.clears, 0, steps + 1)
        stops = (odds > 9) | self.due(steps)
        if coins := own_coins or self.coins:
            stops &= coins.random(len(stops)) < 0.99
        return stops, (odds, steps, own_coins)


@pytest.mark.parametrize(
    ("due", "episodes"),
    [
        (lambda steps: steps >= 300, 200),
        (lambda steps: steps >= 300, 2000),
        pytest.param(lambda steps: steps >= 900, 5000, marks=pytest.mark.slow),
        pytest.param(lambda steps: steps == 700, 5000, marks=pytest.mark.slow),
        (lambda steps: steps % 500 == 499, 2000),
    ],
)
def test_a_state_that_matters_only_once_it_is_old_is_dropped_with_a_warning(due, episodes):
    with pytest.warns(UserWarning, match="does not clear its state") as caught:
        result = evaluate(Deadline(due), "Whisper1Memory-v1", episodes=episodes)
    assert result.cost == pytest.approx(13.18, abs=result.error + 0.05) and len(caught) == 1
    assert result.error < 200 / episodes + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("coins", [np.random, "in the state"])
def test_an_old_state_is_found_in_a_policy_that_acts_by_chance_too(coins):
    with pytest.warns(UserWarning, match="does not clear its state"):
        result = evaluate(Deadline(lambda steps: steps >= 2500, coins=coins), "Whisper1Memory-v1", episodes=250)
    assert result.cost == pytest.approx(13.18, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("coins", [None, np.random])
def test_a_late_count_that_is_kept_outside_the_state_is_not_passed_in_silence(coins):
    calls = itertools.count()
    policy = Deadline(lambda steps: next(calls) > (4000 if coins else 800), clears=True, coins=coins)
    expected = (
        pytest.warns(AccuracyWarning, match="changed while") if coins else pytest.raises(ValueError, match="count")
    )
    with expected:
        evaluate(policy, "Whisper1Memory-v1", episodes=400 if coins else 3000)


def test_run_lengths_drop_an_old_state_too():
    with pytest.warns(UserWarning, match="does not clear its state"):
        found = run_lengths(Deadline(lambda steps: steps >= 400), "Whisper1Memory-v1", episodes=300)
    told = run_lengths(Deadline(lambda steps: steps >= 400, clears=True), "Whisper1Memory-v1", episodes=300, seed=1)
    assert found.no_change == pytest.approx(told.no_change, abs=found.no_change_error + told.no_change_error)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("due", "clears"), [(lambda steps: steps >= 300, True), (lambda steps: steps < 0, False)])
def test_a_count_that_is_cleared_or_never_acted_on_draws_no_warning(due, clears):
    assert evaluate(Deadline(due, clears), "Whisper1Memory-v1", episodes=2000).cost == pytest.approx(13.18, abs=0.1)
