from anticq_gym.training._runs._records import Record  # noqa: F401 MOVED
