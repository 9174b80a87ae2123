"""A baseline is made for one stream. On a task with several, a copy of it plays each."""

from typing import Any, TypeVar, cast

from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._each_stream import for_each_stream
from anticq_gym.tasks._table import as_task, streams_of

Policy = TypeVar("Policy")


def copies_for(source: Any, policy: Policy, observation: str) -> Policy:
    """The policy itself, unless `source` is the name of a task with streams."""
    if (streams := streams_of(source)) == 1:
        return policy
    return cast(Policy, for_each_stream(policy, Setup(as_task(source), observation, streams=streams)))
