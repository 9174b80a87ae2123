"""Run `compare` in the test's own process. A worker spends several seconds on imports, and a report one on drawing."""

import contextlib
import functools
import pickle
import traceback
from unittest import mock

import gymnasium as gym

from anticq_gym.training import compare
from anticq_gym.training._runs._folder import RunFolder
from anticq_gym.training._runs._outcome import Outcome

QUICK_MEMORY = {"quick": gym.make("anticq/BettingMemory-v1", change_rate=0.3)}
"""An open task with short episodes."""


@functools.cache
def _reference_outcome(job):
    return pickle.dumps(job.run(None))


class _WorkerHere:
    """Each task's optimum and baselines are computed once for all tests."""

    def run(self, pickled, progress):
        job = pickle.loads(pickled)
        try:
            return job.run(progress) if job.learner else pickle.loads(_reference_outcome(job))
        except Exception:
            return Outcome(error=traceback.format_exc())

    def close(self):
        pass


@contextlib.contextmanager
def running_here(report=False):
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("anticq_gym.training._workers._local.Worker", _WorkerHere))
        stack.enter_context(mock.patch("anticq_gym.training._compare.usable_cpus", lambda: 1))
        if not report:
            stack.enter_context(mock.patch("anticq_gym.training._report._page.render", lambda *_: b""))
        yield


def compare_here(*arguments, report=False, **keywords):
    with running_here(report):
        return compare(*arguments, **keywords)


def records_of(comparison):
    """Those of the learners' runs."""
    return [record for record in RunFolder(comparison.folder).records() if record["method"]]


def learners_rows(comparison):
    return {row["method"]: row for row in comparison.rows if row["steps"]}
