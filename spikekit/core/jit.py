"""Compilation by numba, cached where that is possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _QuickCache(FunctionCache):
    """Loads machine code without first importing numba's compiler and SciPy's LAPACK, a third of the start-up."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # a numba that works otherwise takes its own way
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit(**options)`. The cache lies beside the package, else in the user's cache folder."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        with suppress(RuntimeError):  # neither can be written
            dispatcher._cache = _QuickCache(function)
        return dispatcher

    return decorate
