"""Modules that are not where their names say.

A pickle names the module of each class in it, and some have moved since a release. And in a clone without symbolic
links, the links to the three outer folders are plain files.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_NEW_NAMES = {
    "anticq_gym._crowd": "anticq_gym.tasks._crowd",
    "anticq_gym.model._agent_table": "anticq_gym.model._agents._table",
    "anticq_gym.model._two_stage": "anticq_gym.model._agents._two_stage",
    "anticq_gym.solvers._partition": "anticq_gym.solvers._pieces._cells",
    "anticq_gym.solvers._scoring._layers": "anticq_gym.envs._finding._layers",
}


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in ("anticq_gym.solvers", "anticq_gym.baselines", "anticq_gym.training"):
            here, folder = Path(__file__).parents[1], name.partition(".")[2]
            if (here / folder).is_file():
                return importlib.util.spec_from_file_location(name, here.parent / folder / "__init__.py")
        loader: Any = self
        return ModuleSpec(name, loader) if name in _NEW_NAMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])


def install() -> None:
    sys.meta_path.append(_Finder())
