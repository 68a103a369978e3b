"""The default method: the patent's steps carried further. `continuous` and `precut` call the steps."""

from spikekit.sorting.auto.continuous import sort_traces
from spikekit.sorting.auto.precut.sorting import sort_snippets

__all__ = ["sort_snippets", "sort_traces"]
