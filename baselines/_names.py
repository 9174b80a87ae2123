from anticq_gym.baselines import BASELINES, baselines_for, playing  # noqa: F401 MOVED
