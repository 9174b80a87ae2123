"""The parameters that a fit may free, each laid over the unit cube that the search works in."""

import contextlib
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.logs._fitting._ridges import few_probes, redundant
from anticq_gym.logs._likelihood import Sample
from anticq_gym.model._agents import Population
from anticq_gym.model._packing import PublicGaussian
from anticq_gym.model._problem import Problem

MAX_NUMBERS = 140
"""Enough for the largest signal matrix, and a few more."""
FEWEST_STARTS = 5
"""The initial belief shows only at the start of an episode, so by default it is free only with so many episodes."""
SWITCH_RANGE = 10.0
"""Switch points are sought up to these log-odds, on either side of an even belief."""
LARGEST_SHIFT = 30.0
"""As `Problem` allows."""
USERS_RANGE = 1000
"""A parameter of a `ParametricAgent` is sought up to so many times its given size, which counts as 1 if it is 0."""
LOOSE_WIDTH = 0.5
"""An interval that covers this share of its parameter's range says next to nothing."""
AT_LIMIT = 0.01
"""An interval that comes within this share of the range of a limit of the search may go on beyond it."""
_OF_PROBLEMS = ("change_rate", "initial_belief", "signal_matrix", "signal_shift", "bin_matrices", "lapse")
_OF_PUBLIC_SIGNALS = ("signal_mean", "signal_scale")


class Parameter(NamedTuple):
    name: str
    start: Floats
    """The place of the problem's own value in the cube, with one coordinate for each free number."""
    values: Callable[[Floats], Floats]
    """From places to values, both along the first axis."""
    is_loose: Callable[[Any, Any], bool]
    """Whether an interval from a low to a high value says next to nothing, or runs into a limit of the search."""

    @property
    def of_agent(self) -> bool:
        """Whether it moves the points at which agents switch action, so that the likelihood may have many peaks."""
        return self.name not in (*_OF_PROBLEMS, *_OF_PUBLIC_SIGNALS, "shares")


def parameters_of(
    problem: Problem, free: Sequence[str] | None, sample: Sample, fixed: Collection[str] = ()
) -> list[Parameter]:
    """Check the names in `free`. By default they are all that the log can inform, but for the `fixed` ones."""
    known, least_chance = known_values(problem, sample), 0.0
    if free is None:
        free = [name for name in informed_names(problem, sample) if name not in fixed]
        least_chance = 0.5 / (len(sample) + 1)  # What this log never shows may come up in the next. It gets half a row.
    parameters = []
    for name in dict.fromkeys([free] if isinstance(free, str) else free):
        if name in ("delay_cost", "false_alarm_cost"):
            raise ValueError(f"{name} cannot be fitted: it is yours to choose, and has no effect on what agents do")
        if name == "shares" and not isinstance(problem.agent, Population):
            raise ValueError("shares can be fitted only where the agent is a Population; see docs/logs.md for a file")
        _checks.choice("parameter to free", name, known)
        problem.replace(**{name: known[name]})  # This refuses a name that two members share.
        parameters.append(_parameter(problem, name, sample, least_chance))
    if not 1 <= (count := _count(parameters)) <= MAX_NUMBERS:
        raise ValueError(
            f"free must stand for 1 to {MAX_NUMBERS} numbers, and stands for {count}. Choose from: {', '.join(known)}"
        )
    return parameters


def informed_names(problem: Problem, sample: Sample) -> list[str]:
    """The names of all the parameters that a log can inform together."""
    known, chosen = known_values(problem, sample), list[Parameter]()
    for name in known:
        parameter = _parameter(problem, name, sample, 0.0)
        owners = [agent for agent in problem._agents if name in agent._parameters()]
        left_out = (
            (name == "initial_belief" and sample.episode_count < FEWEST_STARTS)
            or name == "dread_power"  # It says what dread is, and means nothing where there is none.
            or (name == "lapse" and problem._reveals_signal)  # The signal matrix can stand in for it.
            or len(owners) > 1
            or (owners and redundant(problem, {each.name: known[each.name] for each in (*chosen, parameter)}))
            or not len(parameter.start)
            or _count([*chosen, parameter]) > MAX_NUMBERS
        )
        if not left_out:
            chosen.append(parameter)
    return [parameter.name for parameter in chosen]


