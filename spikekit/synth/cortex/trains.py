"""Minutes to hours of spike trains, under a random sequence of oriented gratings."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import gaussian_filter1d

from spikekit.synth import activity
from spikekit.synth.checks import number, refusal, whole
from spikekit.synth.cortex.geometry import RING_POINTS, geometry
from spikekit.synth.cortex.inputs import CONTRAST_HZ, Epoch
from spikekit.synth.cortex.levels import Level, checked_level
from spikekit.synth.cortex.network import simulate
from spikekit.synth.cortex.response import Response, checked_method

_SETTLE_MS = 150.0
_SMOOTHING_MS = 3.0
_GOLDEN = (5**0.5 - 1) / 2


def spike_trains(
    n_cells: int,
    seconds: float,
    seed: int = 0,
    *,
    level: str | Level = "C",
    method: str | None = None,
    orientations: int = 8,
    stimulus_ms: int = 250,
    blank_ms: int = 150,
    contrast_hz: float = CONTRAST_HZ,
    interneurons: float = 0.0,
) -> activity.Activity:
    """Cells around a pinwheel, in trials of a grating and a blank. Any run of cells has well-spread preferences.

    Every trial starts from the network's settled state, so adaptation does not carry over. A trial is then another
    turned about the pinwheel: the network runs once (the sheet a few times), and every spike is drawn afresh.

    Parameters
    ----------
    level : "A" to "I".
    method : how neurons are drawn; see `Response.neurons`.
    orientations : how many evenly spaced ones there are, a divisor of 40. Each block of trials shuffles them all.
    stimulus_ms, blank_ms : the two parts of a trial.
    interneurons : the share of cells from the inhibitory population.

    Returns
    -------
    `cells` has "kind" and "preferred_deg" (0 to 180). `stimulus` has "onsets_s", "orientations_deg", "duration_s"
    and "contrast_hz".
    """
    rng, level = activity.checked_request(n_cells, seconds, seed), checked_level(level)
    inhibitory = activity.evenly_chosen(n_cells, number("interneurons", interneurons, 0, 1))
    method = checked_method(level, method, interneurons > 0)
    if RING_POINTS % whole("orientations", orientations, 1, RING_POINTS):
        raise refusal("orientations", orientations, "1, 2, 4, 5, 8, 10, 20 or 40")
    trial_ms = whole("stimulus_ms", stimulus_ms, 10, 5000) + whole("blank_ms", blank_ms, 50, 5000)
    onsets_s = np.arange(np.ceil(1000 * seconds / trial_ms)) * trial_ms / 1000
    blocks = np.tile(np.arange(orientations), (len(onsets_s) // orientations + 1, 1))
    shown = rng.permuted(blocks, axis=1).ravel()[: len(onsets_s)]
    layout = geometry(level.geometry)
    preferred = layout.angles[layout.nearest(2 * np.pi * (rng.random() + _GOLDEN * np.arange(n_cells)))]
    # Each orientation is a whole number of the network's symmetric turns, and a remainder that needs its own run.
    turns, remainders = np.divmod(np.arange(orientations) * layout.symmetry, orientations)
    points = layout.nearest(preferred[:, None] - 2 * np.pi * turns / layout.symmetry)
    parts: list[list[np.ndarray]] = [[] for _ in range(n_cells)]
    field = np.zeros((len(onsets_s), trial_ms), np.float32)
    for remainder in np.unique(remainders[shown]):
        grating = Epoch(stimulus_ms, 180 * remainder / (orientations * layout.symmetry), contrast_hz)
        response = simulate(level, [grating, Epoch(blank_ms, contrast_hz=0)], settle_ms=_SETTLE_MS)
        field[remainders[shown] == remainder] = gaussian_filter1d(
            -response.ring_hz().mean(axis=1), _SMOOTHING_MS, mode="wrap"
        )
        starts_s = [onsets_s[(shown == k) & (remainders[k] == remainder)] for k in range(orientations)]
        for point, kind in np.ndindex(len(layout.angles), 2):
            cells, gratings = np.nonzero((points == point) & (inhibitory == kind)[:, None])
            drawn = _trials(response, point, bool(kind), method, [starts_s[k] for k in gratings], rng)
            for cell, times_s in zip(cells, drawn, strict=True):
                parts[cell].append(times_s)
    trains = tuple(activity.refractory_train(np.concatenate(parts.pop(0)), seconds) for _ in range(n_cells))
    properties = {
        "kind": np.where(inhibitory, "interneuron", "pyramidal"),
        "preferred_deg": (np.degrees(preferred) / 2).round(6) % 180,
    }
    stimulus = {
        "onsets_s": onsets_s,
        "orientations_deg": 180 * shown / orientations,
        "duration_s": np.array(stimulus_ms / 1000),
        "contrast_hz": np.array(float(contrast_hz)),
    }
    field = field.ravel()[: activity.field_samples(seconds)]
    return activity.Activity(trains, properties, stimulus, activity.standardised(field))


def orientation_tuning(train_s: np.ndarray, stimulus: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """The orientations of an `Activity.stimulus`, a train's rate in Hz during each, and the orientation it prefers."""
    onsets_s, train_s = stimulus["onsets_s"], np.sort(train_s)
    counts = np.searchsorted(train_s, onsets_s + stimulus["duration_s"]) - np.searchsorted(train_s, onsets_s)
    orientations_deg, shown = np.unique(stimulus["orientations_deg"], return_inverse=True)
    rates_hz = np.bincount(shown, counts) / np.bincount(shown) / stimulus["duration_s"]
    vector = rates_hz @ np.exp(2j * np.radians(orientations_deg))
    return orientations_deg, rates_hz, float(np.degrees(np.angle(vector)) / 2 % 180)


def _trials(
    response: Response, point: int, inhibitory: bool, method: str, starts_s: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """For each array of trial starts, the spikes of one point's neurons: a fresh neuron in every trial."""
    counts = [len(each) for each in starts_s]
    if not sum(counts):
        return starts_s
    orientation_deg = np.degrees(response.geometry.angles[point]) / 2
    drawn = response.neurons(sum(counts), orientation_deg, method=method, inhibitory=inhibitory, seed=rng)
    trials, times_ms = drawn.neurons[drawn.times_ms >= 0], drawn.times_ms[drawn.times_ms >= 0]
    return np.split(np.concatenate(starts_s)[trials] + times_ms / 1000, np.searchsorted(trials, np.cumsum(counts)[:-1]))
