import json

import numpy as np
import pytest
from support import problem_of

from anticq_gym import Population, SignalAgent, ThresholdAgent, load_problem
from anticq_gym.cli import main
from anticq_gym.logs import FitWarning, detect, first_model, fit, log_likelihood, simulate_log
from anticq_gym.logs._fitting import _search
from anticq_gym.logs._fitting._parameters import informed_names
from anticq_gym.logs._likelihood import Sample

MIXED = problem_of(
    "Betting",
    agent=Population([ThresholdAgent([0.5], [0, 1]), SignalAgent()], shares=[0.7, 0.3], lapse=0.05),
    signal_matrix=[[0.8, 0.2], [0.25, 0.75]],
)
PLAIN = problem_of("Classical", signal_matrix=[[0.8, 0.2], [0.2, 0.8]], change_rate=0.03)
quietly = pytest.mark.filterwarnings("ignore::anticq_gym.logs.FitWarning")


def without_changed(log):
    return {name: values for name, values in log.to_dict().items() if name != "changed"}


def holds(result, name, truth):
    low, high = result.intervals[name]
    return bool(np.all((low <= np.array(truth)) & (np.array(truth) <= high)))


def test_a_population_is_recovered_with_no_model_in_hand():
    log = simulate_log(MIXED, episodes=100, steps=40)
    result = fit(first_model(log), log, effort=0.6)
    assert result.log_likelihood == log_likelihood(result.problem, log) >= log_likelihood(MIXED, log) - 1
    truth = {"switch_points": [0.5], "shares": [0.7, 0.3], "lapse": 0.05, "change_rate": 0.05}
    assert all(result.values[name] == pytest.approx(value, rel=0.15) for name, value in truth.items())
    assert "herding helps" in result.notes[0]
    assert result.held_out["model"] > result.held_out["independent"] and not result.warnings


@pytest.mark.parametrize(
    ("actions", "labelled"), [pytest.param(2, False, marks=pytest.mark.slow), (3, True), (24, True)]
)
def test_the_simpler_model_is_preferred_where_nobody_herds(actions, labelled):
    before = np.linspace(4, 1, actions) / (2.5 * actions)
    log = simulate_log(problem := PLAIN.replace(signal_matrix=[before, before[::-1]]), episodes=80, steps=50)
    log = log if labelled else without_changed(log)
    result = fit(first_model(log), log, effort=0.3)
    assert result.problem.agent == SignalAgent() and holds(result, "change_rate", 0.03) and not result.warnings
    low, high = np.array(result.intervals["signal_matrix"])
    assert np.mean((low <= problem.signal_matrix) & (problem.signal_matrix <= high)) > 0.85
    assert np.max(high - low) < 0.1


@quietly
def test_an_action_that_the_log_never_shows_stays_possible():
    log = {"action": [0] * 30 + [2] * 30, "changed": [0] * 30 + [1] * 30}
    assert np.isfinite(log_likelihood(fit(first_model(log), log, effort=0.1).problem, [1, 2, 0]))


@pytest.mark.parametrize("labelled", [True, False])
def test_a_gaussian_signal_is_fitted_in_its_own_units(labelled):
    truth = {"signal_mean": 100, "signal_scale": 2, "signal_shift": -1.2}
    log = simulate_log(PLAIN.replace(**truth), episodes=40, steps=50)
    log = log if labelled else without_changed(log)
    start = PLAIN.replace(signal_shift=1) if labelled else first_model(log)
    result = fit(start, log, effort=0.1)
    assert all(holds(result, name, value) for name, value in truth.items()) and not result.warnings
    assert np.ptp(result.intervals["signal_mean"]) < 0.5


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_the_narrow_peak_of_several_switch_points_is_found(seed):
    truth = problem_of("Contrarian1", lapse=0.05)
    log = without_changed(simulate_log(truth, episodes=40, steps=50, seed=1))
    start = truth.replace(switch_points=[0.2, 0.5, 0.9], lapse=0.2)
    result = fit(start, log, ["switch_points", "lapse"], seed=seed, effort=0.4)
    assert result.log_likelihood >= log_likelihood(truth, log) == pytest.approx(-669, abs=0.1)
    assert holds(result, "lapse", 0.05) and holds(result, "switch_points", truth.agent.members[0].switch_points)


def test_starts_that_disagree_bring_a_warning_and_wider_intervals(monkeypatch):
    monkeypatch.setattr(
        _search, "follow_growing_log", lambda surface, count, random: _search._scattered(surface, count, random)
    )
    truth = problem_of("Contrarian1", lapse=0.05)
    log = without_changed(simulate_log(truth, episodes=40, steps=50, seed=1))
    with pytest.warns(FitWarning) as warned:  # Only the start at the truth finds the peak.
        result = fit(truth, log, ["switch_points", "lapse"], effort=0.1)
    assert "may have missed the peak" in str(warned[0].message) and result.starts[1] > 50
    assert holds(result, "lapse", 0.05) and holds(result, "lapse", 0.25)


