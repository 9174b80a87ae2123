"""One episode of a Memory task: the events, the exact belief, and where the optimum and each learner stopped."""

import numpy as np
from matplotlib.figure import Figure

from anticq_gym._support._style import short
from anticq_gym.envs._render._figure import FigureCanvas
from anticq_gym.envs._render._picture import Mark, Row, draw
from anticq_gym.model._nudge import FIRST_NUDGE, STOP
from anticq_gym.training._report._marks import Colours, action_colour, action_name
from anticq_gym.training._report._rows import TaskResults
from anticq_gym.training._runs._outcome import Record

WIDTH, LONE_ROW_HEIGHT, ROW_HEIGHT = 1000, 210, 100
LONGEST_VIEW = 3
"""A late learner may stretch the picture to this many times the steps up to the change or the optimum's stop."""
MARGIN = 1.25
"""Leaves room for the words beside the last stop."""


def episode_figure(task: TaskResults, colours: Colours) -> Figure:
    rows = episode_rows(task, colours)
    heading = "One episode. Learners see the events, and not the belief. Each run's line ends where it stopped."
    return draw(FigureCanvas, heading, rows, WIDTH, LONE_ROW_HEIGHT if len(rows) == 1 else ROW_HEIGHT).figure


def episode_rows(task: TaskResults, colours: Colours) -> list[Row]:
    """A row for each stream, in which all policies see the same events until they stop.

    A nudge changes the events that follow it, so there each method has rows of its own, from its first seed.
    """
    played = {"optimal": [task.reference["episode"]]}
    for method, runs in task.runs.items():
        if episodes := [run["episode"] for run in runs if "episode" in run]:
            played[method] = episodes[:1] if task.has_nudges else episodes
    stopping_sets, unstopped = task.reference["episode"]["stopping_sets"], _streams(task.reference["unstopped_episode"])
    rows = []
    for stream, whole in enumerate(unstopped):
        own = {method: [_streams(episode)[stream] for episode in episodes] for method, episodes in played.items()}
        last, title = _last_step(own, whole), f"Stream {stream}" * (len(unstopped) > 1)
        stops = {method: Mark(short(method), colours[method], [*map(_stop_of, own[method])]) for method in own}
        if task.has_nudges:
            rows += [_row(title, own[method][0], whole, last, stopping_sets, [stops[method]]) for method in own]
        else:
            rows.append(_row(title, whole, whole, last, stopping_sets, [*stops.values()]))
    return rows


def _streams(episode: Record) -> list[Record]:
    return list(episode.get("streams", [episode]))


def _stop_of(episode: Record) -> int | None:
    return len(episode["actions"]) - 1 if episode["actions"][-1:] == [STOP] else None


def _last_step(played: dict[str, list[Record]], unstopped: Record) -> int:
    """Where a row ends."""
    needed = max(len(played["optimal"][0]["actions"]), unstopped["change"] or 0)
    latest = max(needed, *(len(episode["actions"]) for episodes in played.values() for episode in episodes))
    return min(round(MARGIN * min(latest, LONGEST_VIEW * needed)) + 2, len(unstopped["events"]))


def _row(
    title: str, episode: Record, unstopped: Record, last: int, stopping_sets: list[list[list[float]]], stops: list[Mark]
) -> Row:
    events, actions = episode["events"][:last], np.array(episode["actions"][:last])
    names = []
    if episode["event_kind"] == "action":
        names = [f"agent's action {action}" for action in range(max([1, *events]) + 1)]
    nudges = [
        Mark(action_name(action), action_colour(action), (np.flatnonzero(actions == action) + 1).tolist())
        for action in np.unique(actions[actions >= FIRST_NUDGE]).tolist()
    ]
    beliefs = np.array(episode["beliefs"][: last + 1])
    bins = np.array(episode.get("bins", [])[: last + 1])  # Older records have none.
    return Row(
        title,
        (0, last),
        np.arange(len(beliefs)),
        beliefs,
        np.array([np.nan, *events])[: len(beliefs)],  # A stream that was never shown has not even a start.
        names,
        stopping_sets=stopping_sets if len(bins) or len(stopping_sets) == 1 else (),
        bins=bins,
        change=unstopped["change"],
        nudges=nudges,
        stops=stops,
    )
