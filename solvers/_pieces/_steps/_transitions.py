"""One step of the belief as a sparse matrix: from the ends of each cell to points inside cells."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import by_class, inline, kernel
from anticq_gym.model._filter import likelihood_ratio, posterior, predict
from anticq_gym.model._tables import Tables, region_of
from anticq_gym.solvers._pieces._cells import Cells, along, locate, position_in
from anticq_gym.solvers._pieces._steps._kinds import Gaussian, Kind, OneStage, TwoStage, kind_of
from anticq_gym.solvers._pieces._steps._outcomes import (
    Workspace,
    make_workspace,
    most_outcomes,
    one_stage_outcomes,
)
from anticq_gym.solvers._pieces._steps._outcomes_gaussian import gaussian_outcomes
from anticq_gym.solvers._pieces._steps._outcomes_two_stage import two_stage_outcomes

MAX_LINKS = 6_000_000
NEGLIGIBLE = 1e-20
"""An outcome less likely than this is dropped; the allowance for rounding covers it."""


class Chain(NamedTuple):
    """The links of cell i are `first[i]` to `first[i + 1]`. Two columns stand for the cell's two ends.

    The new belief rises with the old, so a link maps the whole cell between its two targets.
    """

    first: Integers
    chance: Floats
    target: NDArray[np.int32]
    position: Floats
    cause: Floats
    """The likelihood ratio; with Gaussian signals, where that varies, the action."""
    bend: NDArray[np.float32]
    """By hidden state: how far the joint chance of state and outcome can stray from linear."""
    loose: Floats
    """By cell: the chance that the links misdescribe the step."""


def build_chain(tables: Tables, sources: Cells, targets: Cells) -> Chain:
    kind, count = kind_of(tables), tables.actions
    if tables.public_gaussian:
        # The value is linear on a cell, so knowing the cell of the new belief is as good as knowing it.
        edges = targets.low[1:]
        switches = np.log(np.maximum(edges, 1e-300) / np.maximum(1 - edges, 1e-300))
        count = len(targets.low)
        kind = Gaussian(switches, np.arange(count).reshape(-1, 1), tables.shares, tables.shift)
    work = make_workspace(tables, count)
    room = min(len(sources.low) * len(work.outcomes), MAX_LINKS)
    chain = Chain(
        np.zeros(len(sources.low) + 1, np.int64),
        np.empty((room, 2)),
        np.empty((room, 2), np.int32),
        np.empty((room, 2)),
        np.empty(room),
        np.empty((room, 2), np.float32),
        np.zeros(len(sources.low)),
    )
    if not _fill(kind, tables, sources, targets, work, chain):
        raise ValueError(
            f"the problem is too large to solve: one step has more than {MAX_LINKS:,} distinct transitions; "
            "use fewer bins, signals or actions"
        )
    return chain


def _one_stage(kind: OneStage, tables: Tables, bin: int, low: float, predicted: Any, work: Workspace) -> Any:
    return one_stage_outcomes(tables, region_of(tables, bin, low), bin, work), 0.0


def _two_stage(kind: TwoStage, tables: Tables, bin: int, low: float, predicted: Any, work: Workspace) -> Any:
    return two_stage_outcomes(tables, region_of(tables, bin, low), bin, predicted, work)


def _gaussian(kind: Gaussian, tables: Tables, bin: int, low: float, predicted: Any, work: Workspace) -> Any:
    return gaussian_outcomes(kind.switches, kind.choices, kind.shares, kind.shift, predicted, work), 0.0


_list_outcomes = by_class({OneStage: _one_stage, TwoStage: _two_stage, Gaussian: _gaussian})
"""Return how many there are, and the chance that they misdescribe the step."""


@kernel
def _fill(kind: Kind, tables: Tables, sources: Cells, targets: Cells, work: Workspace, chain: Chain) -> bool:
    link = 0
    for cell in range(len(sources.low)):
        bin, rate = sources.bin[cell], tables.change_rate
        predicted = predict(sources.low[cell], rate), predict(sources.high[cell], rate)
        count, chain.loose[cell] = _list_outcomes(kind, tables, bin, sources.low[cell], predicted, work)
        for index in range(count):
            if link == len(chain.cause):
                return False
            if _weigh_link(work.outcomes[index], predicted, chain, link):
                _aim_link(tables, work.outcomes[index], index, predicted, targets, chain, link)
                link += 1
        chain.first[cell + 1] = link
    return True


@inline
def _weigh_link(outcome: Any, predicted: tuple[float, float], chain: Chain, link: int) -> bool:
    likelihood, total = outcome["likelihood"], 0.0
    for end in range(2):
        chance = (1.0 - predicted[end]) * likelihood[end, 0] + predicted[end] * likelihood[end, 1]
        chain.chance[link, end] = chance
        total += chance
    for state in range(2):
        # A product of two linear functions strays from its chord by a quarter of the product of their rises.
        bend = 0.25 * (predicted[1] - predicted[0]) * abs(likelihood[1, state] - likelihood[0, state])
        bend += outcome["bend"][state] * (predicted[1] if state else 1.0 - predicted[0])
        chain.bend[link, state] = bend * 1.000001  # Rounded up, for the float32.
        total += bend
    return total > NEGLIGIBLE


@inline
def _aim_link(
    tables: Tables,
    outcome: Any,
    index: int,
    predicted: tuple[float, float],
    targets: Cells,
    chain: Chain,
    link: int,
) -> None:
    chain.cause[link] = index if tables.shift > 0.0 else outcome["ratio"]
    belief = 0.0
    for end in range(2):
        if tables.shift == 0.0:
            belief = posterior(predicted[end], outcome["ratio"])
        elif chain.chance[link, end] < 1e-200:  # The ratio has underflowed, so take the widest image.
            belief = float(end)
        else:
            ratio = likelihood_ratio(outcome["likelihood"][end, 0], outcome["likelihood"][end, 1])
            belief = max(belief, posterior(predicted[end], ratio))
        if tables.shift > 0.0 and tables.reveals_signal:
            target, position = index, position_in(targets, index, belief)
        else:
            target, position = locate(targets, outcome["bin"], belief)
        chain.target[link, end], chain.position[link, end] = target, position


@inline
def expected(chain: Chain, values: Floats, cell: int, end: int) -> float:
    """The mean value one step on."""
    total = 0.0
    for link in range(chain.first[cell], chain.first[cell + 1]):
        total += chain.chance[link, end] * along(values, chain.target[link, end], chain.position[link, end])
    return total


@kernel
def _continue_costs(delay_cost: float, beliefs: Floats, chain: Chain, values: Floats, out: Floats) -> None:
    for cell in range(len(beliefs)):
        out[cell] = delay_cost * beliefs[cell] + expected(chain, values, cell, 0)


def point_chain(tables: Tables, beliefs: Floats, bins: Integers, targets: Cells) -> Chain:
    return build_chain(tables, Cells(beliefs, beliefs, bins, targets.first), targets)


def continue_costs(tables: Tables, cells: Cells, values: Floats, beliefs: Floats, bins: Integers) -> Floats:
    """The cost of one more step from each belief, with `values` to follow."""
    out = np.empty(len(beliefs))
    gaussian_actions = len(cells.low) if tables.reveals_signal else tables.actions
    batch = max(500_000 // most_outcomes(tables, gaussian_actions), 1)
    for start in range(0, len(beliefs), batch):
        part = slice(start, start + batch)
        chain = point_chain(tables, beliefs[part], bins[part], cells)
        _continue_costs(tables.delay_cost, beliefs[part], chain, values, out[part])
    return out
