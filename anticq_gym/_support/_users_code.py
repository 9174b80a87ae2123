"""Tell a user's own code from a library's, and see which names it reads."""

import dis
import sys
from collections.abc import Iterator
from types import CodeType


def is_users(module: object) -> bool:
    """Whether the module of this name is the user's own: not Python's, not an installed one, and not ours."""
    if module == "__main__":  # Even where a library launches the notebook or script.
        return True
    name = str(module)
    file = str(getattr(sys.modules.get(name), "__file__", "")).replace("\\", "/")
    return name.split(".")[0] not in (*sys.stdlib_module_names, "anticq_gym") and "-packages/" not in file


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function, and then those of each function or class that is defined inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def global_names(code: CodeType) -> list[str]:
    """The global names that a function reads, once for each place where it reads them.

    Run folders hold fingerprints of learners that depend on this order and on the repeats, so neither may change.
    """
    return [each.argval for each in instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
