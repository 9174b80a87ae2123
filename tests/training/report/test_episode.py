"""The report's episode, where there are streams."""

import numpy as np
import pytest
from matplotlib.text import Text
from support import problem_of
from support.runs import compare_here

from anticq_gym import Nudge, SignalAgent
from anticq_gym.envs import DetectionEnv
from anticq_gym.training._report._figures import looks_of
from anticq_gym.training._report._policies import episode_figure, episode_rows
from anticq_gym.training._report._rows import by_task
from anticq_gym.training._runs._folder import RunFolder

pytestmark = pytest.mark.usefixtures("rough_scores")
QUICK = problem_of("Streams2", change_rate=0.3)


def first_bad_news(make_env, seed, steps):
    return lambda seen: seen[:, 1] > 0


def results_of(problem, out):
    env = DetectionEnv(problem, observation="memory", reward="flat", streams=3)
    assert not compare_here({"three": env}, [first_bad_news], seeds=1, out=out).failures
    (task,) = by_task(RunFolder(out).records())
    return task


def test_each_stream_has_its_events_its_belief_and_both_stops(tmp_path):
    task = results_of(QUICK, tmp_path)
    rows = episode_rows(task, looks_of(task.rows()))
    assert [row.title for row in rows] == ["Stream 0", "Stream 1", "Stream 2"]
    for row in rows:
        odds = [0.0]
        for signal in row.events[1:]:
            odds.append((odds[-1] + 0.3) / 0.7 * (0.85 / 0.15) ** (2 * signal - 1))
        assert row.beliefs == pytest.approx(np.array(odds) / (1 + np.array(odds)), abs=1e-5)
        (((threshold, _),),) = row.stopping_sets
        expected = {"optimal": [np.argmax(row.beliefs >= threshold)], "first_bad_news": [np.argmax(row.events == 1)]}
        assert {stops.label: stops.steps for stops in row.stops} == expected
    figure = episode_figure(task, looks_of(task.rows()))
    assert {"Stream 2", "optimal"} <= {text.get_text().strip() for text in figure.findobj(Text)}


@pytest.mark.slow
def test_with_nudges_each_method_has_a_row_of_its_own_in_each_stream(tmp_path):
    task = results_of(problem_of("Nudge1", change_rate=0.3, nudges=[Nudge(SignalAgent(), 0)]), tmp_path)
    rows = episode_rows(task, looks_of(task.rows()))
    assert [(row.title, *(stops.label for stops in row.stops)) for row in rows] == [
        (f"Stream {stream}", method) for stream in range(3) for method in ("optimal", "first_bad_news")
    ]
    assert any(row.nudges for row in rows[::2]) and not any(row.nudges for row in rows[1::2])
