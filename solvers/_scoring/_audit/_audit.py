"""Find out what kind of policy this is, from real episodes and from replays of them.

A score treats every episode as if the policy had played it alone. That holds if the policy's actions in an episode
depend on that episode's observations, on chance, and on nothing else: not on the other lanes of the batch, not on
earlier episodes, and not on how often it has been called. The audit changes each of these in turn. It judges a policy
by what it does, so whatever it holds without acting on it, such as a counter, does no harm.
"""

import contextlib
import contextvars
import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.solvers._scoring._audit._look_inside import Generators, holds_randomness, numbers_in
from anticq_gym.solvers._scoring._audit._replay import Outcome, Recording, Replay
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._play import MAX_SEED, Step, play

RECORDING_LENGTHS = (53, 79, 113, 167, 251, 379, 569, 1009)
"""A recording ends at the first of these by which half of the lanes have finished an episode.

They are primes, so that a policy that counts its calls in a cycle does not meet a replay in the same phase.
"""
SHORTEST_RECORDING, USUAL_RECORDING = RECORDING_LENGTHS[0], RECORDING_LENGTHS[2]
"""Only a memory or a count can take longer than the usual recording to show, so all else is checked within it."""
SHUFFLED_BATCHES = 8
"""How many batches of observations are shown out of their order, to see whether a policy has a memory."""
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
_longest_recording = contextvars.ContextVar("longest_recording", default=RECORDING_LENGTHS[-1])


@contextlib.contextmanager
def brief_audits() -> Iterator[None]:
    """Meanwhile an audit watches only the first steps. That is for learning curves, and never for a result.

    Early in training a policy often never stops, and its full audit would take longer than the training.
    """
    token = _longest_recording.set(SHORTEST_RECORDING)
    try:
        yield
    finally:
        _longest_recording.reset(token)


