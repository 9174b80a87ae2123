from anticq_gym.solvers._scoring._confidence import half_width  # noqa: F401 MOVED