def known_values(problem: Problem, sample: Sample) -> dict[str, Any]:
    """By name, the problem's own value of each parameter that a fit could free."""
    names = [name for name in _OF_PROBLEMS if value_of(problem, name) is not None]
    names += _OF_PUBLIC_SIGNALS if sample.layout.kind is PublicGaussian else ()
    # Of parameters that make up for each other, the first is fitted by default. Let that be the weight of anticipation.
    of_agent = sorted(problem.agent._parameters(), key=lambda name: name != "beta")
    names += [name for name in of_agent if _is_continuous(problem, name)]
    return {name: value_of(problem, name) for name in names}


def _count(parameters: Sequence[Parameter]) -> int:
    return sum(len(each.start) for each in parameters)


def _of_users(problem: Problem) -> dict[str, Any]:
    return {name: value for agent in problem._parametric_agents for name, value in agent.parameters.items()}


def _is_continuous(problem: Problem, name: str) -> bool:
    """A user's parameter may also be a word, a flag or a count. Only building the agent tells a count from a weight."""
    if name not in _of_users(problem):
        return name not in ("members", "actions", "days", "naive")
    if (value := np.asarray(value_of(problem, name))).dtype.kind != "i":
        return value.dtype.kind == "f"
    for step in (0.001, -0.001):
        with contextlib.suppress(ValueError), few_probes():
            problem.replace(**{name: (value + step).tolist()})
            return True
    return False


def value_of(problem: Problem, name: str) -> Any:
    """The problem's own value. An agent that is no population has a lapse of 0."""
    if name in (of_users := _of_users(problem)):
        return of_users[name]
    owners = [problem, problem.agent, *problem._agents]
    return next((getattr(owner, name) for owner in owners if hasattr(owner, name)), 0.0)


def _parameter(problem: Problem, name: str, sample: Sample, least_chance: float) -> Parameter:
    """The lapse, or else the chance of each signal, is kept above `least_chance`."""
    given = value_of(problem, name)
    if name in _of_users(problem):
        # Of either sign, with 0 in the middle. The scale is logarithmic, but for what is small beside the given value.
        unit, span = (float(np.abs(given).max()) or 1.0) / 10, math.asinh(10 * USERS_RANGE)
        return _scaled(name, given, lambda place: unit * np.sinh(span * (2 * place - 1)))
    if name == "change_rate":
        return _logarithmic(name, given, max(min(1e-5, given / 10), 1e-9), 1.0)
    if name == "signal_matrix":
        return _signal_matrix(problem, least_chance)
    if name == "signal_shift":
        largest = min(max(8, 2 * abs(given)), LARGEST_SHIFT)
        if problem._reveals_signal:
            return _linear(name, given, -largest, largest)
        # The sign of a private signal has no effect on what agents do.
        return _logarithmic(name, given or 1.0, *sorted(np.copysign([0.02, largest], given)))
    if name in _OF_PUBLIC_SIGNALS:
        low, high = float(sample.actions.min()), float(sample.actions.max())
        span = high - low or 1.0
        if name == "signal_mean":
            return _linear(name, given, low - span, high + span)
        return _logarithmic(name, given, 1e-5 * span, 2 * (span + abs(low - problem.signal_mean)))
    if name in ("shares", "bin_matrices"):
        return _rows(name, given, least_chance if name == "bin_matrices" else 0.0)
    if name in ("lapse", "initial_belief", "present_bias"):
        least = least_chance if name == "lapse" else 0.0
        return _scaled(name, given, lambda place: least + (1 - least) * _chance_at(place), walls=(0, 1))
    if name == "dread_power":
        return _linear(name, given, 0, 6)
    if name == "switch_points":
        return _scaled(name, given, lambda place: expit(SWITCH_RANGE * (2 * np.sort(place) - 1)))
    if name == "reward_matrix":
        largest = 2 * max(float(np.abs(given).max()), 1e-6)
        return _linear(name, given, -largest, largest)
    # Any other number of an agent runs from 0 to 100 times its given value, which lies near the middle.
    unit = given or 0.2
    return _scaled(name, given, lambda place: unit * place / (1 - 0.99 * place), walls=(0,))


