"""Files of named arrays: MATLAB's .mat in all versions, and NumPy's .npz."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.arrays import from_array, one_segment, time_axis
from spikekit.io.parts.build import listed, noted
from spikekit.io.parts.containers import held, load_npz
from spikekit.io.parts.matlab import load_mat
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Hdf5Reader, Scale
from spikekit.io.parts.wild import mended_cuts

_RATES = ("sr", "fs", "srate", "rate", "ratehz", "samplerate", "samplingrate", "samplingfrequency")
_INTERVALS_S = {"dt": 1.0, "interval": 1.0, "samplinginterval": 1e-3}
# Pre-cut spikes as wave_clus and the hc-1 collection save them: the variable of their times, and its unit.
_SPIKE_TIMES = {"spikes": ("index", "ms"), "ec_spikes": ("ec_st", "samples")}
# Beside the signal lie spike times, labels and settings. A variable this much smaller is no rival to it.
_RIVAL_SHARE = 1 / 100


def read_mat(path: Path, options: Options) -> Recording | Snippets:
    with mat_arrays(path) as variables:
        return _read(variables, path, options)


@contextmanager
def mat_arrays(path: Path, *, logical: bool = False) -> Iterator[dict[str, Any]]:
    """The numeric arrays of a .mat by name. Those of version 7.3 are on disk, with their axes reversed."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield dict(_hdf5_arrays(file, (b"char",) if logical else (b"char", b"logical")))
    else:
        yield dict(_arrays(load_mat(path)))


def read_npz(path: Path, options: Options) -> Recording | Snippets:
    return _read(dict(_arrays(load_npz(path))), path, options)


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays, with those inside a struct as "struct.field"."""
    for name, value in variables.items():
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            yield from _arrays({field: value[field].flat[0] for field in value.dtype.names}, f"{prefix}{name}.")
        elif value.dtype.kind in "iuf":
            yield prefix + name, value


def _hdf5_arrays(file: Any, unwanted: tuple[bytes, ...]) -> Iterator[tuple[str, Any]]:
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        item = file[name]
        numeric = hasattr(item, "dtype") and item.dtype.kind in "iuf" and "MATLAB_empty" not in item.attrs
        if numeric and not name.startswith("#") and item.attrs.get("MATLAB_class") not in unwanted:
            yield name.replace("/", "."), held(item)


def _loaded(variable: Any, name: str) -> np.ndarray:
    """With MATLAB's order of axes, which version 7.3 stores reversed."""
    limits.check_loaded(variable.size * variable.dtype.itemsize, name)
    return variable if isinstance(variable, np.ndarray) else np.asarray(variable).T


def _read(variables: Mapping[str, Any], path: Path, options: Options) -> Recording | Snippets:
    name = _choose(variables, path, options)
    variable, label = variables[name], f"{name} in {path.name}"
    stated_hz, notes = (None, []) if options.rate_hz else _stated_rate(variables, path)
    times_name, unit = _SPIKE_TIMES.get(name, ("", ""))
    data: Recording | Snippets
    if times_name in variables:
        rate_hz, (gain_uv, calibrated) = options.rate(stated_hz, label), options.gain()
        times_s = _loaded(variables[times_name], times_name).ravel() / (1000 if unit == "ms" else rate_hz)
        counts = _spikes_first(_loaded(variable, label), len(times_s))
        cuts, wild = mended_cuts([Cut("0", counts, times_s, gain_uv)])
        data = assemble(cuts, rate_hz, calibrated)
        notes += [f"Spike times are from {times_name}, in {unit}.", *wild]
    elif isinstance(variable, np.ndarray) or variable.ndim != 2 or options.snippets:
        values = _loaded(variable, label)
        if values.ndim == 3 and values.shape[2] > max(values.shape[0], limits.MAX_SNIPPET_SAMPLES // 4):
            values = _spikes_first(values, values.shape[2])
        data = from_array(values, options, label, stated_hz=stated_hz, stored=True)
    else:
        axis, (gain_uv, calibrated) = time_axis(variable.shape, options, label, stored=variable), options.gain()
        reader = Hdf5Reader(path, variable.name, axis, Scale(gain_uv))
        shape = (variable.shape[axis], variable.shape[1 - axis])
        data = one_segment(reader, shape, options.rate(stated_hz, label), calibrated)
    return noted(data, f"Variable {name} was read.", *notes, variable=name)


def _choose(variables: Mapping[str, Any], path: Path, options: Options) -> str:
    arrays = {name: value for name, value in variables.items() if value.size > 1}
    if options.variable in arrays:
        return str(options.variable)
    if not arrays:
        raise SpikekitError(f"{path.name} holds no array of numbers outside cells: save the signal as a plain matrix.")
    if options.variable is None:
        least = _RIVAL_SHARE * max(value.size for value in arrays.values())
        arrays = {name: value for name, value in arrays.items() if value.size >= least}
        known = [name for name, (times, _) in _SPIKE_TIMES.items() if name in variables and times in variables]
        if len(arrays) == 1 or (known and "data" not in arrays):
            return next(iter(arrays)) if len(arrays) == 1 else known[0]
    choices = listed(f"{name} {'×'.join(map(str, value.shape))}" for name, value in arrays.items())
    cause = "holds several arrays" if options.variable is None else f"has no array {options.variable!r}"
    raise SpikekitError(f"{path.name} {cause}: choose the signal with {FLAGS['variable']}, one of {choices}.")


def _stated_rate(variables: Mapping[str, Any], path: Path) -> tuple[float | None, list[str]]:
    """The rate from scalars with the usual names, if they agree, and a note on where it is from."""
    rates_hz = {}
    for name, variable in variables.items():
        key = name.rsplit(".", 1)[-1].replace("_", "").lower()
        if variable.size == 1 and (value := float(np.asarray(variable).item())) > 0:
            if key in _RATES:
                rates_hz[name] = value
            elif key in _INTERVALS_S and value * _INTERVALS_S[key] <= 2e-3:  # a longer step is in another unit
                rates_hz[name] = round(1 / (value * _INTERVALS_S[key]), 6)
    if not rates_hz:
        return None, []
    name, rate_hz = next(iter(rates_hz.items()))
    if not np.allclose(list(rates_hz.values()), rate_hz, rtol=1e-3):
        raise SpikekitError(f"{path.name} states several rates ({listed(rates_hz)}): give one with {FLAGS['rate_hz']}.")
    return rate_hz, [f"The rate of {rate_hz:g} Hz is from {name}; --rate overrides it."]


def _spikes_first(values: np.ndarray, n_spikes: int) -> np.ndarray:
    """(spikes, channels, samples) from any order: of the two other axes, the shorter is the channels."""
    values = np.moveaxis(np.atleast_3d(values), values.shape.index(n_spikes) if n_spikes in values.shape else 0, 0)
    return values if values.shape[1] <= values.shape[2] else values.transpose(0, 2, 1)
