"""How the hot loops are compiled."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from spikekit.core.jit import compiled

# Reordering sums lets loops use vector lanes; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_BARE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


kernel = compiled(**_OPTIONS)
"""Compiles a function that Python calls."""

bare = compiled(**_OPTIONS, _nrt=False, no_cfunc_wrapper=True)
"""The same for one that allocates nothing. It counts no references, which is quicker to compile and to run."""

exact = compiled(nogil=True, error_model="numpy")
"""The same without reordering, for loops that divide: they would round differently once loaded from the cache."""


class _Unoptimised(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and optimised there.

    numba would optimise each function and make machine code of it, and again within every caller on the way up, which
    doubles the wait on the first run. Should it rename these steps, the wait is all that changes.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def inner(function: Callable[..., Any]) -> Any:
    """Let kernels call a function. It cannot allocate, and so passes arrays without counting references.

    numba's cache notices changes to a kernel's own file only: after editing another, delete `__pycache__`.
    """

    @cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        context = cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, _OPTIONS | _BARE | {"nopython": True})
        flags.no_compile, library = True, _Unoptimised(context.codegen(), function.__qualname__)
        return compiler.compile_extra(context.typing_context, context, function, arguments, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return lowered(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = lowered(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    return function


quiet_blas = np.errstate(invalid="ignore")
"""A decorator. Some BLAS builds raise the "invalid" flag from unused vector lanes, on finite input."""
