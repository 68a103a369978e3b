"""A wire that has noise and no spikes, as when it has come loose. Only the spikes on the wires beside it can tell."""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.kernels import kernel
from spikekit.sorting.screening.wires import bend_lag

SPIKE_SD = 5.0
_NEAR, _NEAR_UNPLACED = 7, 16
_MOST_EVENTS = 12  # of one wire in one block
_EVEN = 0.55  # the least size on any wire, as a share of the largest
_RUN, _BEST_RUNS = 16, 0.1  # events; in this share of such runs the wire is taken to work
_EXAMPLES, _NEAREST = (60, 1000), 5  # the first number serves to suspect a wire, the second to confirm it
_MOST_CHECKED = 200
_TELLING_SD, _SPREAD = 2.0, 0.25  # the least expected size that counts, and the share by which sizes scatter
_LOST = 0.3  # the share of their size under which spikes are gone; movement leaves them more
_MOST_SAY, _CHANGE_COST = (-4.0, 2.0), 12.0  # in log odds: of one event, and of a wire's failing or coming back
_FEWEST = 10  # events that a wire must have missed


class Events(NamedTuple):
    """Spikes round one wire: ascending times, and their sizes in SDs on it and the wires beside it, (n, near).

    The sizes are signed so that the largest is positive. They are NaN on wires that are out.
    """

    times: np.ndarray
    sizes: np.ndarray


def nearest_wires(n_channels: int, positions_um: np.ndarray | None) -> np.ndarray:
    """Each wire, and then those that may see the same cells: (channels, near)."""
    known = positions_um is not None and np.isfinite(positions_um).all()
    places = positions_um if known and positions_um is not None else np.arange(n_channels)[:, None]
    distances = np.linalg.norm(places[:, None] - places, axis=2) - np.eye(n_channels)
    return np.argsort(distances, axis=1, kind="stable")[:, : _NEAR if known else _NEAR_UNPLACED].copy()


@kernel
def _peaks(z: np.ndarray, near: np.ndarray, reach: int, found: np.ndarray) -> int:
    """Write the row and wire of each peak in (samples, channels) sizes, and count them."""
    n, flat = 0, z.ravel()
    for at in range(reach * z.shape[1], flat.size - reach * z.shape[1]):
        size = abs(flat[np.uint64(at)])
        if size > SPIKE_SD and n < len(found):
            row, wire = divmod(at, z.shape[1])
            larger = 0
            for t in range(row - reach, row + reach + 1):
                for other in near[wire]:
                    larger += abs(z[t, other]) > size
            found[n, 0], found[n, 1] = row, wire
            n += larger == 0
    return n


