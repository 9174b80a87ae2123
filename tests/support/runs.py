"""Run `compare` in the test's own process. A worker spends several seconds on imports, and a report one on drawing."""

import contextlib
import functools
import pickle
import traceback
from unittest import mock

import gymnasium as gym
import psutil

from anticq_gym.training import compare, load_policy
from anticq_gym.training._policies import _store
from anticq_gym.training._runs import _jobs
from anticq_gym.training._runs._folder import RunFolder
from anticq_gym.training._worker import WorkerError

QUICK_MEMORY = {"quick": gym.make("anticq/BettingMemory-v1", change_rate=0.3)}
"""An open task with short episodes."""


_reference_results = functools.cache(_jobs.reference_results)
"""Each task's optimum and baselines are computed once for all tests."""


class _WorkerHere:
    def __init__(self, jax_cache):
        pass

    def call(self, function, keep):
        try:
            return pickle.loads(pickle.loads(function)[1])()
        except Exception:
            raise WorkerError(traceback.format_exc()) from None

    def close(self):
        pass


def _opened_here(path, setup):
    return _store._actions_digest(load_policy(path), setup)


@contextlib.contextmanager
def running_here(report=False, new_process=False):
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("anticq_gym.training._dispatch.Worker", _WorkerHere))
        stack.enter_context(mock.patch("anticq_gym.training._compare.usable_cpus", lambda: 1))
        if not new_process:
            stack.enter_context(mock.patch.object(_store, "_in_a_new_process", _opened_here))
        stack.enter_context(mock.patch.object(_jobs, "reference_results", _reference_results))
        if not report:
            stack.enter_context(mock.patch("anticq_gym.training._report._page.render", lambda *_: b""))
        yield


def compare_here(*arguments, report=False, new_process=False, **keywords):
    with running_here(report, new_process):
        return compare(*arguments, **keywords)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def records_of(folder):
    """Those of the learners' runs."""
    return [record for record in RunFolder(folder).records() if record["method"]]


def learners_rows(comparison):
    return {row["method"]: row for row in comparison.rows if row["steps"]}
