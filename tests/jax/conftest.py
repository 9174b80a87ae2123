import importlib.util
import os

if importlib.util.find_spec("gymnax") is None:
    collect_ignore_glob = ["*"]

# These tests compile for far longer than they run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")
