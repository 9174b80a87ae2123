"""A pickle names the module of each class in it. These modules have moved since a release, and still open."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_NAMES = {
    "anticq_gym.model._agent_table": "anticq_gym.model._agents._table",
    "anticq_gym.model._two_stage": "anticq_gym.model._agents._two_stage",
    "anticq_gym.solvers._partition": "anticq_gym.solvers._pieces._cells",
}


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _NEW_NAMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])


def install() -> None:
    sys.meta_path.append(_Finder())
