"""The paper's Protocol 1, written once. A lane is one episode in progress, held in one record.

Each lane has a random generator that is small enough to live in its record: SplitMix64 (Steele, Lea and Flood 2014),
with the generator's key mixed into every output, so that two seeds never give shifted copies of one sequence. NumPy's
generators cannot be held in an array, and passing one to a kernel costs more than a step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import by_class, inline, unsigned
from anticq_gym.model._events import (
    Lanes,
    find_region,
    remembered_likelihoods,
    row_of,
    second_actions,
    slot_of,
    update_belief,
    weigh_both_actions,
    weigh_move,
    weigh_reading,
)
from anticq_gym.model._nudge import FIRST_NUDGE
from anticq_gym.model._packing import OneStage, OneStageWithState, Packed, PrivateGaussian, PublicGaussian, TwoStage
from anticq_gym.tasks._table import REWARDS

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def scramble(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def start_streams(lanes: Any, chosen: Any, seeds: Any) -> None:
    """`seeds` is an array of unsigned 64-bit words, on which NumPy wraps around as a kernel does."""
    lanes["key"][chosen] = keys = scramble(seeds + _GOLDEN)
    lanes["counter"][chosen] = scramble(keys + _GOLDEN)


def seed_generators(lanes: Any, chosen: Any, seeds: Any) -> None:
    """Start the generator of each chosen record from its seed."""
    words = [seed if type(seed) is int and 0 <= seed < 2**64 else _seed_word(seed) for seed in seeds]
    start_streams(lanes, np.array(chosen, np.int64), np.array(words, np.uint64))


def _seed_word(seed: Any) -> int:
    seed = _checks.integer("seed", seed, 0)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@inline
def _next_word(lane: Any) -> Any:
    lane["counter"] += _GOLDEN
    return scramble(lane["counter"] ^ lane["key"])


@inline
def fork(parent: Any, lane: Any) -> None:
    """Seed a lane's generator from that of another record."""
    lane["key"] = _next_word(parent)
    lane["counter"] = _next_word(parent)


@inline
def uniform(lane: Any) -> float:
    """A draw from [0, 1)."""
    return float(np.int64(_next_word(lane) >> np.uint64(11))) * 2.0**-53


@inline
def normal(lane: Any) -> float:
    return math.sqrt(-2.0 * math.log(1.0 - uniform(lane))) * math.cos(2.0 * math.pi * uniform(lane))


_EXPECTED, _TERMINAL, _FLAT = (REWARDS.index(name) for name in ("expected", "terminal", "flat"))


class Options(NamedTuple):
    """What an env adds to its problems. A column of the observation is 0 where there is none."""

    step_limit: int
    reward: int
    memory: bool
    second_column: int = 0
    reading_column: int = 0
    bin_column: int = 0
    way_column: int = 0
    action_count: int = 2


@inline
def begin(problems: Any, lane: Any) -> None:
    count = problems[0]["problem_count"]
    if count > 1:
        lane["problem"] = int(uniform(lane) * count)
    problem = problems[lane["problem"]]
    belief = problem["initial_belief"] if problem["initial_belief"] >= 0.0 else uniform(lane)
    lane["belief"] = belief
    lane["changed"] = belief > 0.0 and uniform(lane) < belief
    lane["bin"] = problem["initial_bin"]
    lane["steps"] = 0
    lane["delay"] = 0
    lane["paid"] = 0.0
    lane["ended"] = False


@inline
def _settlement(problem: Any, options: Options, lane: Any) -> float:
    """What the reward of a stop gains."""
    if options.reward == _TERMINAL:
        return -problem["delay_cost"] * lane["delay"] - lane["paid"]
    # A flat reward has also charged for the steps before the change. Each of those brought the change with chance
    # `change_rate`, so on average their number is the chance that it came, over that rate.
    came_in_this_episode = lane["changed"] != 0 and lane["delay"] < lane["steps"]
    if options.reward == _FLAT and came_in_this_episode:
        return problem["delay_cost"] / problem["change_rate"]
    return 0.0


@inline
def raise_alarm(problems: Any, options: Options, lane: Any) -> float:
    """Stop, and return the reward."""
    problem = problems[lane["problem"]]
    lane["ended"] = True
    paid_on = lane["belief"] if options.reward == _EXPECTED else float(lane["changed"])
    return problem["false_alarm_cost"] * (paid_on - 1.0) + _settlement(problem, options, lane)


@inline
def carry_on(problems: Any, options: Options, lane: Any, action: int) -> float:
    """Wait or nudge: return the reward, and let the change happen. `agents_act` completes the step."""
    problem, price = problems[lane["problem"]], 0.0
    if options.action_count > FIRST_NUDGE:
        lane["way"] = max(action - 1, 0)
        price = problems[row_of(problems, lane)]["nudge_cost"]
        lane["paid"] += price
    paid_on = lane["belief"] if options.reward == _EXPECTED else float(lane["changed"])
    if options.reward == _FLAT:
        paid_on = 1.0
    reward = 0.0 if options.reward == _TERMINAL else 0.0 - problem["delay_cost"] * paid_on - price
    lane["delay"] += lane["changed"]
    lane["steps"] += 1
    lane["changed"] |= uniform(lane) < problem["hazard"]
    return reward


