"""The likelihood of many parameter values at once, for one-stage agents with finite signals.

Building a `Problem` and its tables takes far longer than weighing a log under it, and a search does that tens of
thousands of times. Here the values go straight into arrays, with the points side by side so that the processor works
on several at a time. Only the search uses this. What a fit reports comes from `Sample`, and tests hold the two
together.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import allocating
from anticq_gym.logs._likelihood import ALMOST_ONE, Sample
from anticq_gym.model._agents import DeadlineAgent, Population
from anticq_gym.model._packing import OneStage
from anticq_gym.model._problem import Problem
from anticq_gym.model._switches import TIE

NAMES = frozenset({"change_rate", "initial_belief", "signal_matrix", "lapse", "shares", "switch_points"})
"""The parameters that may differ from point to point, besides those of a `DeadlineAgent`."""
LEAST_LIKELIHOOD = 1e-12
"""What an impossible row counts for, so that a search can tell few of them from many."""
LONGEST_BLOCK = 16
"""The chances of so many rows can be multiplied without underflow."""
_LEAST_SHARE, _LARGEST_ODDS = 1e-80, 1e280


class Batch(NamedTuple):
    """Many problems, along the last axis of each array.

    The likelihood of an action is a step function of the public odds of the change. It has a step for each pair of a
    switch point and a signal, at the odds where that signal begins to carry an agent across that point.
    """

    change_rates: Floats
    initial_beliefs: Floats
    lowest: Floats
    """By action and hidden state: the likelihood under all steps."""
    step_odds: Floats
    step_heights: Floats
    """By step and hidden state: the chance of that member with that signal."""
    step_signs: Floats
    """By action and step: 1 where agents switch to the action, and -1 where they leave it. It has no last axis."""


def applies(problem: Problem, names: list[str], sample: Sample) -> bool:
    if sample.layout.kind is not OneStage or problem.signal_matrix is None:
        return False
    has_lottery = any(member.weights for member in problem._members)
    of_deadlines = [agent._parameters() for agent in problem._agents if isinstance(agent, DeadlineAgent)]
    return not has_lottery and NAMES.union(*of_deadlines).issuperset(names)


def batch_of(problem: Problem, values: Mapping[str, Floats], actions: int) -> Batch:
    """`values` has, for each free parameter, its values along the first axis. The rest are as in `problem`."""
    count = len(next(iter(values.values())))
    population = problem.agent if isinstance(problem.agent, Population) else Population([problem.agent])

    def each(name: str, fixed: object) -> Floats:
        own = values[name] if name in values else np.broadcast_to(fixed, (count, *np.shape(fixed)))  # type: ignore
        return np.moveaxis(own, 0, -1).astype(float, order="C")

    matrix, lapse = each("signal_matrix", problem._finite_signals), each("lapse", population.lapse)
    shares = each("shares", population.shares) * (1 - lapse)
    signals = matrix.shape[1]
    ratios = np.maximum(matrix[0], _LEAST_SHARE) / np.maximum(matrix[1], _LEAST_SHARE)
    lowest = np.zeros((actions, 2, count)) + lapse / actions
    odds, heights, signs = [np.zeros((0, count))], [np.zeros((0, 2, count))], [np.zeros((0, actions))]
    for agent, member, share in zip(population.members, problem._members, shares, strict=False):
        if member.reads == "signal":
            lowest[:signals] += share * matrix.swapaxes(0, 1)
            continue
        if isinstance(agent, DeadlineAgent):
            points, taken = _deadline_switches(agent, each)
        else:
            table = member.table
            points = each("switch_points" if "switch_points" in agent._parameters() else "", table.switch_points[0])
            taken = [table.actions[plan] for plan in table.plans[0]]
        lowest[taken[0]] += share
        for point, sign in zip(points, np.diff(np.eye(actions)[taken], axis=0), strict=True):
            odds.append(point / np.maximum(1 - point, _LEAST_SHARE) * ratios)
            heights.append(share * matrix.swapaxes(0, 1))
            signs.append(np.tile(sign, (signals, 1)))
    return Batch(
        np.minimum(each("change_rate", problem.change_rate), ALMOST_ONE),
        np.minimum(each("initial_belief", problem.initial_belief), ALMOST_ONE),
        lowest,
        np.ascontiguousarray(np.concatenate(odds)),
        np.ascontiguousarray(np.concatenate(heights)),
        np.concatenate(signs).T.copy(),
    )


def _deadline_switches(agent: DeadlineAgent, each: Callable[[str, float], Floats]) -> tuple[Floats, list[int]]:
    """The switch points of `DeadlineAgent._table` by wait and by problem, and the days before and between them.

    All problems must have equally many, so none is left out: one that is out of reach is infinite.
    """
    effort, loss, bias, beta = (each(name, getattr(agent, name)) for name in ("effort", "loss", "present_bias", "beta"))
    last_day = agent.days - 1
    waits = np.arange(min(last_day, 1) if agent.naive else last_day, 0, -1)[:, None]
    dread = beta * waits ** each("dread_power", agent.dread_power)
    saving, harm = (1 - bias) * effort * (1 - TIE), loss * (1 + bias * (waits - 1) + dread)
    points = np.where(saving > harm, np.inf, saving / np.maximum(harm, _LEAST_SHARE))
    return points, [last_day, *(last_day % waits.ravel()).tolist()]


def block_logs(batch: Batch, sample: Sample, firsts: Integers) -> Floats:
    """By block of rows and by point, the sum of `Sample.joint_logs`.

    `firsts` are the first rows of the blocks. No block spans two episodes, or is longer than `LONGEST_BLOCK`.
    """
    actions = sample.events["first_action"].astype(np.int64)
    chances = _block_chances(batch, actions, sample.changed, sample.starts[firsts], np.append(firsts, len(sample)))
    return np.log(chances)


@allocating
def _block_chances(batch: Batch, actions: Integers, known: Integers, starts: Flags, bounds: Integers) -> Floats:
    """The public belief as in `model/_filter.py` but in odds, and the forward algorithm as in `_likelihood.py`."""
    rates, count = batch.change_rates, len(batch.change_rates)
    chances, growth = np.empty((len(starts), count)), np.empty(count)
    odds, before, after = np.empty(count), np.empty(count), np.empty(count)
    unchanged, changed = np.empty(count), np.empty(count)
    for block in range(len(starts)):
        if starts[block]:
            for point in range(count):
                changed[point], unchanged[point] = batch.initial_beliefs[point], 1 - batch.initial_beliefs[point]
                odds[point], growth[point] = changed[point] / unchanged[point], 1 / (1 - rates[point])
        for row in range(bounds[block], bounds[block + 1]):
            action = actions[row]
            for point in range(count):
                odds[point] = (odds[point] + rates[point]) * growth[point]
                before[point], after[point] = batch.lowest[action, 0, point], batch.lowest[action, 1, point]
            for step in range(len(batch.step_odds)):
                sign = batch.step_signs[action, step]
                if sign != 0:
                    for point in range(count):
                        reached = sign * (odds[point] >= batch.step_odds[step, point])
                        before[point] += reached * batch.step_heights[step, 0, point]
                        after[point] += reached * batch.step_heights[step, 1, point]
            may_stay, may_move = 1.0 * (known[row] != 1), 1.0 * (known[row] != 0)
            for point in range(count):
                if_before, if_after = max(before[point], LEAST_LIKELIHOOD), max(after[point], LEAST_LIKELIHOOD)
                odds[point] = min(odds[point] * if_after / if_before, _LARGEST_ODDS)
                changed[point] = (changed[point] + unchanged[point] * rates[point]) * if_after * may_move
                unchanged[point] *= (1 - rates[point]) * if_before * may_stay
        for point in range(count):
            total = unchanged[point] + changed[point]
            chances[block, point] = total
            unchanged[point], changed[point] = max(unchanged[point] / total, _LEAST_SHARE), changed[point] / total
    return chances
