from anticq_gym.envs._finding._find_task import rung_of, tier_of  # noqa: F401 MOVED
from anticq_gym.tasks._registry import GROUPS  # noqa: F401 MOVED
