"""Signs, in the samples themselves, that a recording was read wrongly. They are warnings, and never stop a sort."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import probes
from spikekit.io.combine import flat_files
from spikekit.io.options import FLAGS
from spikekit.io.parts.build import listed
from spikekit.io.planes import gaps_um

_N_PIECES, _PIECE_S, _MOST_VALUES = 16, 0.25, 2**23
_FEWEST_SAMPLES = 256

# An electrode's noise is 2 to 50 µV. These leave room for any amplifier, and catch a slip by a factor of 1,000.
_NOISE_UV = (0.2, 1000.0)

_HEADERLESS = ("raw", "synthetic", "neuroscope")
_MOST_COMPARED = 1024  # channels; the work grows with their square
_FLAT_VALUES = 2**19
_FEWEST_LAGS = 70  # reaches a headstage of 64 channels and its sensors, however few channels were stated
_LEAST_DIP, _DIP_SD = 0.03, 8.0  # in the log of the unlikeness, and in its standard errors
_SEAMLESS, _AS_ALIKE = 0.1, 0.01  # as shares of the unlikeness
_FEWEST_STEPS, _LEAST_SEAM, _AS_DEEP = 4096, 0.06, 0.8  # a period's multiples show all that it does, and some noise
_LARGE_STEP = 4.0  # times the median; spikes and artefacts count as no more
_SMOOTH = 1.5  # the unlikeness two frames on, over that of the next frame
_CLOSER_SD = 3.0  # standard errors by which another count must be closer, since short files are so by chance
_CLOSER_WIRES, _CLOSER_SAMPLES = 0.995, 0.96  # of the unlikeness at the stated count, which no other wire can undercut

_BEND_MS, _SPIKE_SD, _FEWEST_SPIKES = 0.25, 6.0, 8
_EVERYWHERE = 0.75  # an event that stands out on more than this share of the wires is an artefact
_SHARED, _RATHER = 0.25, 2.5  # a partner sees this share of a wire's spikes, and this many times more than others do
_FAR_UM = 150.0  # a spike is gone at this distance
_FEWEST_MISPLACED = 4
_WIDEST_PITCH_UM = 1500.0  # arrays of single wires have up to 1 mm, and a slip by 1,000 gives 5 mm or more


def doubts(data: Recording | Snippets, groups: Mapping[str, Sequence[int]]) -> list[str]:
    """A sentence for each sign of a wrong channel count, gain, unit, grouping or wiring. It reads at most 4 s."""
    if isinstance(data, Snippets):
        starts_uv = [g.waveforms_uv[:1000, :, 0] for g in data.groups if len(g.waveforms_uv) >= _FEWEST_SPIKES]
        return list(_gain(data, np.concatenate([np.zeros(0), *map(_noise, starts_uv)])))
    return [*_spacing(data, groups), *_signs(data, groups)]


def _spacing(recording: Recording, groups: Mapping[str, Sequence[int]]) -> Iterator[str]:
    if recording.positions_um is None:
        return
    gaps = np.concatenate([np.zeros(0), *(gaps_um(recording.positions_um[list(own)]) for own in groups.values())])
    if len(gaps := gaps[np.isfinite(gaps)]) and (usual_um := np.median(gaps)) > _WIDEST_PITCH_UM:
        yield (
            f"Neighbouring sites are {usual_um / 1000:.3g} mm apart, too far to share any spike: check the unit of "
            f"their positions, and give micrometres with {probes.FLAG}."
        )


def _signs(data: Recording, groups: Mapping[str, Sequence[int]]) -> list[str]:
    if not (spans := _spans(data)):
        return []
    if (count := _true_count(data, spans)) != data.n_channels:
        return [
            f"The samples look like {count} interleaved channel{'s' * (count > 1)}, not {data.n_channels}: check "
            f"{FLAGS['n_channels']}. With a wrong count, units look normal, and their times and wires are wrong."
        ]
    wires = [wire for own in groups.values() for wire in own]
    lag = min(max(1, round(_BEND_MS * data.rate_hz / 1000)), _FEWEST_SAMPLES // 8)
    pieces = [_bends(data.read(start, stop, wires), lag) for start, stop in spans]
    noise_uv = _noise(np.concatenate([piece[:: 1 + len(piece) // 256] for piece in pieces]))
    found = list(_gain(data, noise_uv))
    if len(wires) > 2 and (len(groups) > 1 or data.positions_um is not None):
        shares, names = _shares(pieces, noise_uv), [data.channel_names[wire] for wire in wires]
        homes = np.repeat(np.arange(len(groups)), [len(own) for own in groups.values()])
        if data.positions_um is None:
            found += _grouping(shares, homes, names)
        else:
            found += _wiring(shares, homes, data.positions_um[wires], names)
    return found


def _spans(recording: Recording) -> list[tuple[int, int]]:
    total = int(segment_edges(recording.segments)[-1])
    most = min(round(_PIECE_S * recording.rate_hz), _MOST_VALUES // _N_PIECES // recording.n_channels)
    size = max(_FEWEST_SAMPLES, most)
    n_pieces = min(_N_PIECES, max(total // size, total >= _FEWEST_SAMPLES))
    return [(first := total * i // n_pieces, min(total, first + size)) for i in range(n_pieces)]


def _finite(samples: np.ndarray) -> np.ndarray:
    return np.nan_to_num(samples, copy=False, posinf=0, neginf=0)


def _bends(samples: np.ndarray, lag: int) -> np.ndarray:
    """Second differences, which keep spikes and drop slow waves, scaled so that white noise keeps its size."""
    with np.errstate(over="ignore", invalid="ignore"):
        return _finite((2 * samples[lag:-lag] - samples[2 * lag :] - samples[: -2 * lag]) / np.float32(6**0.5))


def _noise(samples: np.ndarray) -> np.ndarray:
    """The robust SD of each column."""
    samples = _finite(samples.astype(np.float64))
    return np.median(np.abs(samples - np.median(samples, axis=0)), axis=0) / 0.6745


def _gain(data: Recording | Snippets, noise_uv: np.ndarray) -> Iterator[str]:
    if not data.calibrated or not noise_uv.any():
        return
    if not _NOISE_UV[0] < (usual := np.median(noise_uv[noise_uv > 0])) < _NOISE_UV[1]:
        yield (
            f"The gain makes the noise {usual:.2g} µV, which no electrode has: check it, and give the microvolts per "
            f"count with {FLAGS['gain_uv']}. It changes the amplitudes, and not the units found."
        )


def _true_count(recording: Recording, spans: Sequence[tuple[int, int]]) -> int:
    """In a file of m channels, a value is most like the one m places on, which is the same wire's next sample."""
    n = recording.n_channels
    if recording.source.format not in _HEADERLESS or n > _MOST_COMPARED or not flat_files(recording.reader, [0]):
        return n
    reach = max(4, -(-_FEWEST_LAGS // n)) + 1
    size = max(_FEWEST_SAMPLES, _FLAT_VALUES // n // len(spans))
    pieces = [_finite(recording.read(a, min(b, a + size)).astype(np.float64)) for a, b in spans[:: 1 + n // 128]]
    across, within, n_pairs = _unlikeness(pieces, reach)
    lags = np.arange(2, reach * n)
    with np.errstate(invalid="ignore", divide="ignore"):
        dips = np.nan_to_num(np.log((across[lags - 1] + across[lags + 1]) / 2 / across[lags]), posinf=0)
        seams = np.abs(np.log(across / within))
    # A smaller count needs values that are as alike across the stated frames' ends as within the frames.
    possible = ((np.arange(len(across)) >= n) | (seams < _SEAMLESS)) & (across < across[n] * (1 + _AS_ALIKE))
    smooth = across[2 * n] > _SMOOTH * across[n]  # it is a signal as it stands: what comes back later is a tone
    if smooth:
        possible[3 * n :: n] = False
    chance = 1 / np.sqrt(np.maximum(n_pairs, 1))
    plain = dips > _LEAST_DIP + _DIP_SD * chance[lags]
    if len(fitting := lags[plain & possible[lags]]):
        # Multiples of the count may be as alike as it is.
        return int(fitting[across[fitting] <= across[fitting].min() * (1 + _AS_ALIKE)][0])
    # White noise leaves no dip. Wires that share some of it still jump where a frame ends.
    period, closer = _period_of_steps(pieces), np.fmax(across, within) / (across[n] or np.nan) + _CLOSER_SD * chance
    if smooth and period % n == 0:
        period = n
    if n % period or (1 < period < n and possible[period] and closer[period] < _CLOSER_WIRES):
        return period
    return 1 if possible[1] and closer[1] < _CLOSER_SAMPLES else n


def _period_of_steps(pieces: Sequence[np.ndarray]) -> int:
    """The period with which the step from one value to the next changes its usual size, or 1."""
    steps = [np.abs(np.diff(piece.ravel())) for piece in pieces]
    steps = [np.minimum(own, _LARGE_STEP * np.median(own)) for own in steps]
    depths = np.zeros(_FEWEST_LAGS)
    if (usual := np.mean([own.mean() for own in steps])) and min(map(len, steps)) >= _FEWEST_STEPS:
        for period in range(2, _FEWEST_LAGS):
            # Each piece begins at a phase of its own.
            means = [own[: len(own) // period * period].reshape(-1, period).mean(axis=0) for own in steps]
            jumps = np.mean((means - np.roll(means, 1, axis=1)) ** 2, axis=1) / 2  # a tone's changes are smooth
            depths[period] = np.median(jumps) / usual**2 - 2 * period / min(map(len, steps))
    return int(np.argmax(depths >= _AS_DEEP * depths.max())) if depths.max() > _LEAST_SEAM**2 else 1


def _unlikeness(pieces: Sequence[np.ndarray], reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One less the correlation of values k places apart in the file, for each k: of the pairs that lie in different
    frames, and of those in one. Then the number of the former. Values are scaled by their stated channel's spread.
    """
    n, centred = pieces[0].shape[1], [piece - piece.mean(axis=0) for piece in pieces]
    early = np.concatenate([piece[:-reach] for piece in centred])
    early_power = np.einsum("tc,tc->c", early, early)
    live = np.outer(early_power > 0, early_power > 0)
    steps, shape = np.subtract.outer(np.arange(n), np.arange(n)).T[live], (2, (reach + 1) * n)
    totals, counts = np.zeros(shape), np.zeros(shape)
    for frames in range(reach + 1):
        late = np.concatenate([piece[frames : len(piece) - reach + frames] for piece in centred])
        products, powers = early.T @ late, np.outer(early_power, np.einsum("tc,tc->c", late, late))
        unlike, lags = 1 - products[live] / np.sqrt(np.maximum(powers[live], 1e-300)), frames * n + steps
        np.add.at(totals[int(not frames)], lags[lags > 0], unlike[lags > 0])
        np.add.at(counts[int(not frames)], lags[lags > 0], 1)
    across, within = totals / np.where(counts, counts, np.nan)
    return across, within, counts[0] * len(early)


def _shares(pieces: Sequence[np.ndarray], noise_uv: np.ndarray) -> np.ndarray:
    """(wires, wires): how much of the first one's spikes the second sees. Rows of quiet wires are 0."""
    n = len(noise_uv)
    totals, counts, scale = np.zeros((n, n)), np.zeros(n), (1 / np.where(noise_uv, noise_uv, np.inf))
    for piece in pieces:
        size = np.abs(piece)
        loud = size > _SPIKE_SD * noise_uv
        peaks = loud[1:-1] & (size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]) & (noise_uv > 0)
        rows, wires = np.nonzero(peaks & (loud[1:-1].mean(axis=1) <= _EVERYWHERE)[:, None])
        events = piece[rows[: _MOST_VALUES // n] + 1] * scale
        wires = wires[: len(events)]
        np.add.at(totals, wires, (events / events[np.arange(len(events)), wires][:, None]).clip(-1, 1))
        counts += np.bincount(wires, minlength=n)
    shares = totals / np.where(counts >= _FEWEST_SPIKES, counts, np.inf)[:, None]
    shares -= np.quantile(shares, 0.25, axis=1, keepdims=True).clip(0)  # what all wires have in common
    np.fill_diagonal(shares, 0)
    return shares


def _strays(shares: np.ndarray, near: np.ndarray, names: Sequence[str]) -> list[str]:
    """The wires whose spikes a far one sees much better than any near one does, each with that partner."""
    inside, outside = (np.where(mask, shares, 0).max(axis=1) for mask in (near, ~near))
    found = np.flatnonzero((near.sum(axis=1) > 1) & (outside > _SHARED) & (outside > _RATHER * inside)).tolist()
    return [f"{names[wire]} with {names[int(shares[wire].argmax())]}" for wire in found]


def _grouping(shares: np.ndarray, homes: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    if strays := _strays(shares, homes[:, None] == homes, names):
        yield (
            f"Some wires share their spikes with another group rather than with their own ({listed(strays, 4)}): "
            "check --groups (groups=) against the drive's wiring."
        )


def _wiring(shares: np.ndarray, homes: np.ndarray, positions_um: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    gaps_um = np.linalg.norm(positions_um[:, None] - positions_um, axis=2)
    near = (homes[:, None] == homes) & ~(gaps_um > _FAR_UM)
    partners, spiking = shares.argmax(axis=1), shares.max(axis=1) > _SHARED
    far = np.flatnonzero(spiking & ~near[np.arange(len(near)), partners] & (near.sum(axis=1) > 1)).tolist()
    if len(far) >= max(_FEWEST_MISPLACED, spiking.sum() / 4):
        pairs = listed((f"{names[wire]} with {names[partners[wire]]}" for wire in far), 4)
        yield (
            f"Many sites share their spikes with distant ones rather than with their neighbours ({pairs}): "
            f"check the wiring in {probes.FLAG}, and the groups."
        )
    else:
        yield from _grouping(shares, homes, names)
