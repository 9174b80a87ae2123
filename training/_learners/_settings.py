from anticq_gym.training._learners._built_in import DEFAULTS, LEEWAY  # noqa: F401 MOVED
