"""SpikeInterface both ways, through the real sorter."""

import numpy as np
import pytest

import spikekit
from spikekit.plots.stretch import recording_of

si = pytest.importorskip("spikeinterface.core")


@pytest.mark.slow
def test_run_sorter_gives_what_sort_gives_and_finds_the_cells(tmp_path):
    from spikeinterface import sorters
    from spikeinterface.comparison import compare_sorter_to_ground_truth

    recording, truth = si.generate_ground_truth_recording([8.0, 6.0], num_channels=4, num_units=2, seed=1)
    recording = recording.save(folder=tmp_path / "recording", progress_bar=False)
    spikekit.export.register_sorter()
    spikekit.export.register_sorter()
    assert [s.sorter_name for s in sorters.sorterlist.sorter_full_list].count("spikekit") == 1

    found = sorters.run_sorter("spikekit", recording, folder=tmp_path / "run", polarity="negative")
    direct = spikekit.sort(recording, polarity="negative").to_spikeinterface()
    np.testing.assert_array_equal(found.to_spike_vector(), direct.to_spike_vector())
    assert compare_sorter_to_ground_truth(truth, found).get_performance()["accuracy"].min() > 0.9
    assert "single" in found.get_property("label")
    assert si.load(tmp_path / "run").unit_ids.tolist() == found.unit_ids.tolist()
    result = spikekit.load(tmp_path / "run" / "sorter_output" / "result")
    assert result.parameters.polarity == "negative"

    traces = recording.get_traces(segment_index=1, end_frame=100)
    first = recording.get_num_samples(0)
    np.testing.assert_array_equal(recording_of(result).read(first, first + 100), traces)
    model = pytest.importorskip("phylib.io.model").load_model(
        spikekit.export.write(result, tmp_path / "phy") / "params.py"
    )
    np.testing.assert_array_equal(model.traces[first : first + 100], traces)
