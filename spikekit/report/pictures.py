"""The report's pictures, as PNG data addresses."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from spikekit import plots
from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.core.spikes import PairDecision
from spikekit.plots.cells import with_widths
from spikekit.plots.clouds import N_WIRES
from spikekit.plots.groups import MOST_CORRELOGRAMS
from spikekit.plots.lags import bin_ms_for, window_ms_for
from spikekit.plots.shapes import largest_wires
from spikekit.plots.stretch import recording_of
from spikekit.quality.metrics import evenly

Panel = Callable[..., Axes]

_WIDTH_PX = 1080
_SHARPNESS = 1.5  # image pixels to one of the page
_LEFT_PX, _RIGHT_PX, _BOTTOM_PX, _TOP_PX = 64, 14, 38, 22
_ENOUGH_UNITS = 40  # to choose the width of all correlograms by
_MAP_PX_PER_UM, _MAP_HEIGHTS_PX = 0.8, (420, 1800)  # on a whole Neuropixels shank, 10 µm are still 5 pixels
_STYLE = {"font.size": 8, "axes.linewidth": 0.6, "axes.edgecolor": "#7b8794", "xtick.major.size": 2.5}


class Picture(NamedTuple):
    address: str
    width: int
    height: int


class Painter:
    """Draws rows of panels. It reuses its figures, since making axes and ticks costs more than drawing on them."""

    def __init__(self, sorting: Sorting):
        self.sorting = sorting
        self.window_ms = window_ms_for(sorting, evenly(np.array(sorting.unit_ids), _ENOUGH_UNITS).tolist())
        self.no_trace = ""
        self._figures: dict[tuple, Figure] = {}
        self._recording: Recording | None = None
        try:
            self._recording = recording_of(sorting)
        except (SpikekitError, OSError) as error:
            self.no_trace = one_line(error)

    def unit(self, unit: int) -> Picture:
        kinds: list[Panel] = [plots.waveforms, plots.amplitudes]
        if self.sorting.has_times:
            kinds.insert(1, partial(plots.autocorrelogram, **self._lags(50)))
        return self._row("unit", [partial(kind, self.sorting, unit) for kind in kinds], 175)

    def widths(self) -> Picture | None:
        if len(with_widths(self.sorting)) < 2:
            return None
        panels = [partial(plots.widths, self.sorting, against=name) for name in ("rate_hz", "burst_index")]
        return self._row("widths", panels, 300)

    def trace(self, group: int) -> Picture | None:
        """Where there is none, `no_trace` says why."""
        if self._recording is None:
            return None
        panel = partial(plots.trace, self.sorting, group, recording=self._recording)
        try:
            return self._row("trace", [panel], 140 + 32 * min(len(self.sorting.groups[group].channels), 10))
        except (SpikekitError, OSError) as error:
            self.no_trace = one_line(error)
            return None

    def movement(self, group: int) -> Picture | None:
        if self.sorting.groups[group].spikes.movement is None or not self.sorting.has_times:
            return None
        return self._row("movement", [partial(plots.movement, self.sorting, group)], 190)

    def probe(self, group: int) -> list[Picture]:
        """The drift map and the units' positions, to stand side by side."""
        length_um = np.ptp(self.sorting.groups[group].positions_um[:, 1])
        height = int(np.clip(length_um * _MAP_PX_PER_UM, *_MAP_HEIGHTS_PX))
        panels = [(plots.drift_map, _WIDTH_PX - 250)] * self.sorting.has_times + [(plots.positions, 250)]
        return [self._row(kind.__name__, [partial(kind, self.sorting, group)], height, width) for kind, width in panels]

    def peaks(self, group: int) -> list[Picture]:
        """Each pair of the four wires on which the units are largest, three to a row."""
        units = [row.unit for row in self.sorting.units if row.group == group]
        pairs = combinations(largest_wires(self.sorting.groups[group], units, N_WIRES).tolist(), 2)
        panels = [partial(plots.peaks, self.sorting, group, wires=wires) for wires in pairs]
        rows = (panels[first : first + 3] for first in range(0, len(panels), 3))
        return [self._row("peaks", row, 290, _WIDTH_PX * len(row) // 3) for row in rows]

    def projections(self, group: int) -> Picture | None:
        n_features = self.sorting.groups[group].spikes.features.shape[1]
        views = [view for view in ((0, 1), (0, 2), (1, 2)) if max(view) < n_features]
        panels = [partial(plots.projections, self.sorting, group, components=view) for view in views]
        return self._row("projections", panels, 330, _WIDTH_PX * len(views) // 3) if views else None

    def correlograms(self, group: int) -> Picture | None:
        n = min(sum(row.group == group for row in self.sorting.units), MOST_CORRELOGRAMS)
        if n < 2 or not self.sorting.has_times:
            return None
        panel = partial(plots.correlograms, self.sorting, group, **self._lags(25))
        return self._row("correlograms", [panel], 60 + n * min(60, 700 // n), min(_WIDTH_PX, 75 + 125 * n))

    def pair(self, pair: PairDecision) -> Picture:
        searched = [plots.pair_cutoff] if len(pair.cutoffs_hz) > 1 else []
        kinds: list[Panel] = [
            partial(plots.pair_overlap, sorting=self.sorting),
            plots.pair_surface,
            *searched,
            plots.pair_histogram,
        ]
        return self._row("pair", [partial(kind, pair) for kind in kinds], 215)

    def _lags(self, n_bins: int) -> dict[str, Any]:
        return {"window_ms": self.window_ms, "bin_ms": bin_ms_for(self.window_ms, n_bins)}

    def _row(self, kind: str, panels: Sequence[Panel], height: int, width: int = _WIDTH_PX) -> Picture:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's text shows such a name in full
            key = (kind, len(panels), width, height)
            if key not in self._figures:
                self._figures[key] = _figure(len(panels), width, height)
            figure = self._figures[key]
            for panel, ax in zip(panels, figure.axes, strict=True):
                for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.texts):
                    artist.remove()
                ax.title.set_text("")
                panel(ax=ax)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        return Picture(_address(image), width, height)


def _figure(n_panels: int, width: int, height: int) -> Figure:
    figure = Figure(figsize=(width / 100, height / 100), dpi=100 * _SHARPNESS)
    step, tall = width / n_panels, height - _BOTTOM_PX - _TOP_PX
    for index in range(n_panels):
        wide = step - _LEFT_PX - _RIGHT_PX
        ax = figure.add_axes(((index * step + _LEFT_PX) / width, _BOTTOM_PX / height, wide / width, tall / height))
        # Labels at fixed places save measuring every tick's text.
        ax.xaxis.set_label_coords(0.5, -22 / tall)
        ax.yaxis.set_label_coords(-47 / wide, 0.5)
    return figure


def _address(image: Image.Image) -> str:
    """With a palette, a plot takes a third of the bytes."""
    small = image.quantize(256, Image.Quantize.FASTOCTREE)
    palette = np.array(small.getpalette(), np.uint8).reshape(-1, 3)
    palette[palette.min(axis=1) >= 250] = 255  # averaging leaves the background off white
    small.putpalette(palette.tobytes())
    buffer = io.BytesIO()
    small.save(buffer, "PNG")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
