"""The default method: the patent's steps carried further. `continuous` and `precut` call the steps."""

from spikekit.sorting.auto.continuous import sort_traces
from spikekit.sorting.auto.precut.sorting import sort_snippets
from spikekit.sorting.auto.warmup import compile_kernels

__all__ = ["compile_kernels", "sort_snippets", "sort_traces"]
