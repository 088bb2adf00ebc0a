"""A way of compiling steps that leaves optimising and machine code to the kernels that use them.

numba optimises every function together with all that it calls, and makes machine code of the
whole. A step five calls deep goes through that five times, though only the last result ever runs.
Against `register_jitable`, the sweep for onsets compiles and runs in two thirds of the time.
This overrides private methods of numba, so pyproject.toml caps its version.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import codegen, compiler
from numba.core.typing.templates import AbstractTemplate, infer_global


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


class _KernelLibrary(codegen.JITCodeLibrary):
    """Keeps its steps to itself, so LLVM may drop the hundreds of arguments that they ignore."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                function.linkage = "internal"
        super()._optimize_final_module()


def _pipeline(library: type[codegen.JITCodeLibrary]) -> dict[str, Any]:
    class Compiler(compiler.Compiler):
        def compile_extra(self, func: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(func)

    return {"pipeline_class": Compiler}


KERNEL_OPTIONS = _pipeline(_KernelLibrary)
_STEP_OPTIONS: dict[str, Any] = _pipeline(_StepLibrary) | {"no_cpython_wrapper": True}


def register_step(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let compiled code call `function`, which is compiled once for each set of argument types.

    numba's `register_jitable` would do so again for each caller whose own options differ.
    """

    @cache
    def compiled() -> Any:
        return numba.njit(**options, **_STEP_OPTIONS)(function)

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: Any, named: Any) -> Any:
            return numba.typeof(compiled()).get_call_type(self.context, kinds, named)

        def get_impl_key(self, signature: Any) -> Any:
            return compiled().get_overload(signature.args)

    infer_global(function, numba.types.Function(Typing))
