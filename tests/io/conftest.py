import pickle

import numpy as np
import pytest

import spikekit
from spikekit.core.clock import to_seconds


@pytest.fixture
def opens():
    """Reads, and checks what holds for every file: the source reopens it, and a pickled copy reads any part alike."""

    def opens(source, **options):
        data = spikekit.read(source, **options)
        again = spikekit.read(list(data.source.paths), **data.source.options)
        assert (again.segments, again.rate_hz, again.source) == (data.segments, data.rate_hz, data.source)
        if isinstance(data, spikekit.Recording):
            whole, start, channels = data.read(), data.n_samples // 3 + 1, [*range(data.n_channels)][::-2]
            part = pickle.loads(pickle.dumps(data)).read(start, 2 * start, channels)
            assert part.dtype == np.float32 and part.flags.c_contiguous and part.flags.writeable
            np.testing.assert_array_equal(part, whole[start : 2 * start, channels])
        return data

    return opens


@pytest.fixture
def clock():
    """The time of every sample of a recording, or of every spike of one group, in seconds."""

    def clock(data, group=0):
        samples = np.arange(data.n_samples) if isinstance(data, spikekit.Recording) else data.groups[group].times
        return to_seconds(samples, data.segments)

    return clock


@pytest.fixture
def refused():
    """Checks that reading fails with one line that has all of these words."""

    def refused(source, *words, **options):
        with pytest.raises(spikekit.SpikekitError) as caught:
            spikekit.read(source, **options)
        assert "\n" not in str(caught.value) and all(word in str(caught.value) for word in words), caught.value

    return refused
