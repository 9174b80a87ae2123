"""Check that a saved policy is the one that was scored, by having both play the same episodes.

A pickle only names some things, such as a module that a function imports as it runs. Whatever training changed in
those is lost in the file, and yet is still there in the process that trained. So only a new process can tell.
"""

import hashlib
import itertools
import json
import pickle
import random
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._scoring._call_policy import prepare
from anticq_gym.solvers._scoring._play import play
from anticq_gym.training._policies._store import SavedPolicy, load_policy

LANES, FEWEST_STEPS, MOST_STEPS = 64, 100, 2000
"""Between these numbers of steps, play ends once every lane has finished an episode."""
LONGEST_WAIT = 600
"""For the new process, in seconds."""
_PROGRAM = f"import json, sys; sys.path[:] = json.loads(sys.argv.pop()); from {__name__} import _answer; _answer()"
_SETUP, _ACTIONS = "setup.pickle", "actions.txt"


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
            return {"not_saved": f"it fails when it is opened again: {error}"}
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
    path.with_name(_SETUP).write_bytes(pickle.dumps(setup))
    command = [sys.executable, "-P", "-c", _PROGRAM, str(path), json.dumps(list(map(str, sys.path)))]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=LONGEST_WAIT)
    if not path.with_name(_ACTIONS).is_file():
        errors = done.stderr.decode(errors="replace").strip().splitlines()
        raise RuntimeError(errors[-1] if errors else f"the process died with exit code {done.returncode}")
    return path.with_name(_ACTIONS).read_text()


def _answer() -> None:
    """What the new process runs. It answers in a file, since a policy may print."""
    path = Path(sys.argv.pop())
    setup = pickle.loads(path.with_name(_SETUP).read_bytes())
    path.with_name(_ACTIONS).write_text(_actions_digest(load_policy(path), setup))
