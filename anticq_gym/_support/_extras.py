"""Say what to install when an optional dependency is missing."""

import importlib.util

_MODULES = {
    "train": ["torch", "stable_baselines3", "sb3_contrib", "jinja2", "loky"],
    "dask": ["distributed"],
    "jax": ["jax", "gymnax", "flax", "optax"],
}


def missing_from(extra: str) -> list[str]:
    return [name for name in _MODULES[extra] if importlib.util.find_spec(name) is None]


def require(extra: str) -> None:
    if missing := missing_from(extra):
        raise ImportError(
            f"this needs {', '.join(missing)}, from the extra anticq-gym[{extra}]. "
            f'In a clone of anticq-gym, run: pip install ".[{extra}]"'
        )
