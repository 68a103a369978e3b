"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from spikekit.core.jit import compiled

# Reordering sums lets loops use vector lanes; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_BARE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


kernel = compiled(**_OPTIONS)
"""Compiles a function that Python calls."""

exact = compiled(nogil=True, error_model="numpy")
"""The same without reordering, for loops that divide: they would round differently once loaded from the cache."""


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It cannot allocate, and so passes arrays without counting references.

    numba's cache notices changes to a kernel's own file only: after editing another, delete `__pycache__`.
    """
    return numba.njit(**_OPTIONS | _BARE)(function)


quiet_blas = np.errstate(invalid="ignore")
"""A decorator. Some BLAS builds raise the "invalid" flag from unused vector lanes, on finite input."""
