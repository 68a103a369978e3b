"""Every public recording goes through the command with only the flags that its file lacks."""

import numpy as np
import pytest
import scenes

import spikekit

pytestmark = pytest.mark.slow

LOCUST = "--rate 15000 --channels 4 --dtype int16"
# A pattern, its flags, and the fewest units that it must give.
CONTINUOUS = [
    ("locust-tdc/*.raw", LOCUST, 4),
    ("hc1-5s", "", 1),
    ("single-ps5", "--rate 30000", 1),
    ("byb-wav/*.wav", "", 1),
    ("quiroga-easy1-5s", "--rate 24000", 3),
    ("openephys-legacy", "--groups 4", 0),
    ("openephys-binary", "--groups 4", 0),
    ("intan/*.rhd", "--groups 1", 1),
    ("intan/*.rhs", "", 0),
    ("ncs-mne", "", 0),
    ("ncs-jl", "", 0),
]
PRECUT = [
    ("hc1-cut", "--rate 10000", 2),
    ("pedreira2012-cut/*_spikes.npy", "--snippets", 1),
    ("martinez2009-cut/*_spikes.npy", "--snippets", 2),
    ("axona-*", "", 2),
    ("ntt-samples/*.ntt", "", 2),
    ("ntt-neuropil", "", 2),
    ("ntt-mclust", "--rate 32000", 2),
    ("nse-nounou", "", 1),
    ("plexon/*.plx", "", 1),
    ("spike2", "", 1),
    ("blackrock", "", 10),
    ("tdt-demotank", "", 3),
]


@pytest.mark.parametrize(("pattern", "flags", "n_units"), CONTINUOUS + PRECUT)
def test_it_sorts(data, command, tmp_path, pattern, flags, n_units):
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        done = command("sort", path, *flags.split(), "-o", tmp_path / path.name, "--no-report")
        assert done.status == 0, done.err
        sorting = spikekit.load(tmp_path / path.name)
        assert len(sorting.units) >= n_units
        assert np.all(np.diff(sorting.spike_times) >= 0)
        if sorting.precut:
            assert len(sorting.spike_times) == spikekit.read(path, **sorting.source.options).n_spikes


def test_field_potentials_are_refused(data, command, tmp_path):
    for name in ("LAHC1.ncs", "LAHC1_3_gaps.ncs"):
        done = command("sort", data / "ncs-mne" / name, "-o", tmp_path)
        assert (done.status, "no spike band" in done.err) == (1, True)


@pytest.mark.parametrize("method", ["auto", "patent"])
def test_the_locust_tetrode_gives_four_clean_units_and_is_not_taken_for_damage(data, command, tmp_path, method):
    path = data / "locust-tdc" / "locust_trial_01.raw"
    assert command("sort", path, *LOCUST.split(), "--method", method, "-o", tmp_path).status == 0
    sorting = spikekit.load(tmp_path)
    trains = [scenes.times_of(sorting, unit) for unit in sorting.unit_ids]
    assert sum(len(train) >= 30 and np.mean(np.diff(train) < 30) < 0.02 for train in trains) >= 4
    assert not len(sorting.groups[0].skipped)
