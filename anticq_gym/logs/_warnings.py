from anticq_gym.logs._reading._notes import LogWarning  # noqa: F401 MOVED
