from anticq_gym.tasks._registry import find_spec  # noqa: F401 MOVED
