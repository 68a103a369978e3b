"""Load or compile the kernels once before the groups start, and say so if that means a wait."""

import numpy as np
from numba.core import event

from spikekit.core.progress import Progress
from spikekit.run.jobs import Job, TracesJob
from spikekit.sorting.auto import method as auto
from spikekit.sorting.auto.preprocessing.layout import MOST_IN_ONE
from spikekit.sorting.screening import damage
from spikekit.sorting.valley import find_valley

_STAGE = "Compiling for this computer (first run only, up to half a minute)"


class _Announcer(event.Listener):
    """numba tells it of each compilation, but not of what comes from the cache."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._told = progress, False

    def on_start(self, _: event.Event) -> None:
        if not self._told:
            self._told = True
            self._progress(_STAGE, 0.0)

    def on_end(self, _: event.Event) -> None:
        """Only the start is news."""


def compile_kernels(job: Job, progress: Progress) -> None:
    """All that this job, and those like it, will need."""
    with event.install_listener("numba:compile", _Announcer(progress)):
        find_valley(np.arange(10.0))
        if job.parameters.method == "auto":
            auto.compile_kernels(probe=len(job.channels) > MOST_IN_ONE)
        if isinstance(job, TracesJob):
            damage.compile_kernels()
