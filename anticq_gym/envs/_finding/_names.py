"""The one lookup from a task's name or ID to its registration."""

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from anticq_gym._support import _checks
from anticq_gym._support._users_modules import import_users_module
from anticq_gym.tasks._tiers import SHORT_NAMES


def find_spec(name: str) -> EnvSpec:
    """Return the registration of a short name, an ID, or `module:ID`, which first imports the module.

    A short name is one of our IDs without "anticq/". Without a version, either means the latest, as in `gym.make`.
    """
    module, _, name = name.rpartition(":")
    if module:
        import_users_module(module)
    if versions := _versions(name) or _versions(f"anticq/{name}"):
        return versions[-1]
    if name == "all":
        raise ValueError("'all' names no tasks; name tiers, such as `basic` for the basic tasks and their Memory twins")
    if "/" in name or "-v" in name:
        ours = [key for key, spec in gym.registry.items() if is_ours(spec)]
        return gym.registry[_checks.choice("env ID", name, ours)]
    return find_spec(_checks.choice("task", name, SHORT_NAMES))


def is_ours(spec: EnvSpec) -> bool:
    """Whether it makes one of this package's envs directly, so that its keywords say all there is to know."""
    return str(spec.entry_point).startswith("anticq_gym") and not spec.additional_wrappers


def _versions(name: str) -> list[EnvSpec]:
    """The registrations that `name` may mean, oldest first."""
    if name in gym.registry:
        return [gym.registry[name]]
    specs = [spec for key, spec in gym.registry.items() if key == f"{name}-v{spec.version}"]
    return sorted(specs, key=lambda spec: spec.version or 0)
