"""Stretches without real signal: found block by block, bridged so that filters do not ring, and accounted for."""

import math

import numpy as np

from spikekit.core.spikes import Outage
from spikekit.core.words import counted
from spikekit.sorting.screening.marking import ARTEFACT, FLAT, GIVEN, MISSING, mark, suspect_tiles, widen
from spikekit.sorting.screening.outages import FAULTS, Watch
from spikekit.sorting.screening.rails import Rails, without_clipping
from spikekit.sorting.screening.silence import nearest_wires, spikes_of
from spikekit.sorting.screening.tones import tiles_without_tones, without_tones
from spikekit.sorting.screening.transients import find_transients, without_transients
from spikekit.sorting.screening.wires import Levels, bend_lag, differences, live_tiles
from spikekit.sorting.traces import Traces

GIVEN_MS = (-0.5, 1.2)
"""What is skipped around a given time, at least."""

# In SDs of the noise's steps (loud) and bends. A spike of 60 SD bends by 50 to 90.
_LOUD_SD, _CALM_SD, _SHARED_SD, _HUGE_SD = 10.0, 4.0, 120.0, 250.0
_FLAT_MS = 1.0  # a spike that clips for less is still a spike
_NOISELESS = 0.8  # the share of repeated values from which a flat signal is the normal one
_HELD = 0.45  # the share from which the median step says nothing of the noise
_LASTING_MS = 15.0
_TAIL_MS, _DECAYS_MS = 15.0, np.geomspace(0.3, 16, 24)
_GROWTH = (2, 2, 2, 8, 60)  # in lags of a bend
_DECAY_SLACK = 0.45  # lets a decay as fast as 0.4 ms count as calm
_FAST_RATE_HZ = 20_000.0  # below it, a spike too may reach its full height within one sample
_NEVER = 2**31
_DROWNED, _TRANSIENT = MISSING + 1, MISSING + 2
_OUT = 16  # a wire that is out is noted as so many times one more than its place, plus its fault
_CLIPPED = -1  # and a clipped peak as this, less the place of its wire
_CAUSES = {
    MISSING: "NaN or infinite samples",
    FLAT: "a flat signal (saturation or dropouts)",
    ARTEFACT: "artefacts that were found",
    GIVEN: "artefacts at the given times",
    _DROWNED: "bursts of noise, as from muscle, in which most cells cannot be found",
}


