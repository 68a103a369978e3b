"""The report's pictures, as PNG data addresses."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from spikekit import plots
from spikekit.core.result import Sorting
from spikekit.core.spikes import PairDecision
from spikekit.plots.groups import MOST_CORRELOGRAMS

Panel = Callable[..., Axes]

_WIDTH_PX = 1080
_SHARPNESS = 1.5  # image pixels to one of the page
_LEFT_PX, _RIGHT_PX, _BOTTOM_PX, _TOP_PX = 64, 14, 38, 22
_FEW_LAGS = 25  # with fewer, an autocorrelogram of the usual width is nearly empty
_STYLE = {"font.size": 8, "axes.linewidth": 0.6, "axes.edgecolor": "#7b8794", "xtick.major.size": 2.5}


class Picture(NamedTuple):
    address: str
    width: int
    height: int


class Painter:
    """Draws rows of panels. It reuses its figures, since making axes and ticks costs more than drawing on them."""

    def __init__(self, sorting: Sorting):
        self.sorting = sorting
        self._figures: dict[tuple, Figure] = {}

    def unit(self, unit: int) -> Picture:
        kinds: list[Panel] = [plots.waveforms, plots.amplitudes]
        if self.sorting.has_times:
            sparse = np.count_nonzero(np.diff(self.sorting.spike_train(unit, joined=True)) < 0.025) < _FEW_LAGS
            wide: Panel = partial(plots.autocorrelogram, window_ms=100, bin_ms=1.5)
            kinds.insert(1, wide if sparse else plots.autocorrelogram)
        return self._row("unit", [partial(kind, self.sorting, unit) for kind in kinds], 175)

    def projections(self, group: int) -> Picture | None:
        n_features = self.sorting.groups[group].spikes.features.shape[1]
        views = [view for view in ((0, 1), (0, 2), (1, 2)) if max(view) < n_features]
        panels = [partial(plots.projections, self.sorting, group, components=view) for view in views]
        return self._row("projections", panels, 330, _WIDTH_PX * len(views) // 3) if views else None

    def correlograms(self, group: int) -> Picture | None:
        n = min(sum(row.group == group for row in self.sorting.units), MOST_CORRELOGRAMS)
        if n < 2 or not self.sorting.has_times:
            return None
        panel = partial(plots.correlograms, self.sorting, group)
        return self._row("correlograms", [panel], 60 + n * min(60, 700 // n), min(_WIDTH_PX, 75 + 125 * n))

    def pair(self, pair: PairDecision) -> Picture:
        searched = [plots.pair_cutoff] if len(pair.cutoffs_hz) > 1 else []
        kinds = [plots.pair_overlap, plots.pair_surface, *searched, plots.pair_histogram]
        return self._row("pair", [partial(kind, pair) for kind in kinds], 215)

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
    small = image.quantize(128, Image.Quantize.FASTOCTREE)
    palette = np.array(small.getpalette(), np.uint8).reshape(-1, 3)
    palette[palette.min(axis=1) >= 250] = 255  # averaging leaves the background off white
    small.putpalette(palette.tobytes())
    buffer = io.BytesIO()
    small.save(buffer, "PNG")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
