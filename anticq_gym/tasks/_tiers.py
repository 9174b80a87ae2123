from anticq_gym.tasks._registry import RUNGS, SHORT_NAMES, TIERS, env_id_of  # noqa: F401 MOVED
