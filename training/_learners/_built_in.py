from anticq_gym.training._learners import BUILT_IN, DEFAULTS, LEEWAY  # noqa: F401 MOVED