class Audit:
    """What a policy proves to be. Making one raises a `ValueError` if the policy cannot be scored truly.

    Attributes:
        lanes: The size of the batches that the policy was tried on.
        steps: The steps of real episodes that it played.
        by_chance: Whether it acts by chance. Its lanes may then share a coin.
    """

    def __init__(self, actor: Actor, parts: EnvParts, lanes: int) -> None:
        self._actor, self._parts, self.lanes = actor, parts, lanes
        # A lazy network makes its weights, and perhaps its generators, when it is first called.
        next(play(actor, parts, lanes, AUDIT_SEED))
        self._generators = Generators(actor.policy)
        self._examine()

    def is_memoryless(self) -> bool:
        """Whether each action follows from its own observation alone, in any batch. For an env without wrappers."""
        if self.by_chance or self._actor.remembers:
            return False
        observations = np.concatenate([step.observations for step in self.steps])
        actions = np.concatenate([step.actions for step in self.steps])
        batches = np.random.default_rng(0).integers(len(actions), size=(SHUFFLED_BATCHES, self.lanes))
        starts = np.ones(self.lanes, bool)
        alike = all((self._actor(observations[rows], starts) == actions[rows]).all() for rows in batches)
        return alike and self.takes_other_batches()

    def takes_other_batches(self) -> bool:
        """Whether the policy works on a batch of another size. One that made its buffers in its first call may not."""
        try:
            next(play(self._actor, self._parts, ANOTHER_BATCH_SIZE, AUDIT_SEED))
        except Exception:  # It has played these very observations in the usual batch, so their number is the cause.
            return False
        return True

    def confirm_deterministic(self) -> bool:
        """After many more calls, whether the policy still does what it did. If not, it proves to act by chance."""
        opening = self._recording(SHORTEST_RECORDING)
        outcome = opening.outcome(opening.unchanged())
        if outcome is Outcome.DIFFERENT:
            raise ValueError(_HIDES_A_MEMORY)
        self.by_chance = outcome is Outcome.VARYING
        return not self.by_chance

    def _examine(self) -> None:
        self._at_start = self._generators.save()
        self.steps = self._record()
        self._coins_in_state = holds_randomness(self._actor.state)
        self._check_for_peeking()
        whole, usual = self._recording(), self._recording(USUAL_RECORDING)
        # Wrappers may draw from a global generator too, so the policy's own draws are looked for in a replay.
        saved = self._generators.save()
        alike = whole.matches(whole.after_another_past())
        draws = self._generators.have_drawn_since(saved)
        alike = alike and not draws and usual.matches(usual.shuffled()) and usual.matches(usual.alone())
        self.by_chance = self._coins_in_state or not alike
        if self.by_chance:  # That is the one honest reason for a difference, so rule out the others.
            can_be_repeated = self._check_for_hidden_memory(draws)
            repeats = can_be_repeated and not draws
            self._check_neighbours(repeats)
            self._check_earlier_episodes(repeats)
            # Those two compare replays with each other. They see nothing if the replays have jammed a hidden memory.
            if not can_be_repeated:
                self._check_against_the_recording()

    def _record(self) -> list[Step]:
        steps = play(self._actor, self._parts, self.lanes, AUDIT_SEED)
        recorded: list[Step] = []
        numbers = None
        for length in RECORDING_LENGTHS:
            recorded += itertools.islice(steps, length - len(recorded))
            finished = np.any([step.ends for step in recorded], axis=0)
            if finished.mean() >= 0.5 or length == _longest_recording.get():
                break
            if self._actor.state is None and length <= USUAL_RECORDING:
                earlier, numbers = numbers, numbers_in(self._actor.policy)
                if length == USUAL_RECORDING and numbers == earlier:  # It has no state, and counts nothing.
                    break
        return recorded

    def _check_for_hidden_memory(self, draws: bool) -> bool:
        """Show the same steps again. Return whether the policy repeats itself, once its generators are rewound."""
        recording = self._recording(USUAL_RECORDING)
        can_rewind = not (draws and self._parts.wrappers)  # The wrappers may have drawn from the same generator.
        outcome = recording.outcome(recording.unchanged()) if can_rewind else Outcome.VARYING
        if outcome is Outcome.DIFFERENT:
            raise ValueError(_HIDES_A_MEMORY)
        if outcome is Outcome.VARYING:
            self._check_against_the_recording()
        return outcome is Outcome.SAME

    def _check_against_the_recording(self) -> None:
        """A policy that acts by chance, and admits to no memory, must still act much as it did when it was recorded."""
        if not self._actor.remembers and self._recording(SHORTEST_RECORDING).stands_out():
            raise ValueError(_HIDES_A_MEMORY)

    def _check_neighbours(self, repeats: bool) -> None:
        """`repeats` says that the policy draws nothing and repeats itself, so that any lasting difference counts."""
        recording = self._recording(USUAL_RECORDING)
        if repeats and Outcome.DIFFERENT in map(recording.outcome, (recording.shuffled(), recording.alone())):
            if self._actor.state is None:
                raise ValueError(_READS_NEIGHBOURS)
            self._coins_in_state = True  # Or so it may be: each lane's tosses then follow from a seed and its place.
        for replay in map(self._with_new_tosses, (recording.unchanged(), recording.alone())):
            if recording.shifts_chances(replay, recording.with_idle_neighbours(replay)):
                raise ValueError(_READS_NEIGHBOURS)

    def _check_earlier_episodes(self, repeats: bool) -> None:
        recording = self._recording()
        past = recording.after_another_past()
        runs_on = repeats and not self._coins_in_state and recording.outcome(past) is Outcome.DIFFERENT
        if runs_on or recording.shifts_chances(self._with_new_tosses(recording.unchanged()), past):
            self._keep_episodes_apart()

    def _with_new_tosses(self, replay: Replay) -> Replay:
        """A policy that keeps its coins in its state would repeat its tosses if that state were dropped."""
        return replay._replace(keeps_state=self._coins_in_state and not self._actor.needs_rounds)

    def _recording(self, length: int | None = None) -> Recording:
        """All of the recorded steps, or the first so many."""
        return Recording(self._actor, self.steps[:length], self._generators, self._at_start)

    def _keep_episodes_apart(self) -> None:
        """One episode runs on into the next. If that is through the state which the policy returns, drop the state."""
        if self._actor.state is None or not self._actor.clears_state:
            raise ValueError(_HIDES_A_MEMORY)
        self._actor.clears_state = False
        self._examine()
        warnings.warn(_IGNORES_EPISODE_START, stacklevel=6)  # On behalf of `evaluate` or `run_lengths`.

    def _check_for_peeking(self) -> None:
        """Play the same first episodes with the change hidden from the wrappers. An honest policy does not notice."""
        setup, steps = self._parts.setup, len(self.steps)
        if not self._parts.wrappers or (setup.reward != "realized" and setup.info != "full"):
            return
        saved = self._generators.save()

        def lengths(blind: bool) -> Integers:
            self._generators.rewind(saved)
            played = play(self._actor, self._parts, self.lanes, AUDIT_SEED, blind=blind)
            ends = np.array([step.ends for step in itertools.islice(played, steps)])
            return np.where(ends.any(axis=0), ends.argmax(axis=0), steps)

        usual = lengths(blind=False)
        if (lengths(blind=True) != usual).any() and (lengths(blind=False) == usual).all():
            raise ValueError(PEEKING)