class Screen:
    """Mends the blocks of one group, as the `mend` of its `Traces`, and remembers what it skipped.

    `tiles` is a sample of the wires, (channels, tiles, samples). `given` holds [start, stop) samples to skip
    whatever they look like: int64, (n, 2), ascending and apart. The wires that a `watch` finds out are set to zero.
    Tones are subtracted, and so are the transients that the `sections` of a probe share. Spikes that reach the
    `rails` get their peaks back.
    """

    def __init__(
        self,
        tiles: np.ndarray,
        rate_hz: float,
        given: np.ndarray,
        watch: Watch | None = None,
        tones_hz: tuple[float, ...] = (),
        sections: np.ndarray | None = None,
        rails: Rails = (),
    ) -> None:
        self._watch, self._tones_hz, self._sections, self._rails = watch, tones_hz, sections, rails
        self._rate_hz, self._given, self._lag = rate_hz, given, bend_lag(rate_hz)
        self._tile = int(_FLAT_MS * rate_hz / 2000)
        tiles = live_tiles(tiles)
        # The louder half sets the levels, or a long spell with the headstage off would make the rest look damaged.
        loudness = np.median(np.abs(differences(tiles[:, :, :128], 1, 1)), axis=(0, 2))
        tiles = tiles[:, np.argsort(loudness, kind="stable")[len(loudness) // 2 :]]
        steps, bends = differences(tiles, 1, 1), Levels.of(differences(tiles, self._lag, 2))
        self._loud_uv = np.tile(_loud_steps(steps), self._tile).astype(np.float32)
        self._noise_uv, self._hiss_uv = bends.noise, self._loud_uv[: len(tiles)] / _LOUD_SD / 2**0.5
        if tones_hz:
            self._noise_uv = Levels.of(differences(tiles_without_tones(tiles, tones_hz, rate_hz), self._lag, 2)).noise
        self._calm_uv = _CALM_SD * bends.noise
        self._huge_uv = np.maximum(_HUGE_SD * bends.noise, 4 * bends.peak)
        self._shared_uv = _SHARED_SD * float(bends.noise.max()) if len(tiles) > 2 else math.inf
        # A coarse converter repeats values by itself: a flat run must be far longer than its chance ones.
        repeats = np.median(np.mean(steps == 0, axis=2), axis=1)
        chance_rows = np.where(repeats < _NOISELESS, -40 / np.log(repeats.clip(1e-9, _NOISELESS)), _NEVER)
        self._flat_rows = np.maximum(2 * self._tile + 1, chance_rows * (repeats > 0.05)).astype(np.int64)
        self._found: dict[tuple[int, int], np.ndarray] = {}

    def __call__(self, data_uv: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        """The samples that begin at `first` with their damage bridged, its [from, to) rows, and the wires out."""
        faults = self._faults(data_uv, first)
        if len(out := np.flatnonzero(faults)):
            data_uv = data_uv.copy()
            data_uv[:, out] = 0
        marks = self._marks(data_uv, first, np.where(faults, _NEVER, self._flat_rows))
        runs = removed = peaks = np.zeros((0, 3), np.int64)
        if marks.any():
            data_uv = self._settled(data_uv, marks)
            runs = _marked_runs(marks)
            _bridge(data_uv, marks > 0, runs)
        if self._rails:
            data_uv, peaks = without_clipping(data_uv, marks == 0, self._rails, self._hiss_uv, self._rate_hz)
            peaks[:, 2] = _CLIPPED - peaks[:, 2]
        if self._tones_hz:
            data_uv = without_tones(data_uv, marks == 0, self._tones_hz, self._rate_hz)
        if self._sections is not None:
            data_uv, removed = self._without_transients(data_uv, self._sections, faults == 0, marks)
            runs = _marked_runs(marks) if len(removed) else runs
        outages = [(0, len(data_uv), _OUT + _OUT * wire + faults[wire]) for wire in out]
        self._found[first, first + len(data_uv)] = np.vstack([runs, removed, peaks, *outages])
        return data_uv, runs[:, :2], tuple(out.tolist())

    def _faults(self, data_uv: np.ndarray, first: int) -> np.ndarray:
        """The fault of each wire. A block that is read again is not judged again."""
        known, faults = self._found.get((first, first + len(data_uv))), np.zeros(data_uv.shape[1], np.int64)
        if known is None:
            return faults if self._watch is None else self._watch(data_uv, first)
        kinds = known[known[:, 2] >= _OUT, 2]
        faults[kinds // _OUT - 1] = kinds % _OUT
        return faults

    def _without_transients(
        self, data_uv: np.ndarray, sections: np.ndarray, sound: np.ndarray, marks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The samples without the shared transients, and a row for each. One that cannot be removed is marked."""
        wires = np.flatnonzero(sound)
        own_uv, noise_uv = data_uv if sound.all() else data_uv[:, wires], self._noise_uv[wires]
        sections = np.minimum(np.searchsorted(wires, sections), len(wires) - 1)
        found = find_transients(own_uv, sections, noise_uv, self._rate_hz) if len(wires) > sections.size / 2 else ()
        if not len(found):
            return data_uv, np.zeros((0, 3), np.int64)
        data_uv = data_uv.copy()
        data_uv[:, wires], left = without_transients(own_uv, np.asarray(found), noise_uv, self._rate_hz)
        for start, stop in np.asarray(found)[left]:
            marks[start:stop] = np.maximum(marks[start:stop], ARTEFACT)
        if left.any():
            _bridge(data_uv, marks > 0, _marked_runs(marks))
        return data_uv, np.column_stack([found, np.full(len(found), _TRANSIENT)])

    def _marks(self, data_uv: np.ndarray, first: int, flat_rows: np.ndarray) -> np.ndarray:
        marks, given = np.zeros(len(data_uv), np.uint8), self._given
        near = slice(given[:, 1].searchsorted(first, "right"), given[:, 0].searchsorted(first + len(marks)))
        for start, stop in given[near].tolist():
            marks[max(start - first, 0) : stop - first] = GIVEN
        suspects = suspect_tiles(data_uv.ravel(), data_uv.shape[1], self._loud_uv)
        lasting = math.ceil(_LASTING_MS * self._rate_hz / 1000 / self._tile)
        if b"\2" * lasting in suspects.tobytes():
            loud = runs_of(suspects == 2)
            for start, stop in loud[loud[:, 1] - loud[:, 0] >= lasting] * self._tile:
                marks[start:stop] = ARTEFACT
        fast = self._rate_hz >= _FAST_RATE_HZ
        mark(data_uv, suspects, self._loud_uv, self._huge_uv, self._shared_uv, flat_rows, self._lag, fast, marks)
        return marks

    def _settled(self, data_uv: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """A copy without the tails of artefacts. The marks grow over all that a tail does not explain."""
        widen(data_uv, self._calm_uv, _DECAY_SLACK, self._lag, len(marks), marks)
        for most in _GROWTH:  # little by little, since a tail that fits badly leaves a long trace
            settled_uv, n_marked = data_uv.copy(), np.count_nonzero(marks)
            self._remove_tails(settled_uv, marks)
            widen(settled_uv, self._calm_uv, 0.0, self._lag, most * self._lag, marks)
            if np.count_nonzero(marks) == n_marked:
                break
        return settled_uv

    def _remove_tails(self, data_uv: np.ndarray, marks: np.ndarray) -> None:
        """Bring the signal after each artefact back to its level before: a filter would make a spike of the step."""
        runs, lag, longest = _marked_runs(marks), self._lag, round(_TAIL_MS * self._rate_hz / 1000)
        for (start, stop, kind), following in zip(runs.tolist(), [*runs[1:, 0], len(marks)], strict=True):
            if kind == MISSING or start == 0 or stop == following:
                continue
            before, after_uv = slice(max(start - lag, 0), start), data_uv[stop : min(stop + longest, following)]
            offset_uv = after_uv - data_uv[before][marks[before] == 0].mean(axis=0, dtype=float)
            if np.any(np.abs(offset_uv[:lag].mean(axis=0)) > self._calm_uv / 4):
                after_uv -= _tail(offset_uv, np.arange(len(after_uv)) * 1000 / self._rate_hz)

    def found_in(self, traces: Traces, blocks: np.ndarray) -> np.ndarray:
        """What was skipped in blocks that have been read, (n, 4): the block, then from, to and cause."""
        runs = [self._found[first, last] for first, last in traces.padded[blocks].tolist()]
        return np.column_stack([np.repeat(blocks, list(map(len, runs))), np.concatenate(runs)])

    def remember(self, traces: Traces, blocks: np.ndarray, found: np.ndarray) -> None:
        """Take over the `found_in` of blocks that were read elsewhere, or by an earlier run."""
        for block, (first, last) in zip(blocks.tolist(), traces.padded[blocks].tolist(), strict=True):
            self._found[first, last] = found[found[:, 0] == block, 1:]

    def outages(self, traces: Traces) -> tuple[Outage, ...]:
        """Each stretch for which a wire was out, with the fault that it had for most of it."""
        runs, found = self._runs(traces), []
        runs = runs[runs[:, 2] >= _OUT]
        for wire in np.unique(runs[:, 2] // _OUT).tolist():
            own = runs[runs[:, 2] // _OUT == wire]
            for start, stop in joined(own[:, :2]).tolist():
                faults = own[slice(*np.searchsorted(own[:, 0], [start, stop])), 2] % _OUT
                found.append(Outage(wire - 1, start, stop, FAULTS[int(np.bincount(faults).argmax())]))
        return tuple(found)

    def clipped(self, traces: Traces) -> np.ndarray:
        """The start, stop and wire of each peak that reached a rail, (n, 3)."""
        runs = self._runs(traces)
        runs = runs[(runs[:, 2] <= _CLIPPED) & (runs[:, 1] > runs[:, 0])]
        return np.column_stack([runs[:, :2], _CLIPPED - runs[:, 2]])

    def _runs(self, traces: Traces) -> np.ndarray:
        """The start, stop and kind of all that was found, (n, 3)."""
        keys = list(map(tuple, traces.padded.tolist()))
        for _ in traces.map(lambda block: None, [index for index, key in enumerate(keys) if key not in self._found]):
            pass  # a method that finds no units stops reading
        found = [np.zeros((0, 3), np.int64)]
        for key, span in zip(keys, traces.spans, strict=True):
            if len(runs := self._found[key]):
                found.append(np.column_stack([np.clip(runs[:, :2] + key[0], *span), runs[:, 2]]))
        found.append(np.column_stack([traces.drowned, np.full(len(traces.drowned), _DROWNED)]))
        return np.concatenate(found)

    def account(self, traces: Traces) -> tuple[np.ndarray, list[str]]:
        """All [start, stop) samples that were skipped, (n, 2), and a sentence for each thing that was mended."""
        runs, notes = self._runs(traces), []
        for kind, cause in _CAUSES.items():
            if len(own := joined(runs[runs[:, 2] == kind, :2])):
                seconds, where = np.diff(own).sum() / self._rate_hz, counted(len(own), "stretch", "stretches")
                length = f"{seconds:,.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
                notes.append(f"Skipped {length} in {where} because of {cause}.")
        if n_transients := len(joined(runs[runs[:, 2] == _TRANSIENT, :2])):
            notes.append(f"Removed {counted(n_transients, 'transient')} that all sites shared.")
        if self._tones_hz:
            tones = "a steady tone" if len(self._tones_hz) == 1 else "steady tones"
            notes.append(f"Removed {tones} at {', '.join(f'{hz:.0f}' for hz in self._tones_hz)} Hz.")
        return joined(runs[np.isin(runs[:, 2], list(_CAUSES)), :2]), notes


def _loud_steps(steps: np.ndarray) -> np.ndarray:
    """For each wire of (channels, tiles, samples) steps, the size from which one is suspect."""
    levels = Levels.of(steps)
    loud_uv = _LOUD_SD * levels.noise
    for wire in np.flatnonzero(np.mean(steps == 0, axis=(1, 2)) > _HELD):
        # Where samples are held for several steps, the noise shows only in the others, and every spike is square.
        if len(moves := np.abs(steps[wire][steps[wire] != 0])):
            loud_uv[wire] = max(_LOUD_SD * np.median(moves), levels.peak[wire])
    return loud_uv


def _tail(offset_uv: np.ndarray, ms: np.ndarray) -> np.ndarray:
    """The decay and the step that fit (samples, channels) best, fading out towards `_TAIL_MS`."""
    decays = np.exp(-ms / _DECAYS_MS[:, None])
    centred = decays - decays.mean(axis=1, keepdims=True)
    best = decays[np.argmax(np.sum((centred @ offset_uv) ** 2, axis=1) / (np.sum(centred**2, axis=1) + 1e-12))]
    shapes = np.column_stack([np.ones(len(ms)), best, ms * best])  # the last fine-tunes the time constant
    step_uv, *weights_uv = np.linalg.lstsq(shapes, offset_uv, rcond=1e-6)[0]
    fade = np.cos(np.pi / 2 * ms / _TAIL_MS)[:, None] ** 2
    return shapes[:, 1:] @ weights_uv * np.minimum(4 * fade, 1) + step_uv * fade


def _bridge(data_uv: np.ndarray, bad: np.ndarray, runs: np.ndarray) -> None:
    """Draw straight lines over the bad rows."""
    ends = np.column_stack([runs[:, 0] - 1, runs[:, 1]]).ravel()
    ends, rows = ends[(ends >= 0) & (ends < len(bad))], np.flatnonzero(bad)
    for wire in data_uv.T:
        wire[rows] = np.interp(rows, ends, wire[ends]) if len(ends) else 0


def _marked_runs(marks: np.ndarray) -> np.ndarray:
    """The from, to and highest mark of each run of marked rows, (n, 3)."""
    rows = runs_of(marks > 0)
    return np.column_stack([rows, np.maximum.reduceat(marks, rows[:, 0])])


def runs_of(mask: np.ndarray) -> np.ndarray:
    """The [from, to) of each run of True, (n, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def joined(spans: np.ndarray) -> np.ndarray:
    """[start, stop) rows, (n, 2), in order, without empty ones, and with those that touch made one."""
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans):
        return spans
    starts, stops = np.sort(spans, axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]])


def compile_kernels() -> None:
    """Load or compile the loops by running them on a scrap with a gap."""
    scrap = np.arange(200, dtype=np.float32) % 7
    Screen(scrap[None, None], _FAST_RATE_HZ, np.array([[50, 60]]))(scrap[:, None], 0)
    spikes_of(scrap[:, None].copy(), np.ones((1, 1)), nearest_wires(1, None), _FAST_RATE_HZ)
