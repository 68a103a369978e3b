"""Fill in the wires that are out: match the other wires, then give the missing ones the fitted spikes and noise.

All later steps then see a block like any other, so a cell has one cloud of features and one waveform throughout.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spikekit.sorting.auto.clustering.clusters import FeatureBasis
from spikekit.sorting.auto.detection.emg import noise_levels
from spikekit.sorting.auto.detection.missing import Missing
from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock, missing_of
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.templates import Template, as_channel_blocks
from spikekit.sorting.auto.matching.tracking import Tracker
from spikekit.sorting.auto.preprocessing.windows import PHASES, delay
from spikekit.sorting.kernels import quiet_blas

_MOST_KEPT = 8  # sets of wires whose matchers are kept ready


@dataclass(frozen=True, eq=False)
class Filler:
    """Fills in blocks from these templates."""

    templates: Sequence[Template]
    preprocessor: Preprocessor
    basis: FeatureBasis
    _ready: dict[tuple[tuple[int, ...], int], tuple[Matcher, Tracker]] = field(default_factory=dict, repr=False)

    @quiet_blas
    def __call__(self, whitened: WhitenedBlock, filtered_uv: np.ndarray | None = None) -> WhitenedBlock:
        """The block with its wires filled in. The same is done in place to the high-passed traces."""
        if not whitened.out:
            return whitened
        preprocessor, window, wires = self.preprocessor, self.preprocessor.window, whitened.out
        missing, (matcher, track) = missing_of(preprocessor, wires), self._without(wires, 0)
        motion_bins = track(whitened)
        if preprocessor.emg_whiteners:
            whitened = matcher.confirmed(whitened, preprocessor, motion_bins)
        signal_uv = np.zeros((len(whitened.usable), len(missing.wires)), np.float32)
        levels = noise_levels(whitened.tiles if preprocessor.emg_whiteners else np.zeros(0), len(signal_uv), window)
        for piece in preprocessor.by_noise_level(whitened):
            level, white, peaks = piece.noise_level, piece.white.copy(), piece.peaks
            own = missing_of(preprocessor, wires, level)
            if level:
                own.remove(white)
                detector = preprocessor.emg_whiteners[level - 1].detector
                peaks = detector.peaks(detector.energy(white), peaks.variance)
                peaks = replace(piece, peaks=peaks).only(levels == level, window).peaks
            spikes = self._without(wires, level)[0].match(white, peaks, whitened.epoch, motion_bins)
            wanted = self._drawn(spikes, whitened, missing)
            if level:  # the burst's noise too is on the missing wires
                wanted = preprocessor.emg_whiteners[level - 1].apply(wanted - whitened.white)
            np.copyto(signal_uv, own.signal_uv(wanted), where=(levels == level)[:, None])
        missing.add(white := whitened.white.copy(), signal_uv)
        if filtered_uv is not None:
            filtered_uv[:, missing.wires] += signal_uv
        return replace(
            preprocessor.detected(white, whitened.offset, whitened.usable, whitened.sound, whitened.epoch),
            out=wires,
            partial=whitened.partial,
        )

    def _without(self, wires: tuple[int, ...], noise_level: int) -> tuple[Matcher, Tracker]:
        """What matches and tracks the templates as the other wires see them in this noise."""
        if (ready := self._ready.get((wires, noise_level))) is None:
            own = self.preprocessor
            detector = own.emg_whiteners[noise_level - 1].detector if noise_level else own.detector
            templates = [self._seen(template, wires, noise_level) for template in self.templates]
            matcher = Matcher(templates, own.window, detector, own.layout.width)
            ready = matcher, Tracker(templates, self.basis, detector.threshold)
            if len(self._ready) >= _MOST_KEPT:
                self._ready.clear()
            self._ready[wires, noise_level] = ready
        return ready

    def _seen(self, template: Template, wires: tuple[int, ...], noise_level: int) -> Template:
        missing, first = missing_of(self.preprocessor, wires, noise_level), template.first
        if not noise_level and not len(missing.places(first, template.shape.shape[1])[0]):
            return template

        def seen(shapes: np.ndarray) -> np.ndarray:
            if noise_level:
                shapes = np.array([self.preprocessor.emg_whiteners[noise_level - 1].on(s, first) for s in shapes])
            return missing.on(shapes, first)

        path, moves = (
            None if by is None else seen(template.changed(by) - template.shape)
            for by in (template.path, template.moves)
        )
        return replace(template, shape=seen(template.shape[None])[0], path=path, moves=moves, courses=None)

    def _drawn(self, spikes: np.ndarray, whitened: WhitenedBlock, missing: Missing) -> np.ndarray:
        """Whitened traces that hold these spikes on all wires, and a noise of their own, as far as the wires reach."""
        window, white = self.preprocessor.window, np.zeros_like(whitened.white)
        # Even noise is quicker to draw, and the filters make it Gaussian enough.
        noise = np.random.default_rng(abs(whitened.offset)).random(white[missing.channel_blocks].shape, np.float32)
        white[missing.channel_blocks] = (noise - np.float32(0.5)) * np.float32(12**0.5)
        delays = delay(window.length, np.arange(PHASES) / PHASES)
        for unit, position, amplitude, motion_bin in spikes[["unit", "position", "amplitude", "motion_bin"]].tolist():
            template, (sample, phase) = self.templates[unit], divmod(position, PHASES)
            if len(missing.places(template.first, template.shape.shape[1])[0]):
                shape = as_channel_blocks(delays[phase] @ template.at(whitened.epoch, motion_bin), white.shape[2])
                start = sample - window.before
                white[template.first : template.first + len(shape), start : start + window.length] += amplitude * shape
        return white