def _scaled(name: str, given: Any, value_at: Callable[[Floats], Floats], walls: Collection[int] = ()) -> Parameter:
    """`value_at` rises with the place in the cube. The parameter could go beyond each end that is not among `walls`."""

    def values(places: Floats) -> Floats:
        return value_at(places).reshape(len(places), *np.shape(given))

    def is_loose(low: Any, high: Any) -> bool:
        low, high = _place_of(value_at, np.ravel(low)), _place_of(value_at, np.ravel(high))
        at_limit = ((0 not in walls) & (low < AT_LIMIT)) | ((1 not in walls) & (high > 1 - AT_LIMIT))
        return bool(((high - low > LOOSE_WIDTH) | at_limit).any())

    return Parameter(name, _place_of(value_at, np.ravel(given)), values, is_loose)


def _place_of(value_at: Callable[[Floats], Floats], values: Floats) -> Floats:
    """The inverse of a scale, by bisection down to the last digit. A value beyond the scale gets its end."""
    places = np.zeros(values.shape)
    for step in 0.5 ** np.arange(1, 64):
        places = np.where(value_at(places + step) <= values, places + step, places)
    return places


def _linear(name: str, given: Any, low: float, high: float) -> Parameter:
    return _scaled(name, given, lambda place: low + (high - low) * place)


def _logarithmic(name: str, given: float, low: float, high: float) -> Parameter:
    return _scaled(name, given, lambda place: high * np.exp(math.log(high / low) * (place - 1)))


def _chance_at(place: Floats) -> Floats:
    """On this scale a count tells as much about a chance near 0 or 1 as about one near a half."""
    return np.sin(0.5 * np.pi * place) ** 2


def _rows(name: str, given: Any, least: float, arrange: Callable[[Floats], Floats] = np.asarray) -> Parameter:
    """Rows of chances that sum to 1. Each entry takes a share of what those before it have left."""
    rows = np.array(given, float).reshape(-1, np.shape(given)[-1])
    least = min(least, 0.1 / rows.shape[1])

    def values(places: Floats) -> Floats:
        chances = np.ones((len(places), *rows.shape))
        chances[..., :-1] = _chance_at(places.reshape(len(places), len(rows), -1))
        chances[..., 1:] *= np.cumprod(1 - chances[..., :-1], axis=-1)
        return arrange(least + (1 - least * rows.shape[1]) * chances).reshape(len(places), *np.shape(given))

    def is_loose(low: Any, high: Any) -> bool:
        return bool((np.subtract(high, low) > LOOSE_WIDTH).any())

    left = np.maximum(1 - rows.cumsum(axis=1) + rows, 1e-12)
    return Parameter(name, _place_of(_chance_at, rows / left)[:, :-1].ravel(), values, is_loose)


def _signal_matrix(problem: Problem, least: float) -> Parameter:
    if any(member.reads == "signal" for member in problem._members):
        return _rows("signal_matrix", problem.signal_matrix, least)

    def by_evidence(matrices: Floats) -> Any:
        return np.argsort(np.arctan2(matrices[:, 1:], matrices[:, :1]), kind="stable")

    # Private signals can trade their numbers with no effect, so they keep the order of evidence that they came in.
    ranks = np.argsort(by_evidence(np.array([problem.signal_matrix])).ravel())
    return _rows(
        "signal_matrix",
        problem.signal_matrix,
        least,
        lambda matrices: np.take_along_axis(matrices, by_evidence(matrices)[..., ranks], axis=-1),
    )
