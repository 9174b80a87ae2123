"""Find out what kind of policy this is, from real episodes and from replays of them.

A score treats every episode as if the policy had played it alone. That holds if the policy's actions in an episode
depend on that episode's observations, on chance, and on nothing else: not on the other lanes of the batch, not on
earlier episodes, and not on how often it has been called. The audit changes each of these in turn, and does so again
from the state that the scoring has left. It judges a policy by what it does, so whatever it holds without acting on it,
such as a counter, does no harm.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from anticq_gym._support._checks import Integers, warn
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.solvers._scoring._actor import Actor
from anticq_gym.solvers._scoring._play import MAX_SEED, Step, play
from anticq_gym.solvers._scoring._replay import Generators, Outcome, Recording, holds_randomness
from anticq_gym.solvers._solution import AccuracyWarning

RECORDING_LENGTHS = (53, 79, 113, 167, 251, 379, 569, 1009)
"""The audit plays up to the first of these steps by which half of the lanes have finished an episode.

They are primes, so that a policy that counts its calls in a cycle does not meet a replay in the same phase.
"""
LONGEST_OPENING = RECORDING_LENGTHS[2]
"""No more of those steps are replayed. What takes longer to show is left to the excerpts of the simulation."""
EXCERPT_FACTOR, LONGEST_EXCERPT = 2, 500
"""Each lane's excerpt of a simulation is so many times as long as the audit's own play, up to so many steps."""
ANOTHER_BATCH_SIZE = 3
AUDIT_SEED = MAX_SEED + 1
"""No user's seed is this large, so the audit's episodes are never among those that are scored."""

PEEKING = (
    "the policy sees the hidden state, through its rewards or infos or otherwise, so it has no regret to score. "
    'Under reward="realized" a reward shows the change: make the env with reward="flat" or reward="terminal", and '
    'without info="full"'
)
_READS_NEIGHBOURS = (
    "the policy's action in one episode depends on the other episodes in its batch, or on its place among them, so "
    "they cannot be played apart. Make each row of its actions depend on that row of the observations alone. The usual "
    "causes are batch normalisation without .eval(), and the same random key or seed in every call"
)
_HIDES_A_MEMORY = (
    "the policy keeps a memory or a count of its own from call to call, and acts on it, so episodes cannot be played "
    "apart. Give it predict(observation, state, episode_start, deterministic), and return its memory as `state`"
)
_IGNORES_EPISODE_START = (
    "the policy takes `episode_start` but does not clear its state there, so one episode would run on into the next. "
    "It is scored with state=None at the start of every episode, which takes longer"
)
_HAS_CHANGED = (
    "the policy changed while it was scored, as with an ε that decays by the call: it no longer acts as it did in its "
    "first episodes"
)


class Audit:
    """What a policy proves to be. Making one raises a `ValueError` if the policy cannot be scored truly.

    Attributes:
        actor: The policy.
        parts: The env that it plays.
        lanes: The size of the batches that it was tried on.
        steps: The steps of real episodes that it played, without their observations.
        by_chance: Whether it acts by chance. Its lanes may then share a coin.
    """

    steps: list[Step]
    _excerpts: Recording | None

    def __init__(self, actor: Actor, parts: EnvParts, lanes: int, brief: bool = False) -> None:
        """A `brief` audit watches only the first steps. That is for learning curves, and never for a result."""
        self.actor, self.parts, self.lanes, self._brief = actor, parts, lanes, brief
        # A lazy network makes its weights, and perhaps its generators, when it is first called.
        next(play(actor, parts, lanes, AUDIT_SEED))
        self._generators = Generators(actor.policy)
        self._examine()

    def takes_other_batches(self) -> bool:
        """Whether the policy works on a batch of another size. One that made its buffers in its first call may not."""
        try:
            next(play(self.actor.anew(), self.parts, ANOTHER_BATCH_SIZE, AUDIT_SEED))
        except Exception:  # It has played these very observations in the usual batch, so their number is the cause.
            return False
        return True

    def watch(self, steps: Iterator[Step], episodes: int) -> Iterator[Step]:
        """Pass on the steps of a simulation, and keep excerpts from all through it for `confirm`."""
        length = min(EXCERPT_FACTOR * len(self.steps), LONGEST_EXCERPT)
        self._excerpts = Recording(self.actor, self._generators, length)
        return self._excerpts.watch(steps, spread=0 if self.actor.needs_rounds else episodes)

    def confirm(self) -> bool:
        """Whether the findings still hold after the scoring. If not, they are corrected, and it must be done again.

        A state that is never cleared may matter only once it is old. So the policy goes on from the state that the
        scoring left, and must act as it does from none.
        """
        opening, excerpts = self._opening, self._excerpts
        if self.by_chance:
            holds = not (excerpts and self._runs_on(excerpts))
            if not holds:
                self._keep_episodes_apart()
            elif (outcome := self._replay_the_opening()) is Outcome.DIFFERENT or self._has_drifted(outcome):
                warn(_HAS_CHANGED, AccuracyWarning)
        else:
            holds = opening.matches(opening.after_another_past())
            holds = holds and (not excerpts or excerpts.matches(excerpts.unchanged()))
            if not holds:
                self._find_the_cause()
        return holds

    def _examine(self) -> None:
        self._opening = opening = Recording(self.actor, self._generators, LONGEST_OPENING)
        self._excerpts = None
        self.steps, played = [], opening.watch(play(self.actor, self.parts, self.lanes, AUDIT_SEED))
        for length in RECORDING_LENGTHS:
            self.steps += (
                step._replace(observations=None) for step in itertools.islice(played, length - len(self.steps))
            )
            if self._brief or np.any([step.ends for step in self.steps], axis=0).mean() >= 0.5:
                break
        self.by_chance = self._coins_in_state = holds_randomness(self.actor.state)
        self._check_for_peeking()
        # Wrappers may draw from a global generator too, so the policy's own draws are looked for in a replay.
        saved = self._generators.save()
        alike = opening.matches(opening.after_another_past())
        self._draws = self._generators.have_drawn_since(saved)
        alike = alike and not self._draws and opening.matches(opening.shuffled()) and opening.matches(opening.alone())
        if self.by_chance or not alike:
            self._find_the_cause()

    def _find_the_cause(self) -> None:
        """The policy draws random numbers, or has not repeated itself. Chance is the one honest reason for that."""
        opening, outcome = self._opening, self._replay_the_opening()
        if outcome is Outcome.DIFFERENT:
            raise ValueError(_HIDES_A_MEMORY)
        only_the_past_is_left = outcome is Outcome.SAME and not self._draws and self._repeats_in_any_lane()
        if only_the_past_is_left and self._can_drop_state() and not self._coins_in_state:
            self._keep_episodes_apart()
            return
        self.by_chance = True
        for replay in (opening.unchanged(), opening.alone()):
            # A policy that keeps its coins in its state would repeat its tosses if that state were dropped.
            replay = replay._replace(keeps_state=self._coins_in_state)
            if opening.shifts_chances(replay, opening.with_idle_neighbours(replay)):
                raise ValueError(_READS_NEIGHBOURS)
        if self._runs_on(opening):
            self._keep_episodes_apart()
        # Those checks compare replays with each other. They see nothing if the replays have jammed a hidden memory.
        elif self._has_drifted(outcome):
            raise ValueError(_HIDES_A_MEMORY)

    def _replay_the_opening(self) -> Outcome:
        can_rewind = not (self._draws and self.parts.wrappers)  # The wrappers may have drawn from the same generator.
        return self._opening.outcome(self._opening.unchanged()) if can_rewind else Outcome.VARYING

    def _has_drifted(self, outcome: Outcome) -> bool:
        """A policy that cannot repeat itself, and admits to no memory, must still act much as it did in the opening."""
        return outcome is Outcome.VARYING and not self.actor.remembers and self._opening.stands_out()

    def _repeats_in_any_lane(self) -> bool:
        """For a policy that draws nothing and repeats itself, so that any lasting difference counts."""
        outcomes = set(map(self._opening.outcome, (self._opening.shuffled(), self._opening.alone())))
        if Outcome.DIFFERENT in outcomes:
            if self.actor.state is None:
                raise ValueError(_READS_NEIGHBOURS)
            self._coins_in_state = True  # Or so it may be: each lane's tosses then follow from a seed and its place.
        return outcomes == {Outcome.SAME}

    def _runs_on(self, recording: Recording) -> bool:
        """Whether the past shifts the chances of a policy that acts by chance."""
        fresh, past = recording.unchanged(), recording.after_another_past()
        if recording.shifts_chances(fresh, past, single_draw=self._coins_in_state):
            return True
        return self._coins_in_state and recording.shifts_chances(fresh._replace(keeps_state=True), past)

    def _can_drop_state(self) -> bool:
        return self.actor.state is not None and self.actor.clears_state

    def _keep_episodes_apart(self) -> None:
        """One episode runs on into the next. If that is through the state which the policy returns, drop the state."""
        if not self._can_drop_state():
            raise ValueError(_HIDES_A_MEMORY)
        self.actor.clears_state = False
        self._examine()
        warn(_IGNORES_EPISODE_START)

    def _check_for_peeking(self) -> None:
        """Play the same first episodes with the change hidden from the wrappers. An honest policy does not notice."""
        setup, steps = self.parts.setup, len(self.steps)
        if not self.parts.wrappers or (setup.reward != "realized" and setup.info != "full"):
            return
        saved = self._generators.save()

        def lengths(blind: bool) -> Integers:
            self._generators.rewind(saved)
            played = play(self.actor, self.parts, self.lanes, AUDIT_SEED, blind=blind)
            ends = np.array([step.ends for step in itertools.islice(played, steps)])
            return np.where(ends.any(axis=0), ends.argmax(axis=0), steps)

        usual = lengths(blind=False)
        if (lengths(blind=True) != usual).any() and (lengths(blind=False) == usual).all():
            raise ValueError(PEEKING)
