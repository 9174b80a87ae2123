"""The extended Bellman equation of Björk and Murgoci, solved for all private beliefs at once.

A *self* is the agent at one stage in one state. Once the later selves' actions are fixed, its utility of each action is
linear in the belief. So, from the last stage back, the beliefs fall into *pieces* on which every self acts alike, and a
piece is cut only where two of those lines cross. No belief is guessed, and so no piece is too narrow to be found.

A utility is held as a *line* of four numbers: its value before the change and after it, and then the same for the sum
of its terms' sizes. The sizes tell a true tie from a small difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats, Integers, warn
from anticq_gym.model._limits import MAX_LOTTERY_SWITCHES
from anticq_gym.model._switches import TIE, nearest_fraction

Reward = Callable[[int, int, int, int, int], tuple[float, float]]
"""`reward(now, here, later, state, action)`, before the change and after it."""
LASTING = 1e-6
"""A tie over a narrower interval may be no more than the rounding around a crossing."""


class Pieces(NamedTuple):
    """Intervals that cover the beliefs from 0 to 1. A tie at one belief may be a piece of its own."""

    edges: Floats
    """Where each begins, as algebra has it."""
    starts: Floats
    """The first float of each. It lies just beside the edge, so that a rounded tie still counts as one."""

    def holding(self, beliefs: Floats) -> Integers:
        return np.searchsorted(self.starts, beliefs, "right") - 1


_ALL_BELIEFS = Pieces(np.zeros(1), np.zeros(1))


class Stage(NamedTuple):
    """What the selves of one stage do, on pieces that divide those of the next stage."""

    pieces: Pieces
    parents: Integers
    """For each piece, the next stage's piece that it lies in."""
    actions: Integers
    """By piece and state. States that cannot be reached have action 0."""
    utilities: Floats
    """By piece and state: the line of that action."""
    tie: str
    """Describes a tie that lasts over an interval of beliefs, but not over all. It is empty if there is none."""


def checked_transitions(transitions: Any) -> Floats:
    shape = "an array of actions × states × states"
    moves = _checks.array("transitions", transitions, 3, shape, lambda *sizes: all(sizes) and sizes[1] == sizes[2])
    _checks.probability_rows("transitions", moves)
    return moves


def reachable(moves: Floats, states: Any, stages: int) -> list[Integers]:
    """For each of so many stages, the states that some actions can lead to from `states`."""
    found, linked = [np.array(states)], moves.sum(axis=0) > 0
    while len(found) < stages:
        found.append(np.flatnonzero(linked[found[-1]].any(axis=0)))
    return found


def equilibrium(moves: Floats, reward: Reward, states: list[Integers]) -> list[Stage]:
    """Solve for sophisticated selves: each chooses its own action, and takes those of later selves as given.

    `states` lists the states of each stage.
    """
    horizon, (actions, count, _) = len(states), moves.shape
    stages: dict[int, Stage] = {}
    for now in reversed(range(horizon)):
        pieces = stages[now + 1].pieces if stages else _ALL_BELIEFS
        options = np.empty((len(pieces.edges), len(states[now]), actions, 4))
        for index, here in enumerate(states[now].tolist()):
            possible, ahead = reachable(moves, [here], horizon - now), np.zeros((1, count, 4))
            for later in range(horizon - 1, now, -1):
                stage, own = stages[later], possible[later - now]
                taken = np.zeros((len(own), actions), bool)
                taken[np.arange(len(own)), stage.actions[:, own]] = True
                lines = _options(moves, reward, (now, here, later), own, ahead, taken)
                ahead = _chosen(lines, stage.parents, stage.actions[:, own], own, count)
            options[:, index] = _options(moves, reward, (now, here, now), possible[0], ahead)[:, 0]
        stages[now] = _choose(pieces, options, states[now], count)
    return [stages[now] for now in range(horizon)]


