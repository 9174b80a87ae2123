"""A pickle names the module of each class in it, and some of those have moved since a release."""

import sys

_NEW_NAMES = {
    "_crowd": "tasks._crowd",
    "jax._finite_agents": "jax._agents",
    "jax._gaussian_agents": "jax._agents",
    "model._agent_table": "model._agents._table",
    "model._agents._function": "model._agents._simple",
    "model._agents._lottery": "model._agents._table",
    "model._agents._outlook": "model._agents._two_stage",
    "model._agents._second_stage": "model._agents._population",
    "model._agents._signal": "model._agents._simple",
    "model._agents._threshold": "model._agents._simple",
    "model._two_stage": "model._agents._two_stage",
    "solvers._partition": "solvers._pieces._cells",
    "solvers._scoring._layers": "envs._finding._layers",
    "solvers._scoring._run_lengths": "solvers._scoring._evaluate",
}


def add_old_names() -> None:
    """Give each module that has been imported its old names too. Python imports a name's packages before it looks."""
    for old, new in _NEW_NAMES.items():
        if module := sys.modules.get(f"anticq_gym.{new}"):
            sys.modules[f"anticq_gym.{old}"] = module
