import importlib.util

collect_ignore_glob = [] if importlib.util.find_spec("stable_baselines3") else ["*test_*.py"]