def sophisticated_policies(moves: Floats, reward: Reward, states: list[Integers]) -> tuple[Floats, Integers]:
    """Return where each piece starts, and the equilibrium's actions by piece, stage and state."""
    stages = equilibrium(moves, reward, states)
    _warn_of_tie([stage.tie for stage in stages])
    starts = stages[0].pieces.starts
    return starts, np.stack([stage.actions[stage.pieces.holding(starts)] for stage in stages], axis=1)


def naive_policies(moves: Floats, reward: Reward, states: list[Integers]) -> tuple[Floats, Integers]:
    """The same for naive selves. Each solves the equation as if all later selves had its own reward."""
    horizon, count = len(states), moves.shape[1]
    selves, ties = {}, [""] * horizon
    for now in range(horizon):
        for here in states[now].tolist():
            pieces, ahead = _ALL_BELIEFS, np.zeros((1, count, 4))
            for later, own in reversed(list(enumerate(reachable(moves, [here], horizon - now), now))):
                stage = _choose(pieces, _options(moves, reward, (now, here, later), own, ahead), own, count)
                pieces, ahead = stage.pieces, stage.utilities
            ties[now] = ties[now] or stage.tie
            changes = np.diff(stage.actions[:, here], prepend=-1) != 0
            selves[now, here] = Pieces(pieces.edges[changes], pieces.starts[changes]), stage.actions[changes, here]
    _warn_of_tie(ties)
    probes, candidates = _probes(np.concatenate([pieces.edges for pieces, _ in selves.values()]))
    policies = np.zeros((len(probes), horizon, count), np.int64)
    for (now, here), (pieces, actions) in selves.items():
        policies[:, now, here] = actions[pieces.holding(probes)]
    new = _differs_from_last(policies)
    return candidates.starts[new], policies[new]


def _options(
    moves: Floats, reward: Reward, whose: tuple[int, int, int], states: Integers, ahead: Floats, wanted: Any = True
) -> Floats:
    """One step of the Bellman equation: by piece, state and action, the line of a reward and all that follows it.

    `whose` is the `now, here, later` of the reward, which is called only for the `wanted` pairs of a state and an
    action. `ahead` has the lines of what follows, by piece and next state.
    """
    rewards, labels = np.zeros((len(states), len(moves), 2)), states.tolist()
    rows, actions = np.nonzero(np.broadcast_to(wanted, rewards.shape[:2]))
    pairs = zip(rows.tolist(), actions.tolist(), strict=True)
    rewards[rows, actions] = [reward(*whose, labels[row], action) for row, action in pairs]
    chances = moves[:, states].swapaxes(0, 1).reshape(-1, moves.shape[1])
    return (chances @ ahead).reshape(-1, *rewards.shape[:2], 4) + np.concatenate([rewards, np.abs(rewards)], axis=-1)


def _chosen(options: Floats, parents: Integers, actions: Integers, states: Integers, count: int) -> Floats:
    """The lines of the `actions`, by piece and by each of all `count` states."""
    lines = np.zeros((len(parents), count, 4))
    places = (parents[:, None] * len(states) + np.arange(len(states))) * options.shape[2] + actions
    lines[:, states] = options.reshape(-1, 4).take(places, axis=0)
    return lines


def _choose(pieces: Pieces, options: Floats, states: Integers, count: int) -> Stage:
    """Cut the pieces wherever the best of some state's options changes."""
    probes, candidates = _probes(np.append(pieces.edges, _crossings(pieces, options)))
    parents = pieces.holding(probes)
    among_best = _among_best(options[parents], probes[:, None, None])
    best = among_best.argmax(axis=-1)
    new = _differs_from_last(np.column_stack([parents, best]))
    if new.sum() > MAX_LOTTERY_SWITCHES:
        raise ValueError(
            f"the agent changes its plans more than {MAX_LOTTERY_SWITCHES:,} times between beliefs 0 and 1"
        )
    actions = np.zeros((new.sum(), count), np.int64)
    actions[:, states] = best[new]
    utilities = _chosen(options, parents[new], best[new], states, count)
    tie = _lasting_tie(among_best[1::2], candidates.edges[::2], states)
    return Stage(Pieces(candidates.edges[new], candidates.starts[new]), parents[new], actions, utilities, tie)


