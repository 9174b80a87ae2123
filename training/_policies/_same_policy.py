"""Check that a saved policy is the one that was scored, by having both play the same episodes.

A pickle only names some things, such as a module that a function imports as it runs. Whatever training changed in
those is lost in the file, and yet is still there in the process that trained. So only a new process can tell.
"""

import contextlib
import hashlib
import itertools
import random
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._scoring._actor import prepare
from anticq_gym.solvers._scoring._play import play
from anticq_gym.training._policies._store import SavedPolicy, load_policy
from anticq_gym.training._worker import Worker, library_settings, packed

LANES, FEWEST_STEPS, MOST_STEPS = 64, 100, 2000
"""Between these numbers of steps, play ends once every lane has finished an episode."""
LONGEST_WAIT = 600
"""For the new process, in seconds."""


def check_saved(policy: Any, saved: SavedPolicy, setup: Setup, new_process: bool) -> dict[str, str]:
    """Return nothing if `saved` opens and acts as `policy` does, and otherwise why it is `not_saved` or `not_checked`.

    Call it before `policy` is used again. Without `new_process` the file is opened here, which is enough for a policy
    that holds no code of the user's.
    """
    try:
        ours = _actions_digest(policy, setup)
    except Exception as error:  # Scoring will say more about this.
        return {"not_checked": f"it fails to play: {error}"}
    with tempfile.TemporaryDirectory(prefix="anticq-") as folder:
        (path := Path(folder, f"policy{saved.suffix}")).write_bytes(saved.content)
        try:
            theirs = _in_a_new_process(path, setup) if new_process else _actions_digest(load_policy(path), setup)
        except Exception as error:
            last_line = str(error).strip().rpartition("\n")[2]
            return {"not_saved": f"it fails when it is opened again: {last_line}"}
    if theirs == ours:
        return {}
    if _actions_digest(policy, setup) != ours:
        return {"not_checked": "it acts otherwise each time, even under the same seeds"}
    return {
        "not_saved": "it acts otherwise when it is opened again. Keep what was learned in the policy itself, and not "
        "in the global values of a module that it imports as it runs"
    }


def _actions_digest(policy: Any, setup: Setup) -> str:
    random.seed(0)
    np.random.seed(0)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(0)
    digest, ended = hashlib.sha256(), np.zeros(LANES, bool)
    with Meter.only(None):
        steps = play(*prepare(policy, EnvParts(setup.for_scoring())), LANES, 0)
        for time, step in enumerate(itertools.islice(steps, MOST_STEPS)):
            digest.update(np.asarray(step.actions).tobytes())
            ended |= step.ends
            if time >= FEWEST_STEPS and ended.all():
                break
    return digest.hexdigest()


def _in_a_new_process(path: Path, setup: Setup) -> str:
    play_again = packed(lambda progress: _actions_digest(load_policy(path), setup), library_settings())
    with contextlib.closing(Worker()) as worker:
        (deadline := threading.Timer(LONGEST_WAIT, worker.close)).start()
        try:
            return str(worker.call(play_again))
        finally:
            deadline.cancel()
