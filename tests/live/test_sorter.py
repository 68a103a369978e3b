import numpy as np
import pytest
from streams import fed, under_ids


@pytest.fixture(scope="module")
def whole(baseline, later):
    return fed(baseline.folder, later.traces)


def test_new_spikes_get_their_cells_ids_within_3_ms(baseline, later, whole):
    samples, units, given = whole
    assert under_ids(samples, units, later.trains, baseline.ids).min() > 0.97
    assert np.all(np.diff(samples) >= 0)
    assert (given - samples).min() > 0 and np.median(given - samples) <= 90 and (given - samples).max() <= 180


@pytest.mark.parametrize("lengths", [[10**6], [1, 0, 7, 4096, 29, 2]])
def test_the_lengths_of_the_blocks_change_no_spike(baseline, later, whole, lengths):
    np.testing.assert_array_equal(fed(baseline.sorting, later.traces, lengths)[:2], whole[:2])
