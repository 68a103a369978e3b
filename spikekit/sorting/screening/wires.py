"""Wires that are flat, very noisy or copies, judged on a few seconds spread over the recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.recording import Recording

BEND_MS = 0.25
COPY = "a copy of"
_TILE_MS, _TILES_A_READ, _READS = 40.0, 4, 32
_DEAD_SHARE = 0.25
_SPIKES_SD = 5.5  # Gaussian noise alone stays below it
_COPY_SD = 0.75
_FLAT, _NOISY, _VERY_NOISY = 0.1, 4.0, 10.0


class Levels(NamedTuple):
    """For each wire, the SD of its noise and the size of its larger spikes."""

    noise: np.ndarray
    peak: np.ndarray

    @classmethod
    def of(cls, tiles: np.ndarray) -> "Levels":
        """From finite (channels, tiles, samples) without an offset."""
        size = np.abs(tiles)
        peak = np.quantile(size.max(axis=2), 0.95, axis=1)
        size = size.reshape(len(size), -1)[:, :: 1 + size[0].size // 10_000]
        # Noise below one count has a median of 0, and so has a simulation without noise.
        least = np.minimum(np.where(size > 0, size, np.inf).min(axis=1), peak)
        return cls(np.max([np.median(size, axis=1) / 0.6745, least, peak / 1000], axis=0), peak)


def sample_tiles(recording: Recording, channels: Sequence[int], span: tuple[int, int]) -> np.ndarray:
    """Short stretches spread over the samples of `span`, (channels, tiles, samples). Wholly dead ones are left out."""
    start, n_samples = span[0], span[1] - span[0]
    length = min(round(_TILE_MS * recording.rate_hz / 1000), n_samples)
    size = length * min(_TILES_A_READ, n_samples // length)
    for most in (_READS, 16 * _READS):  # look further where the recording is mostly dropouts
        n_reads, found = min(most, n_samples // size), []
        for index in range(n_reads):
            first = start + (n_samples - size) * index // max(n_reads - 1, 1)
            tiles = np.ascontiguousarray(recording.read(first, first + size, channels).T).reshape(
                len(channels), -1, length
            )
            dead = _dead(tiles).all(axis=0)
            found.append(tiles[:, ~dead])
        live = np.concatenate(found, axis=1)
        if live.shape[1] >= _READS or n_reads < most:
            break
    return live[:, :: max(1, live.shape[1] // (_READS * _TILES_A_READ))] if live.size else tiles


def live_tiles(tiles: np.ndarray) -> np.ndarray:
    """The tiles in which every wire has a signal, if there are any."""
    live = ~_dead(tiles).any(axis=0)
    return tiles[:, live] if live.any() else tiles


def _dead(tiles: np.ndarray) -> np.ndarray:
    """(channels, tiles): constant, or mostly not numbers."""
    constant = np.fmax.reduce(tiles, axis=2) == np.fmin.reduce(tiles, axis=2)
    return constant | (2 * np.count_nonzero(np.isfinite(tiles), axis=2) < tiles.shape[2])


def differences(tiles: np.ndarray, lag: int, order: int) -> np.ndarray:
    """Differences along the last axis, which hold neither an offset nor slow waves; 0 where there is no number."""
    with np.errstate(invalid="ignore", over="ignore"):
        for _ in range(order):
            tiles = tiles[..., lag:] - tiles[..., :-lag]
    tiles[~np.isfinite(tiles)] = 0
    return tiles


def bend_lag(rate_hz: float) -> int:
    """The lag at which a second difference responds most to spikes."""
    return max(1, round(BEND_MS * rate_hz / 1000))


def bad_wires(tiles: np.ndarray, rate_hz: float, names: Sequence[str]) -> dict[int, str]:
    """Why each wire of `sample_tiles` that cannot be sorted is left out, by its place in the group."""
    bad = _lifeless(tiles)
    if good := [wire for wire in range(len(tiles)) if wire not in bad]:
        bad |= _unlike_the_rest(differences(live_tiles(tiles[good]), bend_lag(rate_hz), 2), None, good, names)
    return dict(sorted(bad.items()))


def bad_cut_wires(waveforms_uv: np.ndarray, places: Sequence[int], names: Sequence[str]) -> dict[int, str]:
    """The same for wires of pre-cut spikes, (spikes, channels, samples), whose first samples stand in for noise."""
    tiles = np.ascontiguousarray(waveforms_uv[:: 1 + len(waveforms_uv) // 2000, places].transpose(1, 0, 2))
    live = ~_dead(tiles).all(axis=0)
    bad = _lifeless(tiles := tiles[:, live] if live.any() else tiles) if tiles.size else {}
    if tiles.size and (good := [wire for wire in range(len(tiles)) if wire not in bad]):
        bends = differences(live_tiles(tiles[good]), max(1, tiles.shape[2] // 10), 1)
        bad |= _unlike_the_rest(bends, Levels.of(bends[:, :, :2]).noise, good, names)
    return dict(sorted(bad.items()))


def _lifeless(tiles: np.ndarray) -> dict[int, str]:
    """A wire that is often dead while others work is left out, since its dropouts would be skipped on all."""
    dead, bad = _dead(tiles), {}
    shares = dead.mean(axis=1)
    for wire in np.flatnonzero((shares == 1) | (shares > shares.min() + _DEAD_SHARE)).tolist():
        state = "flat" if np.isfinite(tiles[wire, dead[wire]]).mean() > 0.5 else "NaN or infinite"
        bad[wire] = state if shares[wire] == 1 else f"{state} about {shares[wire]:.0%} of the time"
    return bad


def _unlike_the_rest(
    bends: np.ndarray, noise: np.ndarray | None, wires: Sequence[int], names: Sequence[str]
) -> dict[int, str]:
    levels = Levels.of(bends)
    noise = levels.noise if noise is None else noise
    if len(wires) < 2 or not noise.all():
        return {}
    # Noise alone cannot tell one loud wire from three dead ones: those that show spikes set the standard.
    snr = levels.peak / noise
    spiking = snr > _SPIKES_SD
    standard = np.sort(noise[spiking] if spiking.any() else noise)
    ratio = noise / standard[(len(standard) - 1) // 2]
    bad = {}
    for at in range(len(wires)):
        if ratio[at] < _FLAT and not spiking[at]:
            bad[at] = "nearly flat"
        elif (ratio[at] > _NOISY and not spiking[at]) or (ratio[at] > _VERY_NOISY and snr[at] < 3 * _SPIKES_SD):
            bad[at] = f"very noisy, {ratio[at]:.0f} times the others"
    # Clipped, so that a large cell or an artefact does not make different wires look alike.
    scaled = bends.reshape(len(bends), -1) / noise[:, None].astype(np.float32)
    clipped = scaled.clip(-3, 3)
    products = (clipped @ clipped.T).astype(float)
    alike = products**2 > 0.96 * np.outer(products.diagonal(), products.diagonal())
    for later, first in np.argwhere(np.tril(alike, -1)).tolist():
        if later not in bad and first not in bad:
            rest = scaled[later] - scaled[first] * (scaled[later] @ scaled[first] / (scaled[first] @ scaled[first]))
            if np.quantile(np.abs(rest), 0.9999) < _COPY_SD:
                bad[later] = f"{COPY} {names[wires[first]]}"
    return {wires[at]: why for at, why in bad.items()}
