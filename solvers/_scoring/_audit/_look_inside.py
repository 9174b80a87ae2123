"""Look inside a policy for its random generators, so that its draws can be noticed and repeated.

Only what Python can reach is found. The audit therefore takes a generator that moves as proof of chance, and never
takes the lack of one as proof of the opposite.
"""

import collections
import gc
import itertools
import pickle
import random
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from anticq_gym._support._users_code import global_names, is_users

MAX_OBJECTS = 20_000
"""The search is breadth first, and ends here: a model may hold a whole replay buffer or data set."""
MAX_MEMBERS = 2_000
"""How many members of any one container are looked at."""
_HOLD_NOTHING = (int, float, str, bytes, type(None), np.generic, types.ModuleType, types.CodeType, types.FrameType)


class Generators:
    """The global generators of Python, NumPy and torch, and those that a policy holds."""

    def __init__(self, policy: Any) -> None:
        torch = sys.modules.get("torch")
        self._generators: list[Any] = [np.random, random, *([torch.default_generator] if torch else [])]
        self._generators += [thing for thing in _reachable(policy) if _is_generator(thing)]

    def save(self) -> list[Any]:
        """Their states as they stand."""
        return [_state_of(generator) for generator in self._generators]

    def have_drawn_since(self, saved: list[Any]) -> bool:
        return pickle.dumps(self.save()) != pickle.dumps(saved)

    def rewind(self, saved: list[Any]) -> None:
        for generator, state in zip(self._generators, saved, strict=True):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif hasattr(generator, "setstate"):
                generator.setstate(state)
            elif isinstance(state, bytes):
                torch = sys.modules["torch"]
                generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
            else:
                generator.set_state(state)


def holds_randomness(state: Any) -> bool:
    """Whether the state that a policy returned has a random generator or a JAX key in it."""
    return any(_is_generator(thing) or _is_jax_key(thing) for thing in _reachable(state))


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    state = generator.get_state()
    return state.numpy().tobytes() if hasattr(state, "numpy") else state


def _is_generator(thing: Any) -> bool:
    # `isinstance` would ask the object for its class, and a lazy proxy might wake up to answer.
    torch, kind = sys.modules.get("torch"), type(thing)
    kinds = (np.random.Generator, np.random.RandomState, random.Random, *([torch.Generator] if torch else []))
    return issubclass(kind, kinds) and not issubclass(kind, random.SystemRandom)


def _is_jax_key(thing: Any) -> bool:
    """A key has a dtype of its own, or in JAX's older style is a pair of 32-bit words."""
    jax: Any = sys.modules.get("jax")
    if not hasattr(jax, "Array") or not isinstance(thing, jax.Array):  # A user's own folder may be called jax.
        return False
    return jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key) or (
        thing.dtype == np.uint32 and thing.shape[-1:] == (2,)
    )


def _reachable(root: Any) -> Iterator[Any]:
    """`root` and the objects that it refers to, nearest first. No method of theirs is called."""
    waiting, seen = collections.deque([root]), {id(root): root}
    while waiting:
        thing = waiting.popleft()
        yield thing
        if len(seen) < MAX_OBJECTS:
            for member in itertools.islice(_members(thing), MAX_MEMBERS):
                if id(member) not in seen and not issubclass(type(member), _HOLD_NOTHING):
                    seen[id(member)] = member
                    waiting.append(member)


def _members(thing: Any) -> Iterable[Any]:
    """A library's globals and class attributes are left out, since they lead to all of the library."""
    if type(thing) is types.FunctionType:
        names = global_names(thing.__code__) if is_users(thing.__module__) else []
        used = [thing.__globals__.get(name) for name in names]
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing), *used]
    if issubclass(type(thing), type):
        return vars(thing).values() if is_users(thing.__module__) else ()
    return () if issubclass(type(thing), _HOLD_NOTHING) else gc.get_referents(thing)
