import numpy as np
import pytest
from support import problem_of

from anticq_gym.logs import LogWarning, detect, simulate_log
from anticq_gym.solvers import Detector

PLAIN = problem_of("Classical", signal_matrix=[[0.8, 0.2], [0.2, 0.8]])
GAUSSIAN = PLAIN.replace(signal_shift=1.5)


def warnings_of(problem, table, labelled):
    table = {name: values for name, values in table.items() if labelled or name != "changed"}
    return " ".join(detect(Detector(problem, threshold=0.9), table).warnings)


@pytest.mark.parametrize(
    "problem",
    [PLAIN, GAUSSIAN, PLAIN.replace(signal_shift=-9), *map(problem_of, ["Ratings", "TeamAwareness", "MarketShock"])],
)
def test_a_true_model_is_not_contradicted(problem):
    for seed, (episodes, steps) in enumerate([(1, 10), (1, 3000), (10, 30), (300, 60)] * 3):
        assert not warnings_of(problem, simulate_log(problem, episodes, steps, seed).to_dict(), seed % 3 == 0)


@pytest.mark.filterwarnings("ignore::anticq_gym.logs.LogWarning")
@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize(
    ("model", "changes", "text"),
    [
        (PLAIN, {"change_rate": 0.005}, "contradicts the model"),
        (PLAIN, {"change_rate": 0.4}, "contradicts the model"),
        (PLAIN, {"signal_matrix": [[0.8, 0.2], [0.35, 0.65]]}, "is taken in"),
        (GAUSSIAN, {"signal_mean": 100}, "signal is above 6.5 in 100.00%"),
        (GAUSSIAN, {"signal_scale": 2, "signal_shift": 0.75}, "signal is above"),
    ],
)
def test_a_log_that_the_model_cannot_have_made_draws_a_warning(model, changes, text, labelled):
    assert text in warnings_of(model, simulate_log(model.replace(**changes), 100, 100).to_dict(), labelled)


def test_people_who_repeat_each_other_draw_a_warning():
    table = simulate_log(PLAIN, 100, 100).to_dict()
    table["action"][1::2] = table["action"][::2]
    with pytest.warns(LogWarning, match="the action repeats the last"):
        warnings_of(PLAIN, table, labelled=True)


@pytest.mark.parametrize("problem", [PLAIN, GAUSSIAN])
def test_a_true_model_is_not_contradicted_where_changed_has_gaps(problem):
    table = simulate_log(problem, 1000, 30).to_dict()
    changed, places = table["changed"], np.arange(30_000)
    for gaps in (places % 3 < 2, places % 30 > 9, (changed & np.roll(changed, 1) == 1) & (places % 30 > 0)):
        assert not warnings_of(problem, table | {"changed": np.where(gaps, -1, changed)}, labelled=True)


def test_a_rare_change_is_held_to_its_rate():
    log = simulate_log(PLAIN.replace(change_rate=0.0005), 100, 1000)
    changed = log["changed"].reshape(100, -1)
    came = changed[:, 1:][changed[:, :-1] == 0].mean()
    with pytest.warns(LogWarning, match=f"the change comes in {came:.2%} of the rows.*expects 0.20%"):
        warnings_of(PLAIN.replace(change_rate=0.002), log.to_dict(), labelled=True)


def test_one_signal_is_enough_if_it_is_far_off():
    with pytest.warns(LogWarning, match="above 6.5 in 100"):
        detect(Detector(GAUSSIAN, threshold=0.9), np.array([100.0]))
