import re

import numpy as np
import pytest
from support import problem_of

from anticq_gym.logs import LogWarning, detect, simulate_log
from anticq_gym.solvers import Detector

pytestmark = pytest.mark.filterwarnings("ignore:.*contradicts the model")


def texts_of(path):
    return [text.strip() for text in re.findall(r">([^<]+)</text>", path.read_text())]


def test_it_shows_the_threshold_a_false_alarm_a_far_change_and_the_users_words(tmp_path):
    steps = np.arange(1, 9001)
    actions = np.where((steps <= 5) | (steps >= 8000), "sell", "$\\hold{$ <b>")
    table = {
        "episode": np.repeat(list("ABCDEF"), 9000),
        "action": np.tile(actions, 6),
        "changed": np.tile(steps >= 8000, 6),
    }
    detector, words = Detector("Classical", threshold=0.9), {"action": ["sell", "$\\hold{$ <b>"]}
    with pytest.warns(LogWarning, match="no episode 'Z' to draw"):
        detect(detector, table, words=words, out=tmp_path / "alarm.svg", draw=["F", "Z"])
    texts = texts_of(tmp_path / "alarm.svg")
    assert {"threshold 0.9", "false alarm", "sell", "$\\hold{$ &lt;b&gt;", "300"} <= set(texts)
    (title,) = [text for text in texts if text.startswith("Episode")]
    assert title.startswith("Episode F: false alarm at step 3; the change came at step 8,000")
    detect(detector, {"action": 1 * (steps < 8010), "changed": steps >= 8000}, out=tmp_path / "late.svg")
    assert {"alarm", "true change", "8000"} <= set(texts_of(tmp_path / "late.svg"))


@pytest.mark.parametrize("problem", [problem_of("TeamAwareness"), problem_of("Classical", signal_shift=-2)])
def test_a_threshold_near_1_can_be_seen_for_other_kinds_of_problem(problem, tmp_path):
    detect(Detector(problem, threshold=0.9999), simulate_log(problem, 1), out=tmp_path / "alarm.svg")
    assert {"threshold 0.9999", "0.99999"} <= set(texts_of(tmp_path / "alarm.svg"))
