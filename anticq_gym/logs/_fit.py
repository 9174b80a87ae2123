"""Fit a problem to a log by maximum likelihood, and say how far the fit can be trusted."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, warn
from anticq_gym.logs._calibrate import calibrated
from anticq_gym.logs._events import model_for_logs, words_of
from anticq_gym.logs._fitting._intervals import draw_around_peak, intervals_of
from anticq_gym.logs._fitting._model_checks import check_timing, compare_held_out, doubts_of_model
from anticq_gym.logs._fitting._parameters import known_values, parameters_of, value_of
from anticq_gym.logs._fitting._ridges import redundant
from anticq_gym.logs._fitting._search import Search
from anticq_gym.logs._fitting._surface import Surface
from anticq_gym.logs._likelihood import Sample
from anticq_gym.logs._log import UNKNOWN, Log
from anticq_gym.logs._read import Reader
from anticq_gym.model._agents import DeadlineAgent, SignalAgent, ThresholdAgent
from anticq_gym.model._limits import MAX_ACTIONS
from anticq_gym.model._packing import OneStage, layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_problem

FEW_NUMBERS, EPISODES_PER_NUMBER, FOLDS = 10, 10, 5
"""A fit flatters the episodes that it has seen. That matters to calibrating once it has more than a few numbers, and
fewer than so many episodes for each. It is then repeated so many times, each without a share of the episodes."""


class FitWarning(UserWarning):
    """A fit may not be trusted: the log cannot pin a parameter down, the search is unsure, or the model fits badly."""


@dataclass(frozen=True)
class Fit:
    """The problem that fits a log best.

    Attributes:
        problem: The given problem, with the fitted values; or the simpler one, where `fit` preferred that. Its
            agent is `naive` or not, whichever is likelier. It remembers the words that were listed for the log's
            actions. If the log has `changed`, it keeps a `calibration`, so that `detect` and `Detector` hold a
            false-alarm rate even if the model is wrong.
        values: Those values, by name.
        intervals: By name, the low and the high end of a 95% interval, each in the shape of the parameter.
        log_likelihood: That of the log under `problem`, as `log_likelihood` gives it.
        unpinned: The parameters of which the log says little or nothing.
        held_out: For a second fit that left out a quarter of the `rows`: how many are known to lie before the change
            (`rows_before`) and after it (`rows_after`); their mean log-likelihood under the `model` and under
            `independent` actions; and half a 95% interval of the difference, `error`. None for a tiny log.
        warnings: What was warned of.
        starts: For each independent start of the search, how far its log-likelihood fell short of the best start's.
        notes: The notes on the log, and what was chosen where there was a choice.
        fixed: By name, the values that were not fitted. The intervals hold only if these are true.
    """

    problem: Problem
    values: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    log_likelihood: float
    unpinned: list[str]
    held_out: dict[str, float] | None
    warnings: list[str]
    starts: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fixed: dict[str, Any] = field(default_factory=dict)


def fit(
    problem: Problem | str,
    log: Any,
    free: Sequence[str] | None = None,
    *,
    fixed: Collection[str] = (),
    seed: int = 0,
    effort: float = 1.0,
) -> Fit:
    """Find the values of a problem's parameters under which a log is likeliest.

    Args:
        problem: Its values are one start of the search, and those that are not free stay. `first_model` makes one.
        log: Anything that `read_log` takes.
        free: Any of `change_rate`, `initial_belief`, `signal_matrix`, `signal_shift`, `signal_mean`, `signal_scale`,
            `bin_matrices`, `lapse`, `shares` and the agents' own, such as `switch_points` or `beta`. By default, all
            that the log can inform. A population that includes a `SignalAgent` then gives way to that agent alone,
            unless the other members explain the log clearly better. And if the fitted `change_rate` and
            `initial_belief` disagree with the column `changed`, they are set by that column alone.
        fixed: Where `free` is left to its default, the parameters that keep their values all the same. Where a
            parameter of an agent is free, it is tried both as `naive` and as not, unless "naive" is listed here.
        seed: Fixes the search, and which rows are held out.
        effort: Scales the number of tries. Raise it if a warning says that the search may have missed the peak.
    """
    from tqdm import tqdm

    problem, fixed = as_problem(model_for_logs(problem)), [fixed] if isinstance(fixed, str) else fixed
    fixed = {_checks.choice("parameter to fix", name, problem._keywords({})) for name in fixed}
    log = Reader(log, known_words=words_of(problem)).whole()
    problem = problem.replace(calibration=None, **log._word_fields())
    random = np.random.default_rng(_checks.integer("seed", seed, 0))
    effort, sample = _checks.number("effort", effort, 0.05, 1000), Sample(log, _with_room_for(log, problem))
    with tqdm(desc="fitting", unit=" tries", unit_scale=True, disable=None, leave=False) as bar:

        def searched(start: Problem, fixed: Collection[str]) -> _Choice:
            def search_from(model: Problem) -> Search:
                parameters = parameters_of(model, free, sample, fixed)
                return Search(Surface(model, parameters, sample, bar.update), effort, random)

            found, can_be_naive = search_from(start), ["naive" in agent._parameters() for agent in start._agents]
            if "naive" not in fixed and found.surface.switching.any() and sum(can_be_naive) == 1:
                return _likelier(found, search_from(start.replace(naive=not value_of(start, "naive"))))
            agent_is_free = free is None and set(fixed).isdisjoint(start.agent._parameters())
            if agent_is_free and (simple := _without_herding(start)):
                return _preferred(found, search_from(simple))
            return _Choice(found, [])

        found, choices, rival = searched(problem, fixed)
        values, intervals, disagreement = dict[str, Any](), {}, ""
        if has_labels := (sample.changed != UNKNOWN).any():
            timing, disagreement = check_timing(found.surface)
            if disagreement and free is None and fixed.isdisjoint(own := timing.surface.value(timing.surface.best)):
                values, intervals = own, intervals_of(timing, draw_around_peak(timing))
                found, choices, rival = searched(problem.replace(**values), fixed.union(values))
                choices.append(f"with all free, {disagreement}, so the fit was made again with those")
                disagreement = ""
        surface, draws = found.surface, draw_around_peak(found)
        fitted = surface.problem(surface.best)
        if layout_of(fitted).actions <= sample.last_action:
            raise ValueError(f"the log has the action {sample.last_action}, which the agent takes at no value tried")
        if fault := sample.impossible(logs := sample.row_logs(fitted)):
            raise ValueError(f"even under the best values that were found, {fault}, or free lapse")
        held_out = compare_held_out(found, draws)
        if has_labels:
            fitted = calibrated(fitted, log, _stand_ins(found, draws))
        values, intervals = values | surface.value(surface.best), intervals | intervals_of(found, draws)
        for name, ends in intervals_of(rival, draw_around_peak(rival)).items() if rival else ():
            if name in intervals:
                both = np.array([*ends, *intervals[name]])
                intervals[name] = both.min(axis=0).tolist(), both.max(axis=0).tolist()

    on_ridge, log_likelihood = redundant(fitted, values), float(logs.sum())
    of_dread, confounded = _doubts_of_dread(found, draws, intervals, on_ridge)
    for each in surface.parameters:
        if each.name in on_ridge + confounded:  # Any value will do, for some value of the others.
            low, high = each.values(np.array([np.zeros_like(each.start), np.ones_like(each.start)])).tolist()
            intervals[each.name] = low, high
    unpinned = [each.name for each in surface.parameters if each.is_loose(*intervals[each.name])]
    doubts = [*_doubts_of_search(found, [name for name in unpinned if name not in confounded], on_ridge), *of_dread]
    doubts += doubts_of_model(surface, log_likelihood, held_out)
    if disagreement:
        advice = "give the problem those values, and fix them"
        doubts.append(f"{disagreement}. Its alarms would misplace the change, so {advice}")
    for doubt in doubts:
        warn(doubt, FitWarning)
    notes = [*log.notes, *choices]
    assumed = {name: value for name, value in known_values(fitted, sample).items() if name not in values}
    return Fit(fitted, values, intervals, log_likelihood, unpinned, held_out, doubts, found.shortfalls, notes, assumed)


def _with_room_for(log: Log, problem: Problem) -> Problem:
    """A problem by which to read the log. At its given values, a user's agent may never take the log's last action."""
    last, layout = log._roles["action"].max(), layout_of(problem)
    if not problem._parametric_agents or layout.second_actions or last not in range(layout.actions, MAX_ACTIONS):
        return problem
    return problem.replace(agent=ThresholdAgent([], [int(last)]))


def _stand_ins(found: Search, draws: Floats) -> list[Problem]:
    """Fits that each leave out some episodes, where calibrating needs them. `draws` lie around the peak."""
    sample, numbers = found.surface.sample, len(found.surface.start)
    if numbers <= FEW_NUMBERS or not 1 < sample.episode_count < EPISODES_PER_NUMBER * numbers:
        return []
    folds = min(FOLDS, sample.episode_count)
    surfaces = [found.surface.on(sample.part(sample.episodes % folds != fold)) for fold in range(folds)]
    return [surface.problem(found.polish(surface, draws).point) for surface in surfaces]


class _Choice(NamedTuple):
    """The search of the model that was chosen, why it was, and that of a `rival` that fits about as well."""

    found: Search
    notes: list[str]
    rival: Search | None = None


def _likelier(given: Search, other: Search) -> _Choice:
    """Choose between agents who are naive or not, as they were given, and the other kind."""
    kinds = ["naive" if value_of(each.surface.given, "naive") else "sophisticated" for each in (given, other)]
    if (gain := given.surface.highest - other.surface.highest) < -given.plausible_drop:
        return _likelier(other, given)
    if gain <= given.plausible_drop:
        outcome = f"They stay {kinds[0]}; the intervals cover both"
        return _Choice(given, [f"the log cannot tell naive agents from sophisticated ones. {outcome}"], other)
    # A row that the others rule out has only a finite price in the search, so their true loss may be larger.
    margin = f"by {gain:,.6g} or more in log-likelihood"
    return _Choice(given, [f"{kinds[0]} agents are likelier than {kinds[1]} ones, {margin}"])


def _without_herding(problem: Problem) -> Problem | None:
    """The problem in which everyone shows their signal, if that is a special case of this one."""
    members = getattr(problem.agent, "members", ())
    if len(members) < 2 or SignalAgent() not in members or layout_of(problem).kind is not OneStage:
        return None
    simple = problem.replace(agent=SignalAgent())
    return simple if layout_of(simple) == layout_of(problem) else None


def _preferred(herding: Search, simple: Search) -> _Choice:
    """Choose by the Bayesian information criterion, and say why."""
    gain = herding.surface.highest - simple.surface.highest
    extra = len(herding.surface.start) - len(simple.surface.start)
    needed = 0.5 * extra * math.log(max(len(herding.surface.sample), 10))
    figures = f"it raises the log-likelihood by {max(gain, 0):,.1f}, where {extra} more numbers call for {needed:.1f}"
    if gain > needed:
        return _Choice(herding, [f"herding helps to explain the log: {figures}"])
    note = f"herding does not help, so in the fitted model everyone acts on their own signal: {figures}"
    return _Choice(simple, [note])


def _doubts_of_search(found: Search, unpinned: list[str], on_ridge: list[str]) -> Iterator[str]:
    if not found.is_sure:
        yield (
            f"the search may have missed the peak: only {found.agreeing} of {len(found.peaks)} independent starts "
            f"reached the best log-likelihood, and the next fell {found.shortfalls[found.agreeing]:,.1f} short. The "
            "intervals were widened to take in what other starts found. Raise the effort, or free fewer parameters"
        )
    if on_ridge := [name for name in on_ridge if name in unpinned]:
        yield (
            f"the log cannot pin down {', '.join(on_ridge)}: such an agent shows only where it switches action, just "
            "as a ThresholdAgent does, and many values give the same switch points. Free fewer"
        )
    if loose := [name for name in unpinned if name not in on_ridge]:
        yield f"the log cannot pin down {', '.join(loose)}: values far apart fit it about as well"


def _doubts_of_dread(
    found: Search, draws: Floats, intervals: dict[str, tuple[Any, Any]], on_ridge: list[str]
) -> tuple[list[str], list[str]]:
    """What a `DeadlineAgent`'s dread and present bias owe to each other, and the names that are lost by it."""
    surface, pair = found.surface, ("beta", "present_bias")
    agent = next((each for each in surface.problem(surface.best)._agents if isinstance(each, DeadlineAgent)), None)
    if agent is None or not (free := [name for name in pair if name in intervals]):
        return [], []
    lowest, highest = intervals.get("dread_power", [agent.dread_power] * 2)
    if not (agent.naive or lowest <= 1 <= highest):
        held = [f"{name} = {getattr(agent, name):g}" for name in pair if name not in free]
        return [f"{free[0]} rests on {value}, which was held. Free it too" for value in held], []

    def combination(points: Floats) -> dict[str, Floats]:
        beta, bias = (surface.values(points).get(name, getattr(agent, name)) for name in pair)
        return {"": (bias + beta) / np.maximum(1 - bias, 1e-12)}

    known = "(present_bias + beta) / (1 - present_bias)"
    if set(on_ridge).issubset(pair):
        known += ", which lies from {:.4g} to {:.4g}".format(*intervals_of(found, draws, combination)[""])
    doubt = (
        f"the log cannot pin down {', '.join(free)}, nor tell whether people anticipate: for naive agents, and at a "
        f"dread_power of 1, dread acts just as present bias does. At most a combination is known, {known}"
    )
    return [doubt], free
