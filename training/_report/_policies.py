"""Figures of what each policy does, under what the optimum does: at each belief, or in one episode of a Memory task."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from anticq_gym._support._style import short
from anticq_gym.envs._render._picture import Mark, Row, draw
from anticq_gym.model._nudge import FIRST_NUDGE, STOP, WAIT
from anticq_gym.training._report._figures import COLOURS, Looks
from anticq_gym.training._report._rows import TaskResults
from anticq_gym.training._report._tables import with_budget
from anticq_gym.training._runs._records import Record

MAX_BINS = 4
ROW_FILLED, STRIPE_FILLED = 0.8, 0.88
"""The rest is the gap between two methods, and between two seeds of one."""
WIDTH, LONE_ROW_HEIGHT, ROW_HEIGHT = 1000, 210, 100
LONGEST_VIEW = 3
"""A late learner may stretch an episode's view to this many times the steps up to the change or the optimum's stop."""
MARGIN = 1.25
"""Leaves room for the words beside the last stop."""
_NUDGE_COLOURS = [*reversed(COLOURS), "#f0e442", "#44aa99", "#aa4499", "#332288", "#ddcc77", "#117733"]


def _action(action: int) -> tuple[str, str]:
    """Its name and its colour."""
    plain = {WAIT: ("wait", "#e4e4e4"), STOP: ("stop", "#444444")}
    return plain.get(action) or (f"nudge (action {action})", _NUDGE_COLOURS[action - FIRST_NUDGE])


def policy_figure(task: TaskResults) -> Figure | None:
    """The value function above a stripe for each run, for a few of the physical state's bins. A family has none."""
    curves, results = task.reference["value"], {"optimal": [task.reference["results"]["optimal"]]}
    for (method, steps), runs in task.learners().items():
        if known := [run["result"] for run in runs if run["result"].get("regions")]:
            results[with_budget(method, steps, task.budgets)] = known
    if not curves or "episode" in task.reference:
        return None
    bins = np.unique(np.linspace(0, len(curves) - 1, MAX_BINS).round().astype(int)).tolist()
    heights, actions = [1.6, 0.42 * len(results)], set()
    figure = Figure((10, 0.9 + sum(heights)), layout="constrained")
    grid = figure.subplots(2, len(bins), sharex=True, sharey="row", squeeze=False, height_ratios=heights)
    for (top, bottom), bin in zip(grid.T, bins, strict=True):
        top.plot(*curves[bin], color="black", linewidth=1.2)
        top.set(ylim=(0, None), title="The optimal cost" + f" in bin {bin}" * (len(curves) > 1))
        for row, by_seed in enumerate(results.values()):
            pitch = ROW_FILLED / len(by_seed)
            for index, result in enumerate(by_seed):
                stripe = row - ROW_FILLED / 2 + index * pitch, STRIPE_FILLED * pitch
                for low, high, action in result["regions"][bin]:
                    bottom.broken_barh([(low, high - low)], stripe, color=_action(action)[1], linewidth=0)
                    actions.add(action)
        bottom.set_yticks(range(len(results)), map(short, results))
        bottom.set(xlim=(0, 1), ylim=(len(results) - 0.5, -0.5), xlabel="belief in a change", title="Each run's action")
    handles = [Patch(label=name, color=colour) for name, colour in map(_action, sorted(actions))]
    figure.legend(handles=handles, loc="outside right lower")
    return figure


def episode_figure(task: TaskResults, looks: Looks) -> Figure | None:
    """The events, the exact belief, and where the optimum and each learner stopped. Only a Memory task has one."""
    if "episode" not in task.reference:
        return None
    rows = episode_rows(task, looks)
    heading = "One episode. Learners see the events, and not the belief. Each run's line ends where it stopped."
    return draw(heading, rows, WIDTH, LONE_ROW_HEIGHT if len(rows) == 1 else ROW_HEIGHT)


def episode_rows(task: TaskResults, looks: Looks) -> list[Row]:
    """A row for each stream, in which all policies see the same events until they stop.

    A nudge changes the events that follow it, so there each method has rows of its own, from its first seed.
    """
    has_nudges = task.reference["action_count"] > FIRST_NUDGE
    played = {("optimal", looks["optimal"]["color"]): [task.reference["episode"]]}
    for (method, steps), runs in task.learners().items():
        if episodes := [run["episode"] for run in runs if "episode" in run]:
            name = short(with_budget(method, steps, task.budgets))
            played[name, looks[method]["color"]] = episodes[:1] if has_nudges else episodes
    stopping_sets, unstopped = task.reference["episode"]["stopping_sets"], _streams(task.reference["unstopped_episode"])
    rows = []
    for stream, whole in enumerate(unstopped):
        own = [[_streams(episode)[stream] for episode in episodes] for episodes in played.values()]
        stops = [Mark(*who, [*map(_stop_of, episodes)]) for who, episodes in zip(played, own, strict=True)]
        shown = [(each[0], [stop]) for each, stop in zip(own, stops, strict=True)] if has_nudges else [(whole, stops)]
        for episode, marks in shown:
            row = _row(episode, _last_step(own, whole), stopping_sets)
            row.title, row.change, row.stops = f"Stream {stream}" * (len(unstopped) > 1), whole["change"], marks
            rows.append(row)
    return rows


def _streams(episode: Record) -> list[Record]:
    return list(episode.get("streams", [episode]))


def _stop_of(episode: Record) -> int | None:
    return len(episode["actions"]) - 1 if episode["actions"][-1:] == [STOP] else None


def _last_step(played: list[list[Record]], unstopped: Record) -> int:
    """Where a row ends. The optimum is the first of the methods."""
    needed = max(len(played[0][0]["actions"]), unstopped["change"] or 0)
    latest = max(needed, *(len(episode["actions"]) for episodes in played for episode in episodes))
    return min(round(MARGIN * min(latest, LONGEST_VIEW * needed)) + 2, len(unstopped["events"]))


def _row(episode: Record, last: int, stopping_sets: list[list[list[float]]]) -> Row:
    events, actions = episode["events"][:last], np.array(episode["actions"][:last])
    beliefs, bins = np.array(episode["beliefs"][: last + 1]), np.array(episode.get("bins", [])[: last + 1])
    names = [f"agent's action {action}" for action in range(int(max([1, *events])) + 1)]
    nudges = np.unique(actions[actions >= FIRST_NUDGE]).tolist()
    return Row(
        title="",
        view=(0, last),
        steps=np.arange(len(beliefs)),
        beliefs=beliefs,
        events=np.array([np.nan, *events])[: len(beliefs)],  # A stream that was never shown has not even a start.
        action_names=names if episode["event_kind"] == "action" else [],
        stopping_sets=stopping_sets if len(bins) or len(stopping_sets) == 1 else (),
        bins=bins,
        nudges=[Mark(*_action(nudge), (np.flatnonzero(actions == nudge) + 1).tolist()) for nudge in nudges],
    )
