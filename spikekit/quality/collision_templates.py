"""A unit that is two cells which fire together, or at a fixed lag."""

from collections.abc import Iterator, Sequence

import numpy as np

from spikekit.quality.flags import Flag, from_odds, ramp
from spikekit.sorting.auto.merging.correlogram import timing
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile

_FIRSTS = 3  # the best single fits, each of which is tried with every second part
_SIZES = (0.7, 1.2)  # of a part, as a share of its own unit; lags that scatter make it smaller
_LEFT = (0.04, 0.02)  # the share of the unit's energy that the sum may leave
_EXPLAINED = (0.75, 0.87)  # the second part must explain this share of what the best single fit leaves
_RARE = 0.04  # chance collisions make a unit of under this share of each part's spikes, at lags that scatter
_RARE_LEFT, _RARE_EXPLAINED = (0.2, 0.1), (0.4, 0.65)
_COMMON = 5  # a sum has at most this many times the spikes that are left to one of its parts
_PRIOR_ODDS = 2.5  # log odds for a sum that fits
_NEAR = 0.04  # a part has at least this share of the unit's energy on its wires
_CLOSE = 0.01  # no two cells' sum is told from one cell that fits to within this share
# How much spikes scatter in shape: beyond the noise as a share of their size, and in variances of the noise.
_LOOSE, _LOOSE_VARIANCE = (0.08, 0.14), (1.8, 3.0)
_LOOSE_SIZE = (0.07, 0.11)  # and in size, as a share; a cell's spikes vary less after a rest
_COLLIDING = 0.3  # collisions have under this share of the spikes of the cells that make them


def as_collisions(whole: Profile, others: Sequence[Profile]) -> Iterator[Flag]:
    """The flag on a rare unit that is larger than common cells near it, and has no one shape."""
    if sum(other.size_sd < whole.size_sd and _COLLIDING * len(other) > len(whole) for other in others) < 2:
        return
    if len(whole.rested[1]) < 2 or not whole.size_sd:
        return
    offsets = np.diff(whole.rested[1], axis=0) / 2**0.5  # from one spike to the next, nothing has moved
    freedom = max(offsets.shape[1] - 1, 1)
    in_size = offsets @ whole.mean / whole.size_sd
    scatter = float(np.median(np.sum(offsets**2, axis=1) - in_size**2))
    loose = ramp(max(scatter - freedom, 0) ** 0.5 / whole.size_sd, *_LOOSE) * ramp(scatter / freedom, *_LOOSE_VARIANCE)
    loose *= ramp(1.48 * float(np.median(np.abs(in_size))) / whole.size_sd, *_LOOSE_SIZE)
    yield Flag(whole.unit, "none", loose, "has no one shape, as collisions of other cells have", false=len(whole))


def as_a_sum(whole: Profile, parts: Sequence[Profile], place: Neighbourhood) -> Iterator[Flag]:
    """The flags on a unit whose template is the sum of two of `parts`, and on those two."""
    target = whole.template[whole.channels]
    shapes = {part: part.template[whole.channels] for part in parts}
    parts = [part for part in parts if _NEAR < np.sum(shapes[part] ** 2) / max(whole.energy, 1e-30) < 2]
    parts = [part for part in parts if _COMMON * len(part) > len(whole)]
    if len(parts) < 2:
        return
    first, second, left, alone = _best_pair(target, np.stack([shapes[part] for part in parts]))
    noise = whole.error_uv**2 * target.size / whole.energy
    left, alone = max(left - noise, 0.0), alone - noise
    if left > _RARE_LEFT[0] or alone < _CLOSE:
        return
    a, b = parts[first], parts[second]
    # Each of the two would keep its refractory period with the sum.
    gaps = min(timing(whole.times_ms, part.times_ms, place.dead_ms).gap for part in (a, b)) if place.rate_hz else 0.0
    rare = len(whole) < _RARE * min(len(a), len(b))
    fit = ramp(left, *(_RARE_LEFT if rare else _LEFT)) * ramp(
        1 - left / alone, *(_RARE_EXPLAINED if rare else _EXPLAINED)
    )
    probability = fit * from_odds(_PRIOR_ODDS + gaps)
    yield Flag(whole.unit, "none", probability, f"is the sum of units {a.unit} and {b.unit}", a.unit, false=len(whole))
    for part, other in ((a, b), (b, a)):
        reason = f"loses the spikes that it fires with unit {other.unit} to unit {whole.unit}"
        yield Flag(part.unit, "none", probability, reason, whole.unit, missed=len(whole))


def _best_pair(target: np.ndarray, shapes: np.ndarray) -> tuple[int, int, float, float]:
    """The two of (n, channels, samples) shapes whose shifted sum fits best.

    Then the shares of the target's energy that they leave, and that the best one leaves alone, at any size.
    """
    n, _, length = shapes.shape
    size = 2 * length
    spectra = np.fft.rfft(shapes, size).conj()

    def products(waveform: np.ndarray) -> np.ndarray:
        """(n, size): with each shape at each delay. Negative delays wrap round."""
        return np.fft.irfft(np.einsum("ncf,cf->nf", spectra, np.fft.rfft(waveform, size)), size)

    inside = np.fft.rfft(np.ones(length), size)
    energies = np.fft.irfft(np.fft.rfft(np.sum(shapes**2, axis=1), size).conj() * inside, size)
    seen = energies > 0.5 * energies[:, :1]  # most of a part lies within the window
    energies, total, fits = np.maximum(energies, 1e-30), float(np.sum(target**2)), products(target)
    alone = 1 - float(np.max(seen * np.maximum(fits, 0) ** 2 / energies)) / total
    gains = np.where(seen, 2 * fits - energies, -np.inf)
    best = (0, 1, 1.0)
    for first in np.argsort(-gains.max(axis=1), kind="stable")[:_FIRSTS].tolist():
        for delay in (gains[first].argmax() + np.arange(-1, 2)) % size:
            shifted = np.roll(np.concatenate([shapes[first], np.zeros_like(target)], axis=1), delay, axis=1)
            cross, own, fit = products(shifted[:, :length]), energies[first, delay], fits[first, delay]
            determinant = np.maximum(own * energies - cross**2, 1e-6 * total**2)
            x = np.clip((fit * energies - fits * cross) / determinant, *_SIZES)
            y = np.clip((fits - x * cross) / energies, *_SIZES)
            left = total - 2 * (x * fit + y * fits) + x**2 * own + y**2 * energies + 2 * x * y * cross
            left[~seen | (np.arange(n) == first)[:, None]] = np.inf
            if left.min() / total < best[2]:
                best = (first, int(left.argmin()) // size, float(left.min()) / total)
    return *best, alone
