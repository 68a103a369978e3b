from dataclasses import replace

import numpy as np
import pytest
from patent_cases import RATE_HZ, accuracies, biphasic, notched, recording, sort, trough, units_at
from scipy.io import loadmat

import spikekit
from spikekit import Parameters, steps
from spikekit.core.snippets import SnippetGroup
from spikekit.sorting.patent import method
from spikekit.sorting.patent.method import sort_snippets, sort_traces
from spikekit.sorting.traces import Traces

TETRODE = [
    (trough, [30, 10, 5, 5], 120),
    (trough, [8, 24, 5, 12], 40),
    (lambda t: -trough(t), [5, 5, 20, 8], 100),
    (trough, [6, 6, 10, 17], 200),
]


@pytest.fixture(scope="module")
def tetrode():
    traces, times, labels = recording(TETRODE)
    return traces, times, labels, sort(traces)


def test_a_tetrode_gives_its_cells_largest_first(tetrode):
    _, times, labels, spikes = tetrode
    assert spikes.clusters.max() == 3
    assert np.mean(units_at(spikes, times, within=1) == labels) > 0.99


def test_the_fields_mean_what_they_say(tetrode):
    traces, *_, spikes = tetrode
    filtered = steps.bandpass(traces, RATE_HZ)
    assert spikes.amplitudes_uv == pytest.approx(np.abs(filtered[spikes.times]).max(axis=1), rel=1e-3)
    peaks = filtered[spikes.times[spikes.waveform_rows]]
    assert spikes.waveforms_uv[:, :, spikes.peak_index] == pytest.approx(peaks, abs=0.01)
    silence = steps.bandpass(recording([(trough, [0], 0)])[0], RATE_HZ)
    assert spikes.noise_uv == pytest.approx(silence.std(), rel=0.08)
    assert spikes.features[spikes.clusters == 3].std(axis=0) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("options", [{"chunk_s": 0.1}, {"chunk_s": 2, "workers": 3}])
def test_chunks_and_workers_change_nothing(tetrode, options):
    again = sort(tetrode[0], **options)
    for name in ("times", "clusters", "features", "waveforms_uv", "waveform_rows"):
        assert np.array_equal(getattr(again, name), getattr(tetrode[-1], name))


@pytest.mark.parametrize("options", [{}, {"shapes": "dwt"}, {"wavelet": "wave", "lowpass": "subtracted"}])
def test_a_similar_pair_is_parted_and_its_decision_recorded(options):
    traces, times, labels = recording([(trough, [25], 330), (notched, [25], 170)])
    spikes = sort(traces, **options)
    assert accuracies(spikes, times, labels).min() > 0.93
    (pair,) = (pair for pair in spikes.pairs if pair.cut is not None)
    assert sorted(pair.units) == [0, 1]
    assert pair.ratio == pytest.approx(np.divide(*np.bincount(spikes.clusters)[list(pair.units)]))
    assert pair.surface.shape == (len(pair.cutoffs_hz), len(pair.scales_ms), len(pair.positions_ms))
    assert pair.delta == pytest.approx(pair.surface.max())
    assert pair.edges[0] < pair.cut < pair.edges[-1]
    assert pair.r_min == steps.error_bound(pair.delta, pair.ratio) < 0.03


@pytest.mark.parametrize("seed", [1, 2])
def test_a_rare_cell_is_parted_from_a_common_one_of_the_same_height(seed):
    traces, times, labels = recording([(trough, [14], 480), (lambda t: trough(t, 0.21, 0.3), [14], 75)], seed=seed)
    assert accuracies(sort(traces), times, labels).min() > 0.95


@pytest.mark.parametrize("cell", [(trough, [40], 500), (biphasic, [20], 400), (trough, [20, 20, 5, 5], 400)])
def test_one_cell_stays_whole_and_in_line(cell):
    traces, times, _ = recording([cell])
    spikes = sort(traces)
    assert spikes.clusters.tolist() == [0] * len(times)
    assert np.ptp(spikes.times - times) <= 4
    assert all(pair.cut is None for pair in spikes.pairs)


def test_two_sizes_of_one_shape_with_a_shallow_dip_between_them_stay_one_cell():
    traces, times, _ = recording([(trough, [size], 550) for size in (25, 27.2)], seconds=8)
    assert sort(traces).clusters.tolist() == [0] * len(times)


def test_a_cell_under_the_threshold_is_missed():
    traces, times, labels = recording([(trough, [60], 50), (trough, [12], 50)], seconds=1)
    assert np.array_equal(units_at(sort(traces), times) >= 0, labels == 0)


