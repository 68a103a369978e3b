"""Widths, burst index and missed share, against SpikeInterface, formulas and known losses."""

from dataclasses import replace

import handmade
import numpy as np
import pytest

import spikekit
from spikekit.core.physiology import burst_index, widths
from spikekit.quality.threshold import missed_share
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Rates


def spike(rate_hz, sd_ms, rebound_ms, late_ms=0.0):
    t_ms = np.arange(round(-0.8e-3 * rate_hz), round(1.6e-3 * rate_hz)) * 1000 / rate_hz - late_ms
    return -np.exp(-0.5 * (t_ms / sd_ms) ** 2) + 0.35 * np.exp(-0.5 * ((t_ms - rebound_ms) / (0.4 * rebound_ms)) ** 2)


@pytest.mark.parametrize("rate_hz", [20_000, 30_000, 48_000])
def test_widths_are_spikeinterfaces(rate_hz):
    theirs = pytest.importorskip("spikeinterface.metrics.template.metrics")
    if not hasattr(theirs, "get_half_widths"):
        pytest.skip("this SpikeInterface defines the widths otherwise")
    from scipy.signal import resample_poly

    for shape in [(0.07, 0.25, 0.011), (0.12, 0.5, -0.02), (0.2, 0.9, 0.004)]:
        waveform = spike(rate_hz, *shape)
        fine, fine_hz = resample_poly(waveform, 10, 1), 10 * rate_hz
        peaks = theirs.get_trough_and_peak_idx(fine, fine_hz)
        expected_s = theirs.get_peak_to_trough_duration(peaks, fine_hz), theirs.get_half_widths(fine, fine_hz, peaks)[0]
        assert np.array(widths(waveform, rate_hz)) / 1000 == pytest.approx(expected_s, abs=0.6 / rate_hz)
        assert widths(-80 * waveform, rate_hz) == pytest.approx(widths(waveform, rate_hz))


@pytest.mark.parametrize("tilt", [-0.001, 0.001])
def test_a_clipped_trough_counts_from_its_middle(tilt):
    whole = spike(30_000, 0.12, 0.6)
    clipped = np.maximum(whole, -0.7 + tilt * (np.arange(len(whole)) - 24))
    assert widths(clipped, 30_000).trough_to_peak_ms == pytest.approx(widths(whole, 30_000).trough_to_peak_ms, abs=0.02)


def test_widths_that_cannot_be_measured():
    assert np.isnan([widths(spike(30_000, 0.1, 0.5), None), widths(np.zeros(32), 30_000)]).all()
    assert np.isnan(widths(np.linspace(0, -1, 32), 30_000)).all()
    # The snippet ends 0.4 ms after the trough, before the peak.
    assert widths(spike(30_000, 0.1, 0.9)[:36], 30_000).trough_to_peak_ms == pytest.approx(0.3, abs=0.02)


def test_the_burst_index_counts_every_spike_of_a_burst():
    assert burst_index(np.array([0, 4, 9, 100, 200, 205, 300, 306]), 1000) == 5 / 8
    poisson = np.cumsum(np.random.default_rng(0).exponential(1500, 20_000))
    assert burst_index(poisson, 30_000) == pytest.approx(1 - np.exp(-2 * 20 * 0.006), abs=0.01)
    assert np.isnan([burst_index(np.array([5]), 1000), burst_index(np.arange(9), None)]).all()


def test_a_result_without_these_columns_gets_them_when_it_is_opened(tmp_path):
    result = handmade.sorting(handmade.tetrode(seconds=5))
    names = ("trough_to_peak_ms", "half_width_ms", "burst_index")
    older = replace(result, units=tuple(replace(row, **dict.fromkeys(names, np.nan)) for row in result.units))
    for opened, row in zip(spikekit.load(older.save(tmp_path / "older")).units, result.units, strict=True):
        assert [getattr(opened, name) for name in names] == pytest.approx([getattr(row, name) for name in names], 1e-4)


@pytest.mark.parametrize(
    ("threshold_sd", "trouble"), [(4, ""), (7, ""), (7.7, ""), (7.3, "collisions"), (6.5, "bursts"), (6.5, "drift")]
)
def test_the_missed_share_is_what_the_threshold_took(threshold_sd, trouble):
    rng, n = np.random.default_rng(0), 4000
    late = (rng.random(n) < 0.4) & (trouble == "bursts")
    times = np.cumsum(np.where(late, 150, rng.integers(1000, 5000, n)))
    sizes = 8 * (1 + 0.04 * rng.standard_normal(n)) * np.where(late, 0.8, 1) + rng.standard_normal(n)
    sizes += np.linspace(8, -2, n) * (trouble == "drift") + (rng.random(n) < 0.05) * 9 * (trouble == "collisions")
    kept = sizes > threshold_sd
    group = handmade.tetrode(seconds=1)
    spikes = replace(
        group.spikes,
        times=times[kept],
        clusters=np.zeros(kept.sum(), np.int32),
        amplitudes_uv=10 * sizes[kept],
        features=sizes[kept, None].astype(np.float32),
        waveform_rows=np.zeros(1, np.int64),
        waveforms_uv=np.array([[[0.0], [-80], [0], [0]]]),
        noise_uv=np.full(4, 10.0),
        threshold_uv=np.array([30, 10 * threshold_sd, 200, 0]),
    )
    profile = Neighbourhood(spikes, Rates(30_000, 30_000)).units[0]
    assert missed_share([profile], 0) == pytest.approx(1 - kept.mean(), abs=0.05)
