"""Recordings with known spikes, and the network models that make their activity."""

from importlib import import_module
from typing import Any

# Names load on first use: the models need numba, which a Poisson recording does not.
_HOMES = {
    "Activity": "activity",
    "Truth": "truth",
    "generate": "folder",
    "load_truth": "truth",
    "recipes": "recipe",
    "simulate": "simulation",
}
_MODULES = ("cortex", "eci", "figures", "retina")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
