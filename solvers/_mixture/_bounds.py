"""Bounds on the optimum of a mixture, from the optima of its kinds and from sampled paths.

Any policy costs `told`, the mean of the kinds' optima, plus the mean sum of its gaps under the true kind. After any
events, the bank gives the mean gap of stopping, S, and that of waiting, W.

- The detector stops once S <= haste * W. With a haste of 1 it would wait for news of the kind that may never come. So
  its haste is tuned on one sample of paths, and its cost on a fresh one is the upper bound.
- The lower bound is the least mean sum of gaps that any rule has on the first sample, by backward induction: paths
  whose banks are the same at a step must act alike. A rule that is fitted to a sample does better there, on average,
  than the best rule does in truth.

No gap is negative, so stopping is optimal once S <= W, and no path need go further.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.envs._dynamics import Options, agents_act, begin, carry_on, start_streams
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import LANE, Lanes, make_scratch
from anticq_gym.model._follow import EVENT
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._nudge import STOP, WAIT
from anticq_gym.solvers._gaps import Advantages
from anticq_gym.solvers._mixture._bank import Banks
from anticq_gym.solvers._solution import Solution

LEAST_CHANGE_RATE = 1e-4
MOST_PATHS, MOST_STEPS, MOST_FILTER_STEPS = 40_000, 4e6, 1.6e8
"""The size of a sample, with its steps counted up to the mean time of the change. More narrows the bounds, slowly."""
HASTES = np.geomspace(1, 256, 25)
STANDARD_ERRORS = 3
"""Each bound allows for so many, and for so many of the dearest paths that the sample may have missed."""
CHECKED_PATHS = 1000
"""On so many paths, the bank's gaps are checked against the kinds' solutions."""
WIDE = 0.03
"""Bounds that are further apart than this share of the cost draw a warning."""
FIRST_SEED = 2**61
"""Apart from the seeds of training, of the baselines and of scoring."""


@dataclass(frozen=True, eq=False)
class MixtureSolution:
    """What is known of the optimum of a mixture. `Detector` and `optimal_policy` give a detector within the bounds.

    Attributes:
        cost: The middle of the bounds.
        bounds: A lower and an upper bound on the optimal cost. They are sampled, and allow for three standard errors.
        told: The optimal cost of one who is told the kind.
        converged: Whether the bounds are within 3% of each other.
        certified: False, since sampled bounds are no guarantee.
    """

    problem: Mixture = field(repr=False)
    cost: float
    bounds: tuple[float, float]
    told: float
    converged: bool
    _advantages: Advantages = field(repr=False)
    _haste: float = field(repr=False)
    certified: bool = False

    @property
    def _error(self) -> float:
        return self.bounds[1] - self.cost


class _Level(NamedTuple):
    """The paths that are still going at one step. Those with the same bank share a node."""

    paths: Integers
    nodes: Integers
    stopping_gaps: Floats
    """By node, as are the next."""
    waiting_gaps: Floats


def bound(mixture: Mixture, solutions: Sequence[Solution]) -> MixtureSolution:
    """`solutions` are those of the kinds."""
    banks = Banks(mixture, Advantages.of(solutions))
    rate, price = mixture._least_rate, mixture.kinds[0].false_alarm_cost
    count = int(min(MOST_PATHS, rate * MOST_STEPS, max(rate * MOST_FILTER_STEPS / len(solutions), CHECKED_PATHS)))
    levels, true_states = _sample(banks, count, FIRST_SEED, haste=1.0)
    haste = float(min(HASTES, key=lambda haste: _gap_sums(levels, haste).mean()))
    fitted, fresh = _gap_sums(levels), _gap_sums(_sample(banks, count, FIRST_SEED + count, haste)[0], haste)

    def error(sums: Floats) -> float:
        return float(STANDARD_ERRORS * (sums.std() / math.sqrt(count) + max(price, sums.max()) / count))

    told, least, most = np.dot(mixture.shares, [(each.cost, *each.bounds) for each in solutions])
    allowance = _interpolation_error(banks, solutions, true_states)
    lower = float(least + max(fitted.mean() - error(fitted) - allowance, 0.0))
    upper = float(most + fresh.mean() + error(fresh) + allowance)
    cost, converged = (lower + upper) / 2, upper - lower <= WIDE * upper
    return MixtureSolution(mixture, cost, (lower, upper), float(told), converged, banks.advantages, haste)


def _sample(banks: Banks, count: int, seed: int, haste: float) -> tuple[list[_Level], Any]:
    """Simulate paths until the detector with this haste stops. Also return the true states of the first few."""
    setup, lanes = Setup(banks.mixture, "memory", split="test"), np.zeros(count, LANE)
    scratch, paths = make_scratch(setup.packed, setup.layout.actions, count), np.arange(count)
    start_streams(lanes, paths, paths.astype(np.uint64) + np.uint64(seed))
    _begin(setup.packed.problems, lanes)
    states, nodes, levels, true_states = banks.start(1), np.zeros(count, np.int64), [], []
    summaries = banks.first_summary
    for _ in range(setup.step_limit + 1):
        levels.append(_Level(paths, nodes, summaries["stopping_gap"].copy(), summaries["waiting_gap"].copy()))
        checked = paths[: np.searchsorted(paths, CHECKED_PATHS)]
        true_states.append([checked, *(lanes[name][checked] for name in ("problem", "belief", "bin"))])
        going = (summaries["stopping_gap"] > haste * summaries["waiting_gap"])[nodes]
        paths, nodes = paths[going], nodes[going]
        if not len(paths):
            break
        _wait(setup.packed, setup.options, lanes, paths, scratch)
        events = last_events_of(lanes, paths)
        # The bank is updated once for each node and event. Then the nodes whose banks have become equal are merged.
        keys = nodes << 24 | events["bin"].astype(np.int64) << 16 | events["second_action"].astype(np.int64) << 8
        keys = np.arange(len(paths)) if setup.layout.second_actions else keys | events["first_action"]
        _, firsts, branches = np.unique(keys, return_index=True, return_inverse=True)
        states = states.take(nodes[firsts], axis=0)
        summaries = banks.follow(states, np.arange(len(firsts)), events[firsts])
        prints = summaries["fingerprint"] + 1j * summaries["belief"]
        _, firsts, merged = np.unique(prints, return_index=True, return_inverse=True)
        nodes = firsts[merged[branches]]
    return levels, [np.concatenate(column) for column in zip(*true_states, strict=True)]


def _gap_sums(levels: list[_Level], haste: float | None = None) -> Floats:
    """For each path, under the detector with this haste, or else under the rule that is best for these very paths."""
    sums = np.zeros(len(levels[0].paths))
    from_here = np.zeros(len(sums))  # The mean over the path's node, which is all that a choice before it may go by.
    for level in reversed(levels):
        paths, nodes, stopping, waiting = level
        if haste is None:
            visits = np.maximum(np.bincount(nodes, minlength=len(waiting)), 1)
            going_on = waiting + np.bincount(nodes, from_here[paths], len(waiting)) / visits
            stops, from_here[paths] = stopping <= going_on, np.minimum(stopping, going_on)[nodes]
        else:
            stops = (stopping <= haste * waiting) | (level is levels[-1])
        sums[paths] = np.where(stops[nodes], stopping[nodes], waiting[nodes] + sums[paths])
    return sums


def _interpolation_error(banks: Banks, solutions: Sequence[Solution], true_states: Any) -> float:
    """How far the mean sum of the bank's gaps can be from that of the solutions' own, whenever a rule stops."""
    paths, problems, beliefs, bins = true_states
    kinds, (waiting, stopping) = banks.mixture._kind_of[problems], np.zeros((2, paths.max() + 1))
    advantages = banks.advantages.at(kinds * banks.mixture._layout.bins + bins, beliefs)
    for kind, solution in enumerate(solutions):
        own = kinds == kind
        gaps = solution.q(beliefs[own], bins[own]) - solution.value(beliefs[own], bins[own])[:, None]
        np.add.at(waiting, paths[own], np.abs(gaps[:, WAIT] - np.maximum(advantages[own], 0)))
        np.maximum.at(stopping, paths[own], np.abs(gaps[:, STOP] - np.maximum(-advantages[own], 0)))
    return float((waiting + stopping).mean())


def last_events_of(lanes: Lanes, chosen: Integers) -> Any:
    """The latest `EVENT` of each of the chosen lanes."""
    return lanes.take(chosen)[list(EVENT.names or ())].astype(EVENT)


@kernel
def _begin(problems: Any, lanes: Lanes) -> None:
    for index in range(len(lanes)):
        begin(problems, lanes[index])


@kernel
def _wait(packed: Any, options: Options, lanes: Lanes, chosen: Integers, scratch: Any) -> None:
    """The env's step, in the chosen lanes alone."""
    for index in chosen:
        carry_on(packed.problems, options, lanes[index], WAIT)
    agents_act(packed, lanes, chosen, scratch)
