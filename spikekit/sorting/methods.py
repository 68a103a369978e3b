"""What a method of sorting offers, and the table of methods."""

from collections.abc import Callable
from typing import Protocol

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress
from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Spikes
from spikekit.sorting.traces import Traces


class Method(Protocol):
    """A module that sorts one group, from its traces or from its pre-cut spikes."""

    def sort_traces(self, traces: Traces, parameters: Parameters, progress: Progress = ...) -> Spikes: ...

    def sort_snippets(self, group: SnippetGroup, rate_hz: float | None, parameters: Parameters) -> Spikes: ...


def _auto() -> Method:
    from spikekit.sorting.auto import method

    return method


def _patent() -> Method:
    from spikekit.sorting.patent import method

    return method


METHODS: dict[str, Callable[[], Method]] = {"auto": _auto, "patent": _patent}
"""Each is imported when it is chosen, since the patent's filters bring in much of SciPy."""