def test_the_change_rate_is_right_however_few_rows_have_changed():
    table, rates = simulate_log(PLAIN, episodes=200, steps=40).to_dict(), []
    for every in (1, 2, 10):
        known = np.where(np.arange(8000) % every == every - 1, table["changed"], -1)
        result = fit(PLAIN.replace(change_rate=0.2), table | {"changed": known}, ["change_rate"], effort=0.1)
        assert holds(result, "change_rate", 0.03)
        rates.append(result.values["change_rate"])
    assert rates[0] == pytest.approx(table["changed"][39::40].sum() / (table["changed"] == 0).sum(), rel=0.04)
    assert rates == pytest.approx([rates[0]] * 3, rel=0.03)


def test_episodes_that_begin_changed_do_not_raise_the_change_rate():
    log = simulate_log(PLAIN.replace(initial_belief=0.4), episodes=200, steps=40)
    result = fit(PLAIN, log, ["initial_belief", "change_rate"], effort=0.2)
    assert holds(result, "change_rate", 0.03) and holds(result, "initial_belief", 0.4)
    assert np.ptp(result.intervals["change_rate"]) < 0.02


@quietly
@pytest.mark.parametrize("episodes", [1, 5, 60])
@pytest.mark.slow
def test_a_true_model_draws_no_warning_and_is_checked_on_both_sides_of_the_change(episodes):
    for seed in range(11 if episodes > 5 else 5):
        log = simulate_log(PLAIN.replace(change_rate=episodes / 2000), episodes, 6000 // episodes, seed)
        result = fit(PLAIN.replace(change_rate=episodes / 2000), log, ["signal_matrix"], seed=seed, effort=0.05)
        if 0.01 < log["changed"].mean() < 0.99:
            assert not result.warnings and min(result.held_out["rows_before"], result.held_out["rows_after"]) > 10


@quietly
@pytest.mark.slow
def test_intervals_hold_the_truth_at_about_their_level():
    held, widths, errors = 0, [], []
    for seed, lapse in enumerate(np.random.default_rng(0).uniform(0.02, 0.2, 24)):
        log = simulate_log(MIXED.replace(lapse=lapse), episodes=30, steps=30, seed=seed)
        result = fit(MIXED, log if seed % 2 else without_changed(log), ["lapse"], seed=seed, effort=0.05)
        held += holds(result, "lapse", lapse)
        widths, errors = [*widths, np.ptp(result.intervals["lapse"])], [*errors, result.values["lapse"] - lapse]
    assert held >= 21 and np.mean(widths) < 7 * np.std(errors)


@quietly
@pytest.mark.parametrize("beta", [0, 0.2])
@pytest.mark.slow
def test_a_log_tells_whether_agents_anticipate(beta):
    log = simulate_log(problem_of("Accommodation", beta=beta), episodes=60)
    low, high = fit(problem_of("Accommodation", beta=0.1), without_changed(log), ["beta"], effort=0.2).intervals["beta"]
    assert low <= beta <= high and (low > 0) == (beta > 0)


def test_what_a_log_cannot_pin_down_is_said():
    with pytest.warns(FitWarning, match="ThresholdAgent"):
        assert fit("Betting", simulate_log("Betting", 50), ["alpha", "g"], effort=0.1).unpinned == ["alpha", "g"]


@quietly
def test_a_model_that_fits_badly_is_warned_of():
    noise = np.random.default_rng(0).random(2000) < 0.3
    assert "and indeed worse" in " ".join(fit(MIXED, noise, ["lapse"], effort=0.1).warnings)
    assert "no sign of a change" in " ".join(fit(first_model(noise), noise, effort=0.1).warnings)
    rare = simulate_log(MIXED.replace(change_rate=0.005), episodes=30, steps=200)
    assert "the model has change_rate 0.05" in " ".join(fit(MIXED, rare, ["lapse"], effort=0.1).warnings)


@pytest.mark.slow
def test_a_long_log_is_searched_on_some_episodes_and_fitted_to_all(monkeypatch):
    log = simulate_log(MIXED, episodes=150, steps=30)
    whole = fit(MIXED, log, ["lapse", "shares"], effort=0.3)
    monkeypatch.setattr(_search, "MOST_ROWS", 1000)
    assert fit(MIXED, log, ["lapse", "shares"], effort=0.3).log_likelihood == pytest.approx(whole.log_likelihood, abs=1)


@pytest.mark.parametrize(
    ("task", "episodes", "names"),
    [
        ("Ratings", 1, {"change_rate", "signal_matrix", "lapse"}),
        ("MarketShock", 9, {"change_rate", "initial_belief", "signal_shift", "lapse", "alpha"}),
    ],
)
def test_by_default_all_is_free_that_the_log_can_inform(task, episodes, names):
    problem = problem_of(task)
    assert set(informed_names(problem, Sample(simulate_log(problem, episodes), problem))) == names


@quietly
def test_what_param_sets_is_not_fitted_by_default(tmp_path, capsys):
    simulate_log(PLAIN, 30, 40).to_csv(path := tmp_path / "log.csv")
    assert main(["fit", str(path), "--param", "change_rate=0.2", "--effort", "0.05", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["problem"]["change_rate"] == 0.2 and "signal_matrix" in result["values"]
    assert "the model has change_rate 0.2" in " ".join(result["warnings"])


def test_a_seed_fixes_the_fit():
    log = simulate_log(MIXED, 60)
    assert fit(MIXED, log, ["shares"], effort=0.05) == fit(MIXED, log, ["shares"], effort=0.05)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (["laps"], "Did you mean 'lapse'"),
        (["delay_cost"], "yours to choose"),
        (["shares"], "Population"),
        (["signal_mean"], "parameter to free"),
        ([], "1 to 140"),
        (["change_rate"], "free lapse"),
    ],
)
def test_mistakes_are_named(free, message):
    with pytest.raises(ValueError, match=message):
        fit("Betting", np.arange(200) % 2, free, effort=0.1)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ([1, 1, 1], "every action in the log is 1"),
        ({"action": [0, 1], "changed": [0, 0]}, "after the change"),
        ([-1, 1] * 9, "--actions -1 1"),
    ],
)
def test_a_log_that_gives_no_first_model_is_refused(log, message):
    with pytest.raises(ValueError, match=message):
        first_model(log)