@kernel
def _bends(x: np.ndarray, step: int, lag: int, scales: np.ndarray, z: np.ndarray) -> None:
    """Fill `z` with the bends of every `step`th row, times the `scales` of equal parts."""
    for row in range(len(z)):
        t, scale = row * step, scales[row * len(scales) // len(z)]
        before, at, after, out = x[t], x[t + lag], x[t + 2 * lag], z[row]
        for wire in range(np.uint64(len(out))):
            out[wire] = (before[wire] + after[wire] - at[wire] - at[wire]) * scale[wire]


def spikes_of(
    data_uv: np.ndarray, levels: np.ndarray, near: np.ndarray, rate_hz: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some spikes of a block, once for each wire beside them: that wire, their row, and their `Events.sizes`.

    `levels` is the noise in equal parts of the block, (tiles, channels), and NaN for wires that are flat.
    """
    lag = bend_lag(rate_hz)
    step = max(lag // 2, 1)
    z = np.empty(((len(data_uv) - 2 * lag) // step, len(near)), np.float32)
    _bends(data_uv, step, lag, (1 / levels).astype(np.float32), z)
    found = np.empty((z.size // 8, 2), np.int64)
    rows, wires = found[: _peaks(z, near, 2 * lag // step, found)].T
    order = np.argsort(wires, kind="stable")
    counts = np.bincount(wires)[wires[order]]
    ranks = np.arange(len(order)) - np.searchsorted(wires[order], wires[order])
    kept = np.sort(order[(ranks % -(-counts // _MOST_EVENTS) == 0) & np.isfinite(z[rows[order], wires[order]])])
    rows, wires = rows[kept], wires[kept]
    beside = np.zeros((len(near), len(near)), bool)
    beside[near, np.arange(len(near))[:, None]] = True
    event, wire = np.nonzero(beside[wires])
    sizes = z[rows[event, None], near[wire]] * np.sign(z[rows, wires])[event, None]
    # Muscle and licks reach a wire that has lost its cells too, so what is even on all wires says nothing.
    sound = np.isfinite(sizes[:, 0]) & ~(sizes.min(axis=1) > _EVEN * sizes.max(axis=1))
    return wire[sound], rows[event][sound] * step + lag, np.where(np.isfinite(sizes), sizes, np.nan)[sound]


def silent_stretches(events: list[Events], near: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """When each wire lacks the spikes that it shows at other times: (n, 3), wire, start and stop."""
    suspects = [(wire, *run) for wire, own in enumerate(events) for run in _suspect(own, span)]
    table = np.array(suspects, np.int64).reshape(-1, 3)

    def suspected(wire: int, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(table[table[:, 0] == wire, 1:].ravel(), times, "right") % 2 == 1

    confirmed = []
    for wire, start, stop in suspects:
        times, sizes = events[wire]
        out = np.column_stack([suspected(other, times) for other in near[wire]])
        during = (times >= start) & (times < stop)
        known = np.where(out, np.nan, sizes)[_evenly(during)]
        expected, alike = _expected(known[:, 1:], sizes[_evenly(~out[:, 0], _EXAMPLES[1])])
        # Cells that are seen only now say nothing: they may never have reached this wire.
        telling = alike & (expected > _TELLING_SD)
        seen, expected = sizes[_evenly(during), 0][telling], expected[telling]
        confirmed.append(len(seen) >= _FEWEST and seen.sum() < _LOST * expected.sum())
    return table[np.array(confirmed, bool)]


def _evenly(chosen: np.ndarray, most: int = _MOST_CHECKED) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[:: 1 + len(rows) // most]


def _expected(beside: np.ndarray, examples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size on a wire of the examples that are most like each event beside it, and whether they are like it."""
    if len(examples) < _NEAREST:
        return np.zeros(len(beside)), np.zeros(len(beside), bool)
    known, others = np.isfinite(beside).astype(np.float32), np.nan_to_num(examples[:, 1:])
    beside = np.nan_to_num(beside)
    energies = np.sum(beside**2, axis=1)
    distances = known @ others.T**2 - 2 * beside @ others.T
    nearest, rows = np.empty((len(beside), _NEAREST), np.int64), np.arange(len(beside))
    for own in nearest.T:
        own[:] = distances.argmin(axis=1)
        furthest, distances[rows, own] = distances[rows, own] + energies, np.inf
    expected = np.sort(examples[nearest, 0], axis=1)[:, _NEAREST // 2]
    return expected, furthest < 3 * known.sum(axis=1) + _SPREAD**2 * energies


def _suspect(events: Events, span: tuple[int, int]) -> list[tuple[int, int]]:
    """The stretches in which a wire shows less of the spikes than it does at its best."""
    times, sizes = events
    if (n_runs := len(times) // _RUN) < 3:
        return []
    shares = sizes[:, 0] / np.nanmax(sizes, axis=1)
    by_run = shares[: n_runs * _RUN].reshape(n_runs, _RUN).mean(axis=1)
    best = np.quantile(by_run, 1 - _BEST_RUNS)
    if best <= 0 or by_run.min() > _LOST * best:
        return []
    expected = _expected(sizes[:, 1:], sizes[_evenly(np.repeat(by_run > best / 2, _RUN), _EXAMPLES[0])])[0]
    say = expected * (expected / 2 - sizes[:, 0]) / (1 + (_SPREAD * expected) ** 2) * (expected > _TELLING_SD)
    say = np.where(np.abs(sizes[:, 0]) > np.maximum(SPIKE_SD, _LOST * expected), -np.inf, say).clip(*_MOST_SAY)
    edges = np.r_[span[0], times, span[1]]
    runs = np.flatnonzero(np.diff(_likeliest(say), prepend=False, append=False)).reshape(-1, 2)
    return [(int(edges[first]) + (first > 0), int(edges[stop + 1])) for first, stop in runs.tolist()]


def _likeliest(say: np.ndarray) -> np.ndarray:
    """The likeliest of two states at each step, from each step's log odds of the second (Viterbi)."""
    totals = np.cumsum(np.r_[0, say])
    if np.max(totals - np.minimum.accumulate(totals)) < _CHANGE_COST:
        return np.zeros(len(say), bool)
    odds, leads = -_CHANGE_COST / 2, []
    for own in say.tolist():
        leads.append(odds := min(max(odds, -_CHANGE_COST), _CHANGE_COST) + own)
    state, states = odds > _CHANGE_COST / 2, []
    for lead in reversed(leads):
        states.append(state := lead > 0 if abs(lead) >= _CHANGE_COST else state)
    return np.array(states[::-1])
