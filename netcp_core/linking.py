"""A way of compiling steps that leaves optimising and machine code to the kernels that use them.

numba optimises every function together with all that it calls, and makes machine code of the
whole. A step five calls deep goes through that five times, though only the last result ever runs.
This reaches into numba, so a version that is built otherwise gets numba's usual way.
"""

from typing import Any

from numba.core import codegen, compiler

_REPLACED = ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")


class _NoEngine:
    def set_env(self, name: str, environment: Any) -> None:
        """Only code that runs needs to find its Python globals."""


class _StepLibrary(codegen.JITCodeLibrary):
    """LLVM code that is only ever linked into other code."""

    @property
    def codegen(self) -> Any:
        return _NoEngine()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _StepCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _StepLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


def step_options() -> dict[str, Any]:
    """What to pass to numba when compiling a step."""
    known = all(hasattr(codegen.JITCodeLibrary, name) for name in _REPLACED)
    return {"pipeline_class": _StepCompiler} if known else {}
