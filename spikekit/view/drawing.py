"""What a panel shows, in the units of its data. `static/plot.js` draws it, and zooms it without asking again."""

import base64
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any, Literal

import numpy as np

FAINT, SOFT, DARK, RED = "#c9d0d8", "#7b8794", "#1f2933", "#c62828"


@dataclass(frozen=True)
class Axis:
    """One without a label is not drawn. `ticks` are places and their words; without them it gets round numbers."""

    label: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]] | None = None


@dataclass(frozen=True)
class Cloud:
    """Spikes as dots, (spikes, axes). Those of a `unit` from 0 can be pointed at and chosen."""

    unit: int
    colour: str
    points: np.ndarray
    size_px: float = 0.0  # 0 leaves it to the number of dots


@dataclass(frozen=True)
class Line:
    """Each row of a 2-D `x` or `y` is a line of its own. Without a width it is filled."""

    x: Any
    y: Any
    colour: str
    width_px: float = 0.0
    opacity: float = 1.0

    def __post_init__(self) -> None:
        for name, side in zip("xy", np.broadcast_arrays(self.x, self.y), strict=True):
            rows = np.atleast_2d(side).astype(np.float32)
            object.__setattr__(self, name, np.pad(rows, ((0, 0), (0, 1)), constant_values=np.nan).ravel())


@dataclass(frozen=True)
class Word:
    """It hangs by its `anchor`, such as "top left", and is left out where it would cover an earlier one."""

    x: float
    y: float
    text: str
    anchor: str
    colour: str = DARK


@dataclass(frozen=True, kw_only=True)
class Drawing:
    """A tile for each pair of `axes`. A zoom lasts while `view` stays the same. Without axes, only `note` is shown."""

    axes: Sequence[Axis] = ()
    clouds: Sequence[Cloud] = ()
    lines: Sequence[Line] = ()
    words: Sequence[Word] = ()
    note: str = ""
    view: str = ""
    zoom: Literal["x", "y", "xy"] = "xy"


def to_json(value: Any) -> bytes:
    return json.dumps(_plain(value), allow_nan=False).encode("ascii")


def _plain(value: Any) -> Any:
    """An array becomes its float32 values in base 64, and a number that is not finite becomes null."""
    if isinstance(value, np.ndarray):
        return {"float32": base64.b64encode(value.astype("<f4").tobytes()).decode("ascii")}
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
