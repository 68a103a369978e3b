"""A spike that runs on along the shank."""

import numpy as np

from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.waveforms import PHASES, Firing, triphasic, window
from spikekit.synth.generator.yardstick import Yardstick

_WIDTH_MS = 0.2
_REACH_UM = 25.0  # the SD of the Gaussian with which its size falls beside the axon and beyond its ends
_HILLOCK_UM = 60.0  # nearer to the soma, the cell's own waveform holds the axon's part


def axon(soma: np.ndarray, positions: np.ndarray, sizes: np.ndarray, recipe: Recipe, yardstick: Yardstick) -> Firing:
    """The axon of a cell with the waveform `soma`, (samples, contacts), and spikes at `positions`.

    It leaves from the cell's largest contact, along y, towards the further end of the electrode.
    """
    keys, per_ms, (before, length) = recipe.axons, recipe.rate_hz / 1000, window(recipe.rate_hz)
    offsets_um = recipe.contacts_um - recipe.contacts_um[np.abs(soma).max(axis=0).argmax()]
    along_um = offsets_um[:, 1] * (1 if offsets_um[:, 1].max() >= -offsets_um[:, 1].min() else -1)
    on_um = along_um.clip(min(_HILLOCK_UM, along_um.max(), keys.length_um), keys.length_um)
    away_um = np.hypot(np.linalg.norm(offsets_um[:, ::2], axis=1), along_um - on_um)
    reaches = np.exp(-0.5 * (away_um / _REACH_UM) ** 2)
    delays_ms = on_um / keys.speed_m_s / 1000
    lags = np.arange(length + round(delays_ms.max() * per_ms)) - before - (np.arange(PHASES) / PHASES - 0.5)[:, None]
    table = -reaches * triphasic(lags[..., None] / per_ms - delays_ms, _WIDTH_MS)
    table *= keys.snr / yardstick.snr(table[PHASES // 2])
    return Firing.of(table[None], before, positions, sizes)
