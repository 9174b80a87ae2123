from anticq_gym.training._runs._learner import make_learner  # noqa: F401 MOVED
