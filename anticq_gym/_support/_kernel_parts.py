"""Spare numba needless work on the parts of kernels, which are the functions that only kernels call.

numba optimises each function and makes machine code of it, and does both again in every caller that links it in. It
also compiles a part anew for each kind of caller. A part never runs by itself, so here it is translated once, and only
the whole kernel is made into machine code.

This rests on private names of numba, which docs/architecture.md lists. Without them, parts are compiled as usual.
"""

from typing import Any

from numba.core import codegen, compiler


class _Library(getattr(codegen, "JITCodeLibrary", object)):  # type: ignore[misc]
    """Holds a part's LLVM code, for kernels to link in."""

    _final_module: Any
    is_inlined: bool

    def _optimize_final_module(self) -> None:
        """A part that is copied into its callers is optimised there."""
        if not self.is_inlined:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        """numba needs the part's global variables in memory. So LLVM gets a copy whose functions it will not emit."""
        whole, self._final_module = self._final_module, self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


_compiled: dict[Any, Any] = {}


class PartCompiler(compiler.Compiler):
    """A value for numba's option `pipeline_class`."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        try:
            library = _Library(state.targetctx.codegen(), function.__qualname__)
            library.is_inlined = state.flags.forceinline
            key = function, tuple(state.args), state.flags.copy()
            state.library = library if hasattr(library, "_final_module") else None
        except (AttributeError, TypeError):  # numba has changed.
            return super().compile_extra(function)
        if key not in _compiled:
            _compiled[key] = super().compile_extra(function)
        return _compiled[key]._replace(metadata={})  # Each caller's dispatcher writes its own timings there.
