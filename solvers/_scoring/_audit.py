"""Find out what kind of policy this is, by playing real episodes and then replaying them to it in other ways."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Integers
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._play import Step, play
from anticq_gym.solvers._scoring._read_env import EnvParts
from anticq_gym.solvers._scoring._watch import Watch

FEWEST_STEPS, USUAL_STEPS, MOST_STEPS = 32, 100, 1000
AUDIT_SEED = 2**46 + 1
PEEKING = (
    "the policy sees the hidden state, through its rewards or infos or otherwise, so it has no regret to score. "
    'Under reward="realized" a reward shows the change: make the env with reward="terminal", and without info="full"'
)


class Findings(NamedTuple):
    trace: list[Step]
    random: bool
    """Whether it acts by chance. Then its lanes may share a coin."""
    memoryless: bool
    """Whether each action followed from its own observation alone."""


def _take(observations: Any, lanes: Any) -> Any:
    if isinstance(observations, dict):
        return {name: _take(part, lanes) for name, part in observations.items()}
    return (
        tuple(_take(part, lanes) for part in observations) if isinstance(observations, tuple) else observations[lanes]
    )


def _differ(one: Any, two: Any) -> Flags:
    return ~np.isclose(one, two, atol=1e-5).reshape(len(one), -1).all(axis=1)


def _replay(actor: Actor, trace: Iterable[Step], lanes: Integers) -> int:
    """Show the policy the histories of `lanes`, and count those in which it now acts otherwise."""
    actor.forget()
    changed = np.zeros(len(lanes), bool)
    for step in trace:
        changed |= _differ(actor(_take(step.observations, lanes), step.starts[lanes]), step.actions[lanes])
    return len(np.unique(lanes[changed]))


def _record(steps: Iterable[Step], most: int) -> list[Step]:
    """Until every lane has played a whole episode."""
    trace: list[Step] = []
    finished: Any = False
    for step in itertools.islice(steps, most):
        trace.append(step)
        if (finished := finished | step.ends).all() and len(trace) >= FEWEST_STEPS:
            break
    return trace


def audit(actor: Actor, parts: EnvParts, count: int, thorough: bool) -> Findings:
    """Refuse a policy whose lanes cannot be played apart, or that sees the hidden state."""
    before, lanes, generator = Watch(actor.policy), np.arange(count), np.random.default_rng(0)
    steps = play(actor, parts, count, AUDIT_SEED)
    trace = [next(steps)]
    thorough &= not actor.remembers
    trace += _record(steps, USUAL_STEPS)
    after = Watch(actor.policy)
    if thorough and len(trace) > USUAL_STEPS:  # A policy whose calls still change it may be counting to some step.
        trace.append(next(steps))
        if Watch(actor.policy).data != after.data:
            trace += _record(steps, MOST_STEPS)
    remembers, drew = actor.remembers, before.has_drawn()
    if parts.wrappers:  # They may draw from a global generator too, so look again without them.
        _check_for_peeking(actor, parts, count, len(trace))
        before = Watch(actor.policy)
        trace = (
            [step._replace(actions=actions) for step, actions in zip(trace, _acts(actor, trace), strict=True)]
            if drew
            else trace
        )
        drew = before.has_drawn()
    # Half of the lanes move, and the others all replay one lane, so that any statistic of the batch changes.
    mixed = np.where(lanes % 2, generator.permutation(count), count // 2)
    if not drew and _replay(actor, trace, mixed) <= count // 500:  # Rounding may differ from lane to lane.
        return Findings(trace, False, thorough and not remembers and _is_memoryless(actor, trace, generator))
    before.rewind()
    if not _replay(actor, trace, lanes):
        if not drew:
            raise ValueError(
                "the policy's action in one episode depends on the other episodes in its batch, so they cannot be "
                "played apart. Make each row of its actions depend on that row of the observations alone"
            )
    elif after.generators == before.generators and Watch(actor.policy).differs_from(before):
        raise ValueError(
            "the policy keeps a memory of its own from call to call, so episodes cannot be played apart. Give it "
            "predict(observation, state, episode_start, deterministic), and return its memory as `state`"
        )
    return Findings(trace, True, False)


def _acts(actor: Actor, trace: list[Step]) -> list[Any]:
    actor.forget()
    return [actor(step.observations, step.starts) for step in trace]


def _is_memoryless(actor: Actor, trace: list[Step], generator: np.random.Generator) -> bool:
    """Try observations out of their order, in batches of the size that it has come to expect."""
    observations, actions = (np.concatenate([step[field] for step in trace]) for field in (0, 2))
    count = len(trace[0].starts)
    draws = generator.integers(len(actions), size=(8, count))
    return not any((actor(observations[rows], np.ones(count, bool)) != actions[rows]).any() for rows in draws)


def _check_for_peeking(actor: Actor, parts: EnvParts, count: int, steps: int) -> None:
    """Play the same first episodes with the change hidden from the wrappers. An honest policy does not notice."""
    if parts.setup.reward != "realized" and parts.setup.info != "full":
        return
    watch = Watch(actor.policy)

    def lengths(blind: bool) -> Any:
        watch.rewind()
        ends = np.array([step.ends for step in itertools.islice(play(actor, parts, count, AUDIT_SEED, blind), steps)])
        return np.where(ends.any(axis=0), ends.argmax(axis=0), steps)

    plain = lengths(False)
    if (lengths(True) != plain).any() and (lengths(False) == plain).all():
        raise ValueError(PEEKING)


def acts_alike(actor: Actor, trace: list[Step]) -> bool:
    """Whether the policy, after many more calls, still does what it did."""
    return _replay(actor, trace[:FEWEST_STEPS], np.arange(len(trace[0].starts))) <= 1
