"""Recordings with known spikes, and the network models that make their activity."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Activity", "Truth", "cortex", "eci", "figures", "generate", "load_truth", "recipes", "retina", "simulate"]

if TYPE_CHECKING:
    from spikekit.synth import cortex, eci, figures, retina
    from spikekit.synth.activity import Activity
    from spikekit.synth.generator.folder import generate
    from spikekit.synth.generator.recipe import recipes
    from spikekit.synth.generator.simulation import simulate
    from spikekit.synth.truth import Truth, load_truth
else:
    # The same names load on first use: the models need numba, which a Poisson recording does not.
    _HOMES = {
        "Activity": "activity",
        "Truth": "truth",
        "generate": "generator.folder",
        "load_truth": "truth",
        "recipes": "generator.recipe",
        "simulate": "generator.simulation",
    }

    def __getattr__(name):
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
