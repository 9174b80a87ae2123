"""One step of the belief as a sparse matrix: from the ends of each cell to points inside cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._filter import likelihood_ratio, posterior, predict
from anticq_gym.model._tables import Tables
from anticq_gym.solvers._pieces._cells import Cells, along, locate, position_in
from anticq_gym.solvers._pieces._outcomes import Span, Workspace, list_outcomes, make_workspace, most_outcomes

MAX_LINKS = 6_000_000
TOO_LARGE = (
    f"the problem is too large to solve: one step has more than {MAX_LINKS:,} distinct transitions; "
    "use fewer bins, signals, switch points, actions or nudges"
)
NEGLIGIBLE = 1e-20
"""An outcome less likely than this is dropped; the allowance for rounding covers it."""


class Chain(NamedTuple):
    """All links. A link is one public outcome of a step from one cell, in one way to continue.

    Row `way * cells + cell` has the links from `first[row]` up to `first[row + 1]`. In `chance`, `target` and
    `position`, the two columns stand for the two ends of the link's own cell. The next belief rises with the present
    one, so the link takes the whole cell into its *image*, the interval between the two points that the ends reach.
    """

    first: Integers
    chance: Floats
    target: NDArray[np.int32]
    """The cell that holds the next belief."""
    position: Floats
    """How far along that cell the next belief lies."""
    cause: Floats
    """The likelihood ratio; with Gaussian signals, where that varies, the action."""
    bend: NDArray[np.float32]
    """By hidden state: how far the joint chance of state and outcome can stray from linear across the cell."""
    loose: Floats
    """By row: the chance that the step goes otherwise than the links say."""


def build_chain(ways: Sequence[Tables], sources: Cells, targets: Cells, wanted: Flags) -> Chain:
    """Link `sources` to `targets`. Only the rows that are `wanted`, by way and cell, get links."""
    workspaces = [make_workspace(tables, targets) for tables in ways]
    room = min(int(np.count_nonzero(wanted)) * max(len(work.outcomes) for work in workspaces), MAX_LINKS)
    chain = Chain(
        np.zeros(wanted.size + 1, np.int64),
        np.empty((room, 2)),
        np.empty((room, 2), np.int32),
        np.empty((room, 2)),
        np.empty(room),
        np.empty((room, 2), np.float32),
        np.zeros(wanted.size),
    )
    for way, work in enumerate(workspaces):
        if not _fill(ways[way], sources, targets, wanted[way], way, work, chain):
            raise ValueError(TOO_LARGE)
    return chain


def one_way_each(chain: Chain, ways: Integers) -> Chain:
    """The chain with one row for each cell: that of its entry in `ways`."""
    if len(chain.loose) == len(ways):
        return chain
    rows = ways * len(ways) + np.arange(len(ways))
    counts = chain.first[rows + 1] - chain.first[rows]
    first = np.append(0, np.cumsum(counts))
    links = np.arange(first[-1]) + np.repeat(chain.first[rows] - first[:-1], counts)
    by_link = chain.chance, chain.target, chain.position, chain.cause, chain.bend
    chance, target, position, cause, bend = (np.take(column, links, axis=0) for column in by_link)
    return Chain(first, chance, target, position, cause, bend, chain.loose[rows])


@kernel
def _fill(
    tables: Tables, sources: Cells, targets: Cells, wanted: Flags, way: int, work: Workspace, chain: Chain
) -> bool:
    """Add the rows of one way. Return False if the chain has no room for them."""
    link = chain.first[way * len(wanted)]
    for cell in range(len(wanted)):
        row = way * len(wanted) + cell
        if wanted[cell]:
            span = sources.low[cell], sources.high[cell]
            predicted = predict(span[0], tables.change_rate), predict(span[1], tables.change_rate)
            count, chain.loose[row] = list_outcomes(work.kind, tables, sources.bin[cell], span, predicted, work)
            for index in range(count):
                if link == len(chain.cause):
                    return False
                if _weigh_link(work.outcomes[index], predicted, chain, link):
                    _aim_link(tables, work.outcomes[index], index, predicted, targets, chain, link)
                    link += 1
        chain.first[row + 1] = link
    return True


@inline
def _weigh_link(outcome: Any, predicted: Span, chain: Chain, link: int) -> bool:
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
    tables: Tables, outcome: Any, index: int, predicted: Span, targets: Cells, chain: Chain, link: int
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
def image(cells: Cells, chain: Chain, link: int, end: int) -> float:
    """The next belief, from one end of the link's cell."""
    target = chain.target[link, end]
    return cells.low[target] + chain.position[link, end] * (cells.high[target] - cells.low[target])


@inline
def value_after(chain: Chain, values: Floats, link: int, end: int) -> float:
    """The value at that next belief."""
    return along(values, chain.target[link, end], chain.position[link, end])


@inline
def peak_chance(chain: Chain, link: int) -> float:
    """The most that the link's chance can be, anywhere in its cell."""
    return max(chain.chance[link, 0], chain.chance[link, 1]) + chain.bend[link, 0] + chain.bend[link, 1]


@kernel
def _add_next_values(chain: Chain, values: Floats, out: Floats) -> None:
    """Add the mean value one step on, from the low end of each row's cell."""
    for row in range(len(out)):
        mean = 0.0
        for link in range(chain.first[row], chain.first[row + 1]):
            mean += chain.chance[link, 0] * value_after(chain, values, link, 0)
        out[row] += mean


def point_chain(tables: Tables, beliefs: Floats, bins: Integers, targets: Cells) -> Chain:
    """The links from single beliefs, in the one way to continue that `tables` describes."""
    return build_chain([tables], Cells(beliefs, beliefs, bins, targets.first), targets, np.ones((1, len(bins)), bool))


def continue_costs(tables: Tables, cells: Cells, values: Floats, beliefs: Floats, bins: Integers) -> Floats:
    """The cost of one more step from each belief, with `values` to follow."""
    costs, batch = tables.delay_cost * beliefs, max(500_000 // most_outcomes(tables, cells), 1)
    for start in range(0, len(beliefs), batch):
        part = slice(start, start + batch)
        _add_next_values(point_chain(tables, beliefs[part], bins[part], cells), values, costs[part])
    return costs
