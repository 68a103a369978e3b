"""Files that hold one array: .npy, .mda and text columns."""

import math
import re
from pathlib import Path

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.arrays import from_array, is_precut, microvolts_in, one_segment, time_axis
from spikekit.io.parts.build import continuous, noted
from spikekit.io.parts.containers import check_shape, npy_header, refuse_objects
from spikekit.io.parts.headers import Header
from spikekit.io.parts.readers import ArrayReader, FlatReader, Scale, opened, read_items
from spikekit.io.tables import PER_SECOND, read_table, unit_in
from spikekit.io.text import read_json

_MDA_TYPES = {-2: "u1", -3: "<f4", -4: "<i2", -5: "<i4", -6: "<u2", -7: "<f8", -8: "<u4"}
_TIME_HEADER = re.compile(r"(t|times?|time.?stamps?|seconds)([\W_]\D*)?", re.IGNORECASE)


def read_npy(path: Path, options: Options) -> Recording | Snippets:
    shape, fortran, dtype, offset = npy_header(path)
    refuse_objects(path.name, dtype)
    if is_precut(shape, dtype, options, path.name):
        return from_array(_load(path, dtype, offset, shape, "F" if fortran else "C"), options, path.name)
    shape = (*shape, 1)[:2]
    _check_size(path, dtype, offset, shape)
    values = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C") if all(shape) else None
    axis = time_axis(shape, options, path.name, stored=values)
    return _flat(path, dtype, offset, (shape[axis], shape[1 - axis]), options, None, interleaved=axis == fortran)


def read_mda(path: Path, options: Options) -> Recording | Snippets:
    """MountainSort's arrays: (channels, samples) or (channels, samples, spikes), first axis fastest."""
    with opened(path) as file:
        code, _, n_axes = read_items(file, "<i4", 0, 3).tolist()
        if code not in _MDA_TYPES or not 1 <= abs(n_axes) <= 3:
            raise SpikekitError(
                f"{path.name} is not an MDA array of real numbers: check its extension, or give --format."
            )
        shape = tuple(read_items(file, "<i4" if n_axes > 0 else "<i8", 12, abs(n_axes)).tolist())
        dtype, offset = np.dtype(_MDA_TYPES[code]), file.tell()
    parameters = path.with_name("params.json")
    stated_hz = None
    if parameters.is_file() and "samplerate" in (stated := Header(parameters.name, read_json(parameters))):
        stated_hz = stated.real("samplerate")
    if len(shape) == 3:
        return from_array(
            _load(path, dtype, offset, shape, "F").transpose(2, 0, 1), options, path.name, stated_hz=stated_hz
        )
    shape = (1, *shape)[-2:]
    axis = time_axis(shape, options, path.name)
    return _flat(path, dtype, offset, (shape[axis], shape[1 - axis]), options, stated_hz, interleaved=axis == 1)


def read_columns(path: Path, options: Options) -> Recording | Snippets:
    """A column for each channel. A column of times or row numbers is no channel, and may give the rate."""
    table = read_table(path, n_columns=options.n_channels)
    if not (columns := table.numeric_columns()):
        raise SpikekitError(f"{path.name} holds no numbers: give a table with a column of samples for each channel.")
    values, header = table.numbers(columns), tuple(table.header[c] if table.header else "" for c in columns)
    notes = [f"Column {c + 1} holds no numbers, and is not read." for c in range(table.n_columns) if c not in columns]
    if options.snippets or len(values) < len(columns):
        return noted(from_array(values, options, path.name, stored=True), *notes)
    stated_hz, t_start_s = None, 0.0
    clocks = [
        c for c, name in enumerate(header) if _TIME_HEADER.fullmatch(name) or (c == 0 and _counts_up(values[:, 0]))
    ]
    if len(clocks) == len(header):
        raise SpikekitError(f"{path.name} holds times but no signal: give a table with a column for each channel.")
    for c in clocks:
        if per_second := PER_SECOND.get(unit_in(header[c]), 1.0 if _step_like_seconds(values[:, c]) else None):
            stated_hz, t_start_s = _rate_of(values[:, c] / per_second, path.name), float(values[0, c] / per_second)
    notes += [f"Column {columns[c] + 1} holds times or row numbers, and is not read as a channel." for c in clocks]
    values, header = np.delete(values, clocks, axis=1), tuple(name for c, name in enumerate(header) if c not in clocks)
    time_axis(values.shape, options, path.name, stored=values)
    gain_uv, calibrated = options.gain(np.array([microvolts_in(unit_in(name)) for name in header]))
    segment = Segment(len(values), t_start_s, options.rate(stated_hz, path.name))
    names = header if len(set(header) - {""}) == len(header) else range(len(header))
    return noted(continuous(ArrayReader(values, Scale(gain_uv)), [segment], names, calibrated), *notes)


def _counts_up(column: np.ndarray) -> bool:
    return len(column) > 8 and bool(np.all(np.diff(column) >= 0)) and len(np.unique(column)) > len(column) / 8


def _step_like_seconds(times: np.ndarray) -> bool:
    """Times with no unit are seconds if their step is: in milliseconds it would mean a megahertz or more."""
    return bool(0 < times[-1] - times[0] <= 1.001e-3 * (len(times) - 1))


def _rate_of(times_s: np.ndarray, name: str) -> float:
    """The roundest rate that fits times which were themselves rounded."""
    if not np.isfinite(times_s).all():
        raise SpikekitError(f"A time in {name} is NaN or infinite: mend or remove that line.")
    span_s, n_steps = times_s[-1] - times_s[0], len(times_s) - 1
    error_s = np.abs(times_s - np.linspace(times_s[0], times_s[-1], len(times_s))).max()
    steps_s = np.diff(times_s)
    if not span_s > 0 or error_s > 1.5 * np.median(steps_s[steps_s > 0]):
        raise SpikekitError(
            f"The times in {name} are not evenly spaced: save each stretch without gaps as its own file."
        )
    rates_hz = [float(f"{n_steps / span_s:.{digits}g}") for digits in range(1, 18)]
    return next(rate_hz for rate_hz in rates_hz if abs(n_steps / rate_hz - span_s) <= error_s + 1e-9)


def _check_size(path: Path, dtype: np.dtype, offset: int, shape: tuple[int, ...]) -> None:
    check_shape(path.name, shape, dtype.itemsize, path.stat().st_size - offset)


def _load(path: Path, dtype: np.dtype, offset: int, shape: tuple[int, ...], order: str) -> np.ndarray:
    _check_size(path, dtype, offset, shape)
    limits.check_loaded(math.prod(shape) * dtype.itemsize, path.name)
    with opened(path) as file:
        values = read_items(file, dtype, offset, math.prod(shape))
    return values.reshape(shape[::-1]).T if order == "F" else values.reshape(shape)


def _flat(
    path: Path,
    dtype: np.dtype,
    offset: int,
    shape: tuple[int, ...],
    options: Options,
    stated_hz: float | None,
    interleaved: bool = True,
) -> Recording:
    _check_size(path, dtype, offset, shape)
    gain_uv, calibrated = options.gain()
    reader = FlatReader(path, dtype, shape[0], shape[1], Scale(gain_uv), offset, interleaved)
    recording = one_segment(reader, shape, options.rate(stated_hz, path.name), calibrated)
    if (surplus := path.stat().st_size - offset - math.prod(shape) * dtype.itemsize) < shape[1] * dtype.itemsize:
        return recording
    return noted(
        recording, f"{path.name} holds {surplus:,} bytes more than the shape in its header: they are not read."
    )
