"""Other sorters on one case: python benchmarks/peers.py SORTER CASE OUT

They need the `bench` extra, and `kilosort4` its own package. The result is two arrays that `spikekit score` reads.
"""

import io
import json
import sys
import tempfile
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import numpy as np

PACKAGES = {
    "mountainsort5": "mountainsort5",
    "tridesclous2": "spikeinterface",
    "spykingcircus2": "hdbscan",
    "lupin": "spikeinterface",
    "kilosort4": "kilosort",
}


def installed():
    return [name for name, package in PACKAGES.items() if find_spec(package) and find_spec("spikeinterface")]


def _mountainsort5(recording):
    """Scheme 2 on whitened traces in memory: several times quicker than through SpikeInterface's cache."""
    import mountainsort5 as ms5
    from spikeinterface import core, preprocessing

    band = preprocessing.bandpass_filter(recording, 300, 6000, dtype="float32")
    white = core.NumpyRecording(preprocessing.whiten(band, seed=0).get_traces(), recording.sampling_frequency)
    white.set_dummy_probe_from_locations(recording.get_channel_locations())
    radii = {"phase1_detect_channel_radius": 200, "detect_channel_radius": 50}
    settings = ms5.Scheme2SortingParameters(training_duration_sec=300, **radii)
    return ms5.sorting_scheme2(white, sorting_parameters=settings).to_spike_vector()


def _through_spikeinterface(name, recording):
    from spikeinterface.sorters import run_sorter

    settings = {}
    if name == "kilosort4":  # its defaults are for probes of hundreds of channels
        n = recording.get_num_channels()
        settings = {"do_CAR": False, "nblocks": 0, "dminx": 20, "nearest_chans": n, "nearest_templates": n}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        return run_sorter(name, recording, folder=Path(scratch, name), verbose=False, **settings).to_spike_vector()


def run_peer(name, case, out):
    """Sort the case into spike_times.npy and spike_clusters.npy of the folder `out`."""
    from spikeinterface.core import read_binary

    meta = json.loads(Path(case, "meta.json").read_text(encoding="utf-8"))
    layout = {"sampling_frequency": meta["sampling_rate"], "dtype": meta["dtype"], "num_channels": meta["n_channels"]}
    recording = read_binary(Path(case, "recording.raw"), gain_to_uV=meta["gain_uv"], offset_to_uV=0, **layout)
    recording.set_dummy_probe_from_locations(np.array(meta["channel_positions_um"], float)[:, :2])
    with redirect_stdout(io.StringIO()):
        spikes = _mountainsort5(recording) if name == "mountainsort5" else _through_spikeinterface(name, recording)
    Path(out).mkdir(parents=True, exist_ok=True)
    np.save(Path(out, "spike_times.npy"), spikes["sample_index"])
    np.save(Path(out, "spike_clusters.npy"), spikes["unit_index"])


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    run_peer(*sys.argv[1:])