def _lasting_tie(among_best: Flags, edges: Floats, states: Integers) -> str:
    """`among_best` is by gap between the edges, state and action. A tie at all beliefs, as after a chore, is usual."""
    tied = among_best.sum(axis=-1) > 1
    partial = tied & ~tied.all(axis=0) & (np.diff(edges) > LASTING)[:, None]
    if not partial.any():
        return ""
    gap, state = np.argwhere(partial)[0]
    end = gap + np.append(tied[gap:, state], False).argmin()
    first, second = np.flatnonzero(among_best[gap, state])[:2]
    beliefs = f"at private beliefs from {edges[gap]:.3g} to {edges[end]:.3g}"
    return f"in state {states[state]}, the actions {first} and {second} tie {beliefs}"


def _warn_of_tie(by_stage: list[str]) -> None:
    if ties := [f"at stage {now} {tie}" for now, tie in enumerate(by_stage) if tie]:
        warn(f"{ties[0]}. Both are equilibria, and the optimum can depend on which is played. It takes the first")


def _at(lines: Floats, beliefs: Floats) -> tuple[Floats, Floats]:
    """The values of the lines, and the margins within which they are tied."""
    values = (1 - beliefs) * lines[..., 0] + beliefs * lines[..., 1]
    return values, TIE * ((1 - beliefs) * lines[..., 2] + beliefs * lines[..., 3])


def _among_best(options: Floats, beliefs: Floats) -> Flags:
    values, margins = _at(options, beliefs)
    return values + margins >= (values - margins).max(axis=-1, keepdims=True)


def _crossings(pieces: Pieces, options: Floats) -> Floats:
    """The beliefs inside the pieces at which one best action overtakes another."""
    ends = np.array([pieces.edges, np.append(pieces.edges[1:], 1)])
    values, margins = _at(options, ends[..., None, None])  # By end, piece, state and action.
    found = [np.zeros(0)]
    for action in range(1, options.shape[2]):
        leads = values[..., action, None] - values[..., :action]
        signs = np.sign(leads) * (np.abs(leads) > margins[..., action, None] + margins[..., :action])
        piece, state, rival = np.nonzero(signs[0] * signs[1] < 0)
        before, after = (options[piece, state, action, :2] - options[piece, state, rival, :2]).T
        beliefs = before / (before - after)
        doubts = _at(options[piece, state, action], beliefs)[1] / np.abs(before - after)
        on_top = _among_best(options[piece, state], beliefs[:, None])[:, action]
        found.append(np.array(list(map(_round_belief, beliefs[on_top].tolist(), doubts[on_top].tolist()))))
    return np.concatenate(found)


def _round_belief(belief: float, doubt: float) -> float:
    """The fraction that a crossing stands for, if one lies within `doubt`. Large rewards magnify its rounding."""
    fraction = nearest_fraction(belief)
    return fraction if abs(fraction - belief) <= doubt else belief


def _probes(edges: Floats) -> tuple[Floats, Pieces]:
    """Make a piece of each edge, and one of each gap between them. Return a belief in each piece, and the pieces."""
    edges = np.unique(np.append(edges, 1.0))
    widths = TIE * edges * (1 - edges)
    apart = np.append(True, np.diff(edges) > 2 * (widths[:-1] + widths[1:] + np.spacing(edges[:-1])))
    edges, widths = edges[apart], widths[apart]
    middles = (edges + np.append(edges[1:], 1)) / 2
    probes = np.column_stack([edges, middles]).ravel()[:-1]
    starts = np.column_stack([edges - widths, np.nextafter(edges + widths, 2)]).ravel()[:-1]
    return probes, Pieces(np.repeat(edges, 2)[:-1], starts)


def _differs_from_last(rows: Integers) -> Flags:
    return np.append(True, np.diff(rows.reshape(len(rows), -1), axis=0).any(axis=1))
