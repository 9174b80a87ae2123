from anticq_gym.envs._finding._find_task import rung_of, tier_of  # noqa: F401 MOVED
from anticq_gym.tasks._registry import GROUPS  # noqa: F401 MOVED


def is_open(setup):  # type: ignore  # TRANSITION
    return setup.is_open