@inline
def _draw(lane: Any, sums: Floats) -> int:
    """Draw an index by cumulative chances. Scaling by the total keeps rounding from picking an impossible one."""
    last = len(sums) - 1
    point = uniform(lane) * sums[unsigned(last)]
    drawn = int(sums[0] <= point)  # Two signals then need no loop, which saves a tenth of a step of many envs.
    for index in range(1, last):
        drawn += int(sums[unsigned(index)] <= point)
    return drawn


@inline
def _first_stage(packed: Any, lane: Any, bins: int) -> None:
    row = row_of(packed.problems, lane)
    find_region(packed, lane, unsigned(row * bins + lane["bin"]))
    lane["signal"] = _draw(lane, packed.signal_sums_by_region[lane["region"], lane["changed"]])
    response = packed.responses[lane["region"], lane["signal"]]
    lane["first_action"], lane["before"], lane["after"] = response["action"], response["before"], response["after"]


@inline
def _move(packed: Any, lane: Any) -> None:
    bins, lane["last_bin"] = packed.moves.shape[2], lane["bin"]
    if bins > 1:
        lane["bin"] = _draw(lane, packed.move_sums[lane["problem"], lane["changed"], lane["bin"]])
    # The factor keeps rounding from carrying the state into the next bin.
    lane["reading"] = (lane["bin"] + uniform(lane) * (1.0 - 1e-13)) / bins


def _one_stage(packed: OneStage, lanes: Lanes, chosen: Any, scratch: Any) -> None:
    for index in chosen:
        _first_stage(packed, lanes[index], 1)


def _one_stage_with_state(packed: OneStageWithState, lanes: Lanes, chosen: Any, scratch: Any) -> None:
    for index in chosen:
        _first_stage(packed, lanes[index], packed.moves.shape[2])
        _move(packed, lanes[index])
        weigh_move(packed, lanes[index])


def _two_stage(packed: TwoStage, lanes: Lanes, chosen: Any, scratch: Any) -> None:
    for index in chosen:
        _first_stage(packed, lanes[index], packed.moves.shape[2])
    # Where no agent would take another second action, the first action's likelihoods stand. The rest queue up.
    queue, waiting = scratch[packed.signals.shape[1] :], 0
    for index in chosen:
        lane = lanes[index]
        _move(packed, lane)
        lane["second_action"], queue[unsigned(waiting)] = 0, index
        waiting += int(lane["reading"] >= packed.problems[lane["problem"]]["contested"])
    for index in queue[:waiting]:
        lane = lanes[unsigned(index)]
        second_actions(packed, lane, scratch)
        lane["second_action"] = scratch[lane["signal"]]
        weigh_both_actions(packed, lane, scratch)
    for index in chosen:
        weigh_move(packed, lanes[index])


def _private_gaussian(packed: PrivateGaussian, lanes: Lanes, chosen: Any, scratch: Any) -> None:
    # This loop has no branch, so it fetches many slots into the processor's cache at once. Without it, thousands of
    # envs with long episodes take a fifth longer.
    for index in chosen:
        slot = unsigned(slot_of(lanes[index], scratch))
        lanes[index]["before"] = scratch[slot, 0, 0] + scratch[slot, -1, 1]
    for index in chosen:
        lane = lanes[index]
        slot, state, count = remembered_likelihoods(packed, lane, scratch), lane["changed"], scratch.shape[1] - 1
        total = 0.0
        for each in range(count):
            total += scratch[slot, each, state]
        point, total, action = uniform(lane) * total, 0.0, 0
        for each in range(count):
            total += scratch[slot, each, state]
            action += int(total <= point)
        lane["first_action"] = action
        lane["before"], lane["after"] = scratch[slot, unsigned(action), 0], scratch[slot, unsigned(action), 1]


def _public_gaussian(packed: PublicGaussian, lanes: Lanes, chosen: Any, scratch: Any) -> None:
    for index in chosen:
        lane = lanes[index]
        lane["reading"] = normal(lane) + packed.problems[lane["problem"]]["shift"] * lane["changed"]
        weigh_reading(packed, lane, scratch)


_draw_events = by_class(
    {
        OneStage: _one_stage,
        OneStageWithState: _one_stage_with_state,
        TwoStage: _two_stage,
        PrivateGaussian: _private_gaussian,
        PublicGaussian: _public_gaussian,
    }
)


@inline
def agents_act(packed: Packed, lanes: Lanes, chosen: Any, scratch: Any) -> None:
    """In each chosen lane one agent acts, and the belief takes in all that becomes public."""
    _draw_events(packed, lanes, chosen, scratch)
    for index in chosen:
        update_belief(packed, lanes[index])
