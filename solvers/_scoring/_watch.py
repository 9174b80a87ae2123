"""Look inside a policy for what calling it changes: random generators, and any other data."""

import collections
import gc
import itertools
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

MAX_OBJECTS = 20_000
_PLAIN = (int, float, str, bytes, np.generic, type(None))
_OPAQUE = (types.ModuleType, types.CodeType, types.FrameType)


class Watch:
    """The state of a policy at one moment. It sees only what Python can reach, so it is evidence and not proof."""

    def __init__(self, policy: Any) -> None:
        torch: Any = sys.modules.get("torch")
        self._generators: list[Any] = [np.random, random, *([torch.default_generator] if torch else [])]
        self.data: list[Any] = []
        self.tensors: list[int] = []
        """Where they lie. A network may keep its last output without ever reading it again."""
        kinds = (np.random.Generator, np.random.RandomState, random.Random, *([torch.Generator] if torch else []))
        waiting, seen = collections.deque([policy]), {id(policy): policy}
        while waiting and len(seen) < MAX_OBJECTS:
            thing = waiting.popleft()
            if issubclass(type(thing), kinds):
                self._generators += [thing] * (type(thing) is not random.SystemRandom)
                continue
            for part in itertools.islice(self._parts(thing, torch), MAX_OBJECTS // 10):
                if issubclass(type(part), _PLAIN):
                    self.data.append(repr(part)[:50])
                elif id(part) not in seen:
                    seen[id(part)] = part
                    waiting.append(part)
        self._states = [_state(generator) for generator in self._generators]

    def _parts(self, thing: Any, torch: Any) -> Iterator[Any]:
        kind = type(thing)
        if issubclass(kind, np.ndarray):
            yield hash(thing.tobytes()) if thing.size < 100_000 else 0
        elif torch and issubclass(kind, torch.Tensor):
            self.tensors.append(thing.data_ptr())
            yield from (0 if thing.is_inference() else thing._version, thing.numel() == 1 and thing.item())
        elif kind is itertools.count:
            yield repr(thing)
        elif kind is types.FunctionType:
            yield from (thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing))
            if is_users(thing.__module__):
                yield from (thing.__globals__.get(name) for name in _global_names(thing.__code__))
        elif issubclass(kind, type):
            yield from vars(thing).values() if is_users(thing.__module__) else ()
        elif not issubclass(kind, _OPAQUE):
            yield from gc.get_referents(thing)

    @property
    def generators(self) -> int:
        return len(self._generators)

    def differs_from(self, other: "Watch") -> bool:
        return (self.data, self.tensors) != (other.data, other.tensors)

    def has_drawn(self) -> bool:
        """Whether a generator has moved on since."""
        return any(
            repr(_state(each)) != repr(state) for each, state in zip(self._generators, self._states, strict=True)
        )

    def rewind(self) -> None:
        for generator, state in zip(self._generators, self._states, strict=True):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif hasattr(generator, "setstate"):
                generator.setstate(state)
            else:
                generator.set_state(state if type(state) is tuple else sys.modules["torch"].tensor(state).byte())


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    state = generator.get_state()
    return state if type(state) is tuple else state.tolist()


def is_users(module: Any) -> bool:
    if module == "__main__":  # Even where a library launches the notebook or script.
        return True
    file = str(getattr(sys.modules.get(module), "__file__", "")).replace("\\", "/")
    return str(module).split(".")[0] not in (*sys.stdlib_module_names, "anticq_gym") and "-packages/" not in file


def _global_names(code: types.CodeType) -> list[str]:
    inner = [name for each in code.co_consts if isinstance(each, types.CodeType) for name in _global_names(each)]
    return list(dict.fromkeys([*code.co_names, *inner]))
