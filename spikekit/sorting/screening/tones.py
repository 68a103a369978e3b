"""Steady tones, as from a pump, a screen or a switching supply: found in a sample, and subtracted from each block."""

import numpy as np

_LOWEST_HZ = 250.0  # the high-pass removes lower ones
_MOST_TONES, _MOST_VALUES = 16, 4e6
_PRESENT = 0.75  # a quantile over time, so that a tone which is on for a third of the recording is found
_CONTRAST, _FLOOR_BINS = 8.0, 10  # a tone has so many times the power of the bins on either side
_LEAST_SHARE = 0.01  # of a wire's other power; a fainter tone is left to the whitening
_CLIP_SD = 4.0  # regular artefacts have lines too, which clipping takes away
_HOP_MS = 40.0  # the notch is about 20 Hz wide, which takes under a hundredth of a spike


def find_tones(tiles: np.ndarray, rate_hz: float) -> tuple[float, ...]:
    """The ascending frequencies of the tones in a sample, (channels, tiles, samples)."""
    if tiles.shape[1] < 8 or tiles.shape[2] < 8 * _FLOOR_BINS:
        return ()
    tiles = tiles[:, :: max(min(int(tiles.size / _MOST_VALUES), tiles.shape[1] // 16), 1)]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(tiles, axis=2, append=tiles[:, :, -1:])
    steps[~np.isfinite(steps)] = 0
    most = _CLIP_SD / 0.6745 * np.median(np.abs(steps[:, :, ::16]), axis=2, keepdims=True)
    hz = np.fft.rfftfreq(steps.shape[2], 1 / rate_hz)
    power = _power(steps.clip(-most, most), hz, rate_hz)
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(power, ((0, 0), (_FLOOR_BINS, _FLOOR_BINS)), mode="reflect"), 2 * _FLOOR_BINS + 1, axis=1
    )
    floor = np.sort(around[:, :, ::2], axis=2)[:, :, _FLOOR_BINS // 2]
    shares = power * (power > _CONTRAST * floor) / floor[:, hz >= _LOWEST_HZ].sum(axis=1, keepdims=True)
    if shares.max() > _LEAST_SHARE:  # clipping gives a strong tone harmonics of its own
        shares *= _power(steps, hz, rate_hz) > power / 2
    top = shares.max(axis=0)
    peaks = 1 + np.flatnonzero((top[1:-1] > _LEAST_SHARE) & (top[1:-1] >= top[:-2]) & (top[1:-1] > top[2:]))
    peaks, found = peaks[hz[peaks] >= _LOWEST_HZ], []
    for peak in np.sort(peaks[np.argsort(-top[peaks], kind="stable")[:_MOST_TONES]]):
        left, middle, right = np.log(power[shares[:, peak].argmax(), peak - 1 : peak + 2])
        found.append(
            float(hz[peak] + hz[1] * np.clip((right - left) / max(4 * middle - 2 * (left + right), 1e-9), -1, 1))
        )
    return tuple(found)


def _power(steps: np.ndarray, hz: np.ndarray, rate_hz: float) -> np.ndarray:
    """The spectrum, (channels, frequencies), of the signal that has these steps, (channels, tiles, samples)."""
    spectra = np.fft.rfft(steps * np.hanning(steps.shape[2]).astype(np.float32))
    power = np.sort(spectra.real**2 + spectra.imag**2, axis=1)[:, int(_PRESENT * steps.shape[1])]
    return power / np.sin(np.pi * np.maximum(hz, _LOWEST_HZ) / rate_hz) ** 2 + 1e-30


def without_tones(data_uv: np.ndarray, real: np.ndarray, tones_hz: tuple[float, ...], rate_hz: float) -> np.ndarray:
    """Finite (samples, channels) less the tones, which may swell and wander. Only the `real` rows tell of them."""
    hop = round(_HOP_MS * rate_hz / 1000)
    if (n_hops := round(len(data_uv) / hop)) < 3:
        return data_uv
    hop = -(-len(data_uv) // n_hops)
    turns = 2 * np.pi * np.array(tones_hz) / rate_hz
    # Steps hold no slow waves, which would leak into the estimate.
    room = (1, n_hops * hop - len(data_uv))
    weights = np.pad(real[1:] & real[:-1], room).astype(np.float32).reshape(n_hops, hop)
    steps = np.pad(np.diff(data_uv, axis=0), (room, (0, 0))).reshape(n_hops, hop, -1) * weights[:, :, None]
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)) ** 2
    totals = np.maximum(weights[:-1] @ window[:hop] + weights[1:] @ window[hop:], hop / 10)

    def phasors(turns: np.ndarray) -> np.ndarray:
        """The size and phase of each tone at the inner ends of the hops, (hops − 1, tones, channels)."""
        waves = window * np.exp(-1j * turns[:, None] * np.arange(-hop, hop))
        both = np.vstack([waves.real, waves.imag]).astype(np.float32)
        real, imaginary = np.split(both[:, :hop] @ steps[:-1] + both[:, hop:] @ steps[1:], 2, axis=1)
        return 2 * (real + 1j * imaginary) / totals[:, None, None] / (1 - np.exp(-1j * turns))[:, None]

    first = phasors(turns)
    turns = turns + np.angle(np.sum(first[1:] * first[:-1].conj(), axis=(0, 2)) * np.exp(-1j * turns * hop)) / hop
    inner, onward = phasors(turns), np.exp(1j * turns * hop)[:, None]
    ends = np.concatenate([inner[:1] / onward, inner, inner[-1:] * onward])
    waves, rise = np.exp(1j * turns * np.arange(hop)[:, None]), (np.arange(hop)[:, None] + 0.5) / hop
    waves, ends = np.hstack([waves * (1 - rise), waves * rise]), np.concatenate([ends[:-1], ends[1:] / onward], axis=1)
    tones_uv = np.hstack([waves.real, -waves.imag]).astype(np.float32) @ np.concatenate(
        [ends.real, ends.imag], axis=1, dtype=np.float32
    )
    return data_uv - tones_uv.reshape(n_hops * hop, -1)[: len(data_uv)]


def pure(data_uv: np.ndarray, tones_hz: tuple[float, ...], rate_hz: float) -> np.ndarray:
    """The same for samples that are not yet mended. Without tones they are returned themselves."""
    if not tones_hz:
        return data_uv
    return without_tones(np.where(np.abs(data_uv) < 1e20, data_uv, 0), np.ones(len(data_uv), bool), tones_hz, rate_hz)


def tiles_without_tones(tiles: np.ndarray, tones_hz: tuple[float, ...], rate_hz: float) -> np.ndarray:
    """The same for a sample, (channels, tiles, samples). Flat tiles stay flat."""
    if not tones_hz:
        return tiles
    phases = 2 * np.pi * np.array(tones_hz)[:, None] * np.arange(tiles.shape[2]) / rate_hz
    waves = np.vstack([np.cos(phases), np.sin(phases)]).astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(tiles, axis=-1)
    steps[~np.isfinite(steps)] = 0
    return tiles - steps @ np.linalg.pinv(np.diff(waves, axis=1)) @ waves
