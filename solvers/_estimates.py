from anticq_gym.solvers._false_alarm_rate import estimate_policy  # noqa: F401 MOVED
