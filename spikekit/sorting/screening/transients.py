"""Transients that all sites of a probe share, as from a lick or a knock. No cell is seen alike along so much shank."""

import numpy as np

from spikekit.sorting.screening.wires import bend_lag

_SECTIONS, _SITES_EACH = 5, 8
_LEAST_UM, _FEWEST_SITES, _FEWEST_UNPLACED = 200.0, 10, 24
_CLEAR_SD, _FADED_SD = 6.0, 3.0  # of the sites' mean, in the noise as it is at the time
_TILE_MS, _MARGIN_MS, _LONGEST_MS = 40.0, 1.0, 25.0
_EVEN = 0.45  # the least size in any section, as a share of the largest; a cell falls off further
_QUANTILES = (0.1, 0.5, 0.9)  # of the sites: the outer two must be as even, since cells that fire together are patchy
_LEAST_SD = 1.0  # on a single site; a fainter one makes no event
_SAME_SD, _SAME_SHARE = 3.0, 0.7  # a transient has the others' sizes if this share of the sites agrees so well
_LEFT = 2.5  # so many times the noise, left on most sites, and a transient is skipped instead


def sections_of(n_channels: int, positions_um: np.ndarray | None) -> np.ndarray | None:
    """A few sites from each section of a probe, (sections, sites); None for a group that one cell could fill."""
    if positions_um is None or not np.isfinite(positions_um).all():
        order = np.arange(n_channels if n_channels >= _FEWEST_UNPLACED else 0)
    else:
        along_um = positions_um[:, np.ptp(positions_um, axis=0).argmax()]
        order = np.argsort(along_um, kind="stable")[: n_channels if np.ptp(along_um) >= _LEAST_UM else 0]
    if len(order) < _FEWEST_SITES:
        return None
    count = _SECTIONS * min(len(order) // _SECTIONS, _SITES_EACH)
    return order[np.linspace(0, len(order) - 1, count).round().astype(int)].reshape(_SECTIONS, -1)


def _bends(x: np.ndarray, lag: int) -> np.ndarray:
    return x[: -2 * lag] - 2 * x[lag:-lag] + x[2 * lag :]


def find_transients(data_uv: np.ndarray, sections: np.ndarray, noise_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """The [from, to) rows of the transients in finite (samples, channels), whose bends have the SDs `noise_uv`."""
    lag, tile = bend_lag(rate_hz), round(_TILE_MS * rate_hz / 1000)
    weights = np.zeros(data_uv.shape[1], np.float32)
    weights[sections] = 1 / sections.size
    common = np.abs(_bends(data_uv @ weights, lag))
    if len(common) < tile:
        return np.zeros((0, 2), np.int64)
    # Measured locally, so that a burst of muscle noise is not taken for many transients.
    sds = np.sort(common[: len(common) // tile * tile].reshape(-1, tile)[:, ::lag], axis=1)
    sds = np.pad(sds[:, sds.shape[1] // 2] / 0.6745, (1, 2), mode="edge")
    sds = np.repeat(np.maximum(np.maximum(sds[:-2], sds[2:]), sds[1:-1]), tile)[: len(common)]
    least_uv = _LEAST_SD * float(np.median(noise_uv))
    if not len(rows := np.flatnonzero(common > np.maximum(_CLEAR_SD * sds, least_uv))):
        return np.zeros((0, 2), np.int64)
    three = data_uv[(rows + lag * np.arange(3)[:, None])[:, :, None, None], sections]
    bends = _bends(three, 1)[0]
    bends *= np.sign(bends.sum(axis=(1, 2), keepdims=True))
    sizes, (low, middle, high) = np.median(bends, axis=2), np.quantile(bends, _QUANTILES, axis=(1, 2))
    even = sizes.min(axis=1) + least_uv / sections.shape[1] ** 0.5 > _EVEN * sizes.max(axis=1)
    even &= (low + least_uv / 2 > _EVEN * high) & (middle > np.maximum(_CLEAR_SD * sds[rows], least_uv))
    rows = rows[even]
    margin, raised = round(_MARGIN_MS * rate_hz / 1000), np.flatnonzero(common > _FADED_SD * sds)
    breaks = np.flatnonzero(np.diff(raised) > 2 * margin + 2 * lag)
    runs = np.column_stack([raised[np.r_[0, breaks + 1]], raised[np.r_[breaks, -1]] + 1])
    runs = runs[np.searchsorted(rows, runs[:, 0]) < np.searchsorted(rows, runs[:, 1])]
    runs = np.clip(runs + np.array([-margin, margin + 2 * lag]), 0, len(data_uv))
    return runs[np.diff(runs)[:, 0] < _LONGEST_MS * rate_hz / 1000]


def without_transients(
    data_uv: np.ndarray, runs: np.ndarray, noise_uv: np.ndarray, rate_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """A copy without the transients in these rows, and for each whether too much of it is left."""
    lag, courses, gains, errors = bend_lag(rate_hz), [], [], []
    for start, stop in runs.tolist():
        own_uv = data_uv[start:stop] - data_uv[start : start + lag].mean(axis=0)
        courses.append(course := np.median(own_uv, axis=1))
        bends = _bends(course, lag)
        energy = float(bends @ bends) + 1e-30
        gains.append(bends @ _bends(own_uv, lag) / energy)
        errors.append(noise_uv * (lag / energy) ** 0.5)
    # Where a transient has the sizes of the others, those are taken: its own would swallow a spike that lies on it.
    usual = np.median(gains, axis=0)
    usual = np.where(np.abs(usual - 1) > 2 * np.median(errors, axis=0) / len(runs) ** 0.5, usual, 1)
    offsets, out_uv, left = np.zeros(data_uv.shape[1], np.float32), data_uv.copy(), []
    for (start, stop), following, course, own, error in zip(
        runs.tolist(), [*runs[1:, 0], len(data_uv)], courses, gains, errors, strict=True
    ):
        same = np.mean(np.abs(own - usual) < _SAME_SD * error) > _SAME_SHARE
        fitted_uv = np.outer(course, usual if same else own)
        out_uv[start:stop] -= fitted_uv + offsets
        offsets = offsets + fitted_uv[-1]  # held, since a step back would be a transient itself
        out_uv[stop:following] -= offsets
        left.append(np.median(np.abs(_bends(out_uv[start:stop], lag)) / noise_uv, axis=1).max() > _LEFT)
    return out_uv, np.array(left)