def test_cuts_that_are_learnt_from_a_sample_classify_all_spikes(tetrode, monkeypatch):
    traces, times, labels, _ = tetrode
    monkeypatch.setattr(method, "_LEARNING_S", 2)
    assert np.mean(units_at(sort(traces), times, within=1) == labels) > 0.99


@pytest.mark.parametrize(("polarity", "cell"), [("negative", 0), ("positive", 1)])
def test_polarity_chooses_the_spikes(polarity, cell):
    traces, times, labels = recording([(lambda t: trough(t, rebound=0), [s], 50) for s in (25, -25)], seconds=1)
    assert np.array_equal(units_at(sort(traces, polarity=polarity), times, within=2) >= 0, labels == cell)


@pytest.mark.parametrize(("count", "seconds"), [(0, 1), (1, 1), (2, 1), (18, 1), (2, 0.05)])
def test_few_spikes(count, seconds):
    traces, times, _ = recording([(trough, [25, 10], count)], seconds)
    spikes = sort(traces, threshold_sd=7)
    assert spikes.times == pytest.approx(times, abs=1)
    assert spikes.clusters.tolist() == [0] * count
    assert np.isfinite(spikes.features).all()


@pytest.mark.parametrize("traces", [np.full(5000, 7.0), np.arange(10.0)], ids=["flat", "shorter than a window"])
def test_no_signal_gives_no_spikes(traces):
    assert len(sort(traces).times) == 0


def test_no_spike_is_taken_from_a_skipped_stretch():
    class Gapped(Traces):
        def map(self, work, indexes=None):
            gap = [[self.pad + 5050, self.pad + 11950]]
            return super().map(lambda block: work(replace(block, skipped=np.r_[block.skipped, gap])), indexes)

    traces, times, _ = recording([(trough, [25], 100)], seconds=1)
    spikes = sort_traces(Gapped(spikekit.read(traces, RATE_HZ), [0]), Parameters())
    assert spikes.times == pytest.approx(times[(times < 5050) | (times >= 11950)], abs=1)


@pytest.mark.parametrize("rate_hz", [RATE_HZ, None])
def test_snippets_keep_their_rows(tetrode, rate_hz):
    traces, times, labels, _ = tetrode
    snippets = steps.align(steps.bandpass(traces, RATE_HZ), RATE_HZ, times)
    spikes = sort_snippets(SnippetGroup("1", tuple("abcd"), snippets), rate_hz, Parameters())
    assert np.array_equal(spikes.times, np.arange(len(times)))
    assert np.mean(spikes.clusters == labels) > 0.99
    assert np.diff(spikes.pairs[0].positions_ms) == pytest.approx(1000 / (rate_hz or 30000))


@pytest.mark.parametrize("count", [0, 1, 2, 18])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_few_snippets(count, noise):
    snippets = trough(np.linspace(-0.5, 1, 32)) + np.random.default_rng(0).normal(0, noise, (count, 1, 32))
    spikes = sort_snippets(SnippetGroup("1", ("a",), snippets.astype(np.float32)), RATE_HZ, Parameters())
    assert spikes.clusters.tolist() == [0] * count
    assert np.isfinite(spikes.features).all()


def test_both_locust_trials_give_the_same_clean_cells(data):
    templates = []
    for path in sorted((data / "locust-tdc").glob("*.raw")):
        spikes = sort(spikekit.read(path, 15000, n_channels=4, dtype="int16"), None)
        trains = [spikes.times[spikes.clusters == unit] for unit in range(spikes.clusters.max() + 1)]
        clean = [unit for unit, train in enumerate(trains) if len(train) >= 30 and np.mean(np.diff(train) < 30) < 0.02]
        templates.append([spikes.waveforms_of(unit).mean(axis=0) for unit in clean])
    first, second = templates
    assert sum(min(np.linalg.norm(a - b) for a in first) < 0.2 * np.linalg.norm(b) for b in second) >= 4


@pytest.mark.parametrize(("name", "rate_hz", "lag"), [("hc1-5s", 10000, -28), ("quiroga-easy1-5s", 24000, 22)])
def test_labelled_cells_come_back(data, name, rate_hz, lag):
    (path,) = (data / name).glob("*.mat")
    truth = loadmat(path, squeeze_me=True)
    labels = np.unique(truth["true_spike_class"], return_inverse=True)[1]
    assert accuracies(sort(path, rate_hz), truth["true_spike_times"].astype(int) + lag, labels).min() > 0.85
