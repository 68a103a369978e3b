"""A Bokeh plot whose layers are made once, and afterwards only get new data: that is what keeps the page quick."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, GlyphRenderer, LinearAxis, LinearColorMapper, Plot, Range1d
from bokeh.models.glyphs import Image, MultiLine, Patches, Scatter, Text

from spikekit.plots.style import GREY, INK, PALETTE, WARNING

COLOURS = (*PALETTE, "#c9d0d8", GREY, INK, WARNING)
FAINT, SOFT, DARK, RED = range(len(PALETTE), len(COLOURS))

_DOT = np.array([[1, 2, 1], [2, 4, 2], [1, 2, 1]])  # how much ink a spike puts on its pixel and on those round it
_MOST_INK = 7
_INKS = [f"{colour}{round(255 * (1 - 0.7**ink)):02x}" for colour in COLOURS for ink in range(_MOST_INK + 1)]
_AXIS = {"axis_label_text_font_style": "normal", "axis_label_text_font_size": "11px", "axis_label_standoff": 1}
_AXIS |= {"axis_line_color": GREY, "major_tick_line_color": GREY, "minor_tick_line_color": None, "major_tick_in": 0}
_UNKNOWN_PX = (500, 200)  # until the browser has said how large a plot is

Shape = tuple[Any, Any, int]
"""x, y and a place in `COLOURS`."""


class Canvas:
    """Areas, then lines, spikes, dots and words. Set the `frame` last.

    Each part of a plot costs the browser time at every drawing, even an empty one. So there is no axis without a
    label, and a layer is added only when it first has something to show.
    """

    def __init__(self, name: str, x_label: str = "", y_label: str = "") -> None:
        self.plot = Plot(name=name, x_range=Range1d(0, 1), y_range=Range1d(0, 1), sizing_mode="stretch_both")
        self.plot.update(title=None, toolbar_location=None, outline_line_color=None, min_border=4)
        for side, label in (("below", x_label), ("left", y_label)):
            if label:
                self.plot.add_layout(LinearAxis(axis_label=label, **_AXIS), side)
        if y_label:
            self.plot.min_border_left, self.plot.yaxis.ticker.desired_num_ticks = 52, 3
        self._layers: dict[str, GlyphRenderer] = {}
        self._spikes: list[Shape] = []
        self._size_px = _UNKNOWN_PX
        for side in ("inner_width", "inner_height"):
            self.plot.on_change(side, lambda attr, old, new: self._resized(attr == "inner_height", new))

    def clear(self, why: str = "") -> None:
        for layer in (self.areas, self.lines, self.spikes, self.dots):
            layer([])
        self.words([(0.5, 0.5, SOFT, why, "center")] if why else [])
        self.frame((0, 1), (0, 1))

    def frame(self, x: Iterable[float], y: Iterable[float]) -> None:
        for span, (start, end) in ((self.plot.x_range, x), (self.plot.y_range, y)):
            span.update(start=float(start), end=float(end if end != start else start + 1))
        self._paint()

    def areas(self, shapes: Iterable[tuple[Any, Any, int, float]]) -> None:
        """Each a `Shape` and its opacity."""
        self._show("areas", _columns(shapes, "alpha"))

    def lines(self, shapes: Iterable[tuple[Any, Any, int, float, float]]) -> None:
        """Each a `Shape`, its width and its opacity. Each row of a 2-D `y` is a line of its own."""
        self._show("lines", _columns(((*_broken(x, y), *rest) for x, y, *rest in shapes), "width", "alpha"))

    def spikes(self, clouds: Iterable[Shape]) -> None:
        """Thousands of dots, each cloud over the last. A browser draws one image far faster than it draws those."""
        self._spikes = list(clouds)

    def dots(self, shapes: Iterable[Shape]) -> None:
        rows = np.array(list(shapes), np.float32).reshape(-1, 3)
        self._show("dots", dict(zip(("x", "y", "shade"), rows.T.copy(), strict=True)))

    def words(self, shapes: Iterable[tuple[float, float, int, str, str]]) -> None:
        """Each a `Shape`, its text and the corner by which it hangs. Bokeh draws these as they are, never as markup."""
        rows, names = [(float(x), float(y), *rest) for x, y, *rest in shapes], ("x", "y", "shade", "text", "anchor")
        self._show("words", {name: [row[i] for row in rows] for i, name in enumerate(names)})

    def _resized(self, tall: bool, size_px: int) -> None:
        self._size_px = (self._size_px[0], size_px) if tall else (size_px, self._size_px[1])
        self._paint()

    def _paint(self) -> None:
        x, y = self.plot.x_range, self.plot.y_range
        box = {"x": x.start, "y": y.start, "dw": x.end - x.start, "dh": y.end - y.start}
        images = [_image(self._spikes, *box.values(), size_px=self._size_px)] if self._spikes else []
        self._show("spikes", {"image": images} | {name: [value] * len(images) for name, value in box.items()})

    def _show(self, layer: str, data: dict[str, Any]) -> None:
        if layer in self._layers:
            self._layers[layer].data_source.data = data
        elif len(data["x"]):
            glyphs = _glyphs()
            self._layers[layer] = GlyphRenderer(data_source=ColumnDataSource(data), glyph=glyphs[layer])
            self.plot.renderers = [self._layers[name] for name in glyphs if name in self._layers]


def _glyphs() -> dict[str, Any]:
    colour = {"field": "shade", "transform": LinearColorMapper(COLOURS, low=-0.5, high=len(COLOURS) - 0.5)}
    backing = {"background_fill_color": "white", "background_fill_alpha": 0.7}
    return {
        "areas": Patches(xs="x", ys="y", fill_color=colour, fill_alpha="alpha", line_color=None),
        "lines": MultiLine(xs="x", ys="y", line_color=colour, line_width="width", line_alpha="alpha"),
        "spikes": Image(color_mapper=LinearColorMapper(_INKS, low=-0.5, high=len(_INKS) - 0.5)),
        "dots": Scatter(fill_color=colour, fill_alpha=0.8, line_color=None, size=6),
        "words": Text(text_color=colour, text_font_size="11px", anchor="anchor", **backing),
    }


def _image(clouds: Iterable[Shape], *box: float, size_px: tuple[int, int]) -> np.ndarray:
    """uint8 places in `_INKS`, (rows from the bottom, columns). `box` is the left, bottom, width and height."""
    width, height = (max(side, 3) for side in size_px)
    image = np.zeros(height * width, np.uint8)
    offsets = np.add.outer(width * np.arange(-1, 2), np.arange(-1, 2)).ravel()
    for x, y, shade in clouds:
        column, row = (np.asarray(x) - box[0]) * (width / box[2]), (np.asarray(y) - box[1]) * (height / box[3])
        seen = (column >= 1) & (column < width - 1) & (row >= 1) & (row < height - 1)
        pixels = np.add.outer(row[seen].astype(int) * width + column[seen].astype(int), offsets).ravel()
        ink = np.bincount(pixels, np.tile(_DOT.ravel(), seen.sum()))[pixels]
        over = (ink > _DOT.min()) | (image[pixels] == 0)  # a dot's faint corners make no hole in another cloud
        image[pixels[over]] = shade * (_MOST_INK + 1) + np.minimum(ink[over], _MOST_INK)
    return image.reshape(height, width)


def _columns(shapes: Iterable[tuple], *names: str) -> dict[str, Any]:
    rows = [(np.asarray(x, np.float32), np.asarray(y, np.float32), *rest) for x, y, *rest in shapes]
    return {name: [row[i] for row in rows] for i, name in enumerate(("x", "y", "shade", *names))}


def _broken(x: Any, y: Any) -> list[np.ndarray]:
    """Many lines as one, with NaN between them."""
    sides = (np.atleast_2d(side).astype(np.float32) for side in np.broadcast_arrays(x, y))
    return [np.pad(s.reshape(-1, s.shape[-1]), ((0, 0), (0, 1)), constant_values=np.nan).ravel() for s in sides]