@pytest.mark.slow
def test_two_commands_keep_the_rate_when_the_change_is_rare(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rare = MIXED.replace(change_rate=0.005)
    (past := simulate_log(rare, episodes=150, steps=150)).to_csv("past.csv")
    simulate_log(rare, episodes=800, steps=150, seed=1).to_csv("new.csv")
    assert main(["fit", "past.csv", "--out", "fitted.toml", "--effort", "0.1"]) == 0
    command = capsys.readouterr().out.splitlines()[-1].split()[2:]
    assert command == ["detect", "fitted.toml", "new.csv", "--false-alarm-rate", "0.05"]
    counted = past["changed"][149::150].sum() / (past["changed"] == 0).sum()
    assert load_problem("fitted.toml").change_rate == pytest.approx(counted, rel=0.2)
    assert main([*command, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert 0.02 < result["methods"]["optimal"]["false_alarm_rate"] < 0.08 and not result["warnings"]


def explorers(episodes, seed=0):
    """Every episode starts unchanged. People try the options at random, and then settle on the one that fits."""
    random = np.random.default_rng(seed)
    steps = np.arange(1, 61)
    changed = steps >= random.integers(25, 45, (episodes, 1))
    actions = random.random((episodes, 60)) < np.where(changed, 0.9, np.where(steps <= 10, 0.55, 0.05))
    return {"episode": np.arange(episodes).repeat(60), "action": actions.ravel(), "changed": changed.ravel()}


@quietly
def test_the_start_of_a_default_fit_agrees_with_changed():
    log = explorers(24)
    result = fit(first_model(log), log, effort=0.2)
    assert "the column changed alone gives" in result.notes[-1]
    assert result.problem.initial_belief == result.values["initial_belief"] < 1e-3
    assert result.intervals["initial_belief"][1] < 0.2 and holds(result, "change_rate", 24 / (~log["changed"]).sum())


def test_a_start_that_disagrees_with_changed_is_warned_of():
    believing = MIXED.replace(initial_belief=0.6)
    table = simulate_log(believing, episodes=60, steps=30).to_dict()
    unchanged_at_first = np.isin(table["episode"], table["episode"][::30][table["changed"][::30] == 0])
    with pytest.warns(FitWarning, match="initial_belief 0.[1-6].*changed alone gives .* and 0\\."):
        fit(MIXED, {name: values[unchanged_at_first] for name, values in table.items()}, ["initial_belief"], effort=0.1)
    with pytest.warns(FitWarning, match="initial_belief 0,.*changed alone gives .* and 0\\.[5-7]"):
        fit(PLAIN, simulate_log(PLAIN.replace(initial_belief=0.6), 60), ["change_rate"], effort=0.1)


@quietly
@pytest.mark.filterwarnings("ignore::anticq_gym.logs.LogWarning")
@pytest.mark.parametrize(("shift", "spread", "labelled"), [(0, 3, True), (0, 3, False), (1, 0.5, True)])
def test_a_change_of_spread_contradicts_the_fitted_model(shift, spread, labelled):
    table = simulate_log(PLAIN, episodes=30, steps=60).to_dict()
    noise = np.random.default_rng(0).normal(size=1800)
    table["action"] = 10 + np.where(table["changed"], shift + spread * noise, noise)
    if not labelled:
        del table["changed"]
    fitted = fit(first_model(table), table, effort=0.1).problem
    assert "contradicts the model: the signal" in " ".join(detect(fitted, table).warnings)
