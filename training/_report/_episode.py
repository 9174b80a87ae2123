"""One episode of a Memory task: the events, the exact belief, and where the optimum and each learner stopped."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from anticq_gym._support._style import short
from anticq_gym.model._nudge import FIRST_NUDGE, STOP
from anticq_gym.training._report._marks import Colours, action_colour, action_name, legend_beside, look
from anticq_gym.training._report._rows import TaskResults
from anticq_gym.training._runs._outcome import Record

CHANGED_COLOUR, STOPPING_COLOUR = "#fbe9e2", "#d5f0e4"
LONGEST_VIEW = 3
"""A late learner may stretch the picture to this many times the steps up to the change or the optimum's stop."""
MARGIN = 1.25
"""Leaves room for the words beside the last stop."""


def episode_figure(task: TaskResults, colours: Colours) -> Figure:
    episodes = {"optimal": [task.reference["episode"]]}
    for method, runs in task.runs.items():
        if played := [run["episode"] for run in runs if "episode" in run]:
            episodes[method] = played
    unstopped = task.reference["unstopped_episode"]
    if task.has_nudges:
        return _figure_with_nudges({method: each[0] for method, each in episodes.items()}, unstopped, colours)
    return _shared_figure(episodes, unstopped, colours)


def _stop_of(episode: Record) -> int | None:
    return len(episode["actions"]) - 1 if episode["actions"][-1] == STOP else None


def _last_step(episodes: list[Record], unstopped: Record) -> int:
    """Where the picture ends. The first of `episodes` is the optimum's."""
    needed = max(len(episodes[0]["actions"]), unstopped["change"] or 0)
    latest = max(needed, *(len(episode["actions"]) for episode in episodes))
    return min(round(MARGIN * min(latest, LONGEST_VIEW * needed)) + 2, len(unstopped["events"]))


def _verdict(stop: int | None, change: int | None, last: int) -> str:
    if stop is None or stop > last:
        return "still waiting"
    return "false alarm" if change is None or stop < change else f"delay {stop - change}"


def _shade_the_change(axes: Axes, change: int | None, last: int) -> None:
    if change is not None and change < last:
        axes.axvspan(change, last, color=CHANGED_COLOUR, linewidth=0, zorder=0, label="after the change")
    axes.set_xlim(0, last)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_events(axes: Axes, episode: Record, last: int) -> None:
    events = episode["events"][:last]
    axes.plot(range(1, len(events) + 1), events, "|", color="#333333", markersize=6, markeredgewidth=1.5)
    axes.set_ylabel(f"agent's\n{episode['event_kind']}", rotation=0, ha="right", va="center")
    if episode["event_kind"] == "action":
        highest = max([1, *events])
        axes.set(ylim=(-0.6, highest + 0.6), yticks=[0, highest])


def _draw_belief(axes: Axes, episode: Record, stopping_sets: list[list[list[float]]]) -> None:
    axes.plot(episode["beliefs"], color="black", linewidth=1.2, label="exact belief")
    if len(stopping_sets) == 1:  # Otherwise the set moves with the physical state.
        for index, (low, high) in enumerate(stopping_sets[0]):
            label = None if index else "optimal to stop"
            axes.axhspan(low, high, color=STOPPING_COLOUR, linewidth=0, zorder=0.5, label=label)
    axes.set(ylim=(-0.04, 1.04), yticks=[0, 0.5, 1])
    axes.set_ylabel("belief in\na change", rotation=0, ha="right", va="center")


def _shared_figure(episodes: dict[str, list[Record]], unstopped: Record, colours: Colours) -> Figure:
    """Without nudges every policy sees the same events until it stops, so one picture holds them all."""
    change, heights = unstopped["change"], [0.45, 1.7, 0.1 + 0.3 * len(episodes)]
    last = _last_step([episode for each in episodes.values() for episode in each], unstopped)
    figure = Figure((10, 0.9 + sum(heights)), layout="constrained")
    events, belief, stops = figure.subplots(3, 1, sharex=True, height_ratios=heights)
    events.set_title("One episode. The learners see the events, and not the belief.")
    _draw_events(events, unstopped, last)
    _draw_belief(belief, unstopped, episodes["optimal"][0]["stopping_sets"])
    for row, (method, by_seed) in enumerate(episodes.items()):
        for episode, offset in zip(by_seed, np.linspace(-0.45, 0.45, len(by_seed) + 2)[1:-1], strict=True):
            _draw_stop(stops, _stop_of(episode), row + offset, last, look(method, colours))
        if len(by_seed) == 1:
            stop = _stop_of(by_seed[0])
            place = (last if stop is None else min(stop, last), row)
            stops.annotate(_verdict(stop, change, last), place, (9, 0), textcoords="offset points", va="center")
    stops.set_yticks(range(len(episodes)), [short(method) for method in episodes])
    by_seed_note = ", by seed" if any(len(each) > 1 for each in episodes.values()) else ""
    stops.set(ylim=(len(episodes) - 0.4, -0.6), xlabel=f"step, and where each stopped{by_seed_note}")
    for axes in (events, belief, stops):
        _shade_the_change(axes, change, last)
    legend_beside(belief)
    return figure


def _draw_stop(axes: Axes, stop: int | None, height: float, last: int, marks: Record) -> None:
    """A line for as long as the policy waited. It ends in the method's mark, or runs out of the picture."""
    in_view = stop is not None and stop <= last
    end = stop if stop is not None and in_view else last
    marks = marks | {"linewidth": 0.8, "markerfacecolor": marks["color"], "markevery": [1] if in_view else []}
    axes.plot([0, end], [height, height], clip_on=False, **marks)


def _figure_with_nudges(episodes: dict[str, Record], unstopped: Record, colours: Colours) -> Figure:
    """A nudge changes the events that follow it, so each method has a picture of its own, from its first seed."""
    change, last = unstopped["change"], _last_step(list(episodes.values()), unstopped)
    figure = Figure((10, 0.7 + 1.65 * len(episodes)), layout="constrained")
    grid = figure.subplots(2 * len(episodes), 1, sharex=True, height_ratios=[0.35, 1] * len(episodes))
    figure.suptitle(
        "One episode, with the same change for all. The learners see the events, and not the belief.", size=10
    )
    nudges = sorted({action for each in episodes.values() for action in each["actions"] if action >= FIRST_NUDGE})
    for events, belief, (method, episode) in zip(grid[::2], grid[1::2], episodes.items(), strict=True):
        stop, beliefs, actions = _stop_of(episode), np.array(episode["beliefs"]), np.array(episode["actions"])
        events.set_title(f"{short(method)}: {_verdict(stop, change, last)}", loc="left", color=colours[method])
        _draw_events(events, episode, last)
        _draw_belief(belief, episode, episodes["optimal"]["stopping_sets"])
        for action in (*nudges, STOP):
            times = np.flatnonzero(actions == action)
            belief.plot(times, beliefs[times], **_action_marks(action))
        for axes in (events, belief):
            _shade_the_change(axes, change, last)
    handles = grid[1].get_legend_handles_labels()[0]
    handles += [Line2D([], [], label=action_name(action), **_action_marks(action)) for action in (*nudges, STOP)]
    figure.legend(handles=handles, loc="outside right center")
    grid[-1].set_xlabel("step")
    return figure


def _action_marks(action: int) -> Record:
    marker, size = ("X", 9) if action == STOP else ("o", 4.5)
    return {"linestyle": "", "marker": marker, "markersize": size, "color": action_colour(action)}
