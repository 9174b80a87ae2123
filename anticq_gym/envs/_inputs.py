from anticq_gym.envs._base import as_actions  # noqa: F401 MOVED
