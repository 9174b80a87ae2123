from anticq_gym.training._report._tables import estimate_text  # noqa: F401 MOVED
