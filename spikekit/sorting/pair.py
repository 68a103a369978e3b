"""Separate a pair: search for the wavelet coefficients that tell two shapes apart, and record the decision."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import Coefficient, PairDecision
from spikekit.sorting.bound import error_bound
from spikekit.sorting.kernels import bare, inner

_SPENT = 1e-3  # a candidate with less than this share of its variance left repeats those already chosen
_SHOWN_SPIKES = 500


class Choice(NamedTuple):
    """The candidates chosen, best first.

    `indexes` is (n,), and `deltas` (n,) the joint Δ of the first 1, 2, ... n of them. `axes` is (n, d): row j is the
    unit vector, in the space of the kernels, that combines the first j + 1 best. It points to the first shape.
    """

    indexes: np.ndarray
    deltas: np.ndarray
    axes: np.ndarray


def discriminability(half_distance: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Δ = |D| / (√2·σ), for the half-distance D between two shapes and the noise SD σ. Arrays broadcast."""
    return np.abs(half_distance) / (np.sqrt(2) * np.maximum(sigma, 1e-12))


def choose_coefficients(half_distances: np.ndarray, kernels: np.ndarray, n: int = 1) -> Choice:
    """Choose up to n of m candidate coefficients, each time the one that raises their joint Δ most.

    Parameters
    ----------
    half_distances : (m,), D = (W¹ − W²)/2 of each candidate.
    kernels : (m, d), the candidates in a space where the noise is white with SD 1, so that `kernels @ kernels.T`
        is their noise covariance. For n = 1 only the rows' lengths matter, and a column of σ will do.
    """
    kernels = np.require(kernels, None, ["C", "W"])
    variances = np.einsum("md,md->m", kernels, kernels).astype(float)
    basis, indexes, steps = np.zeros((n, kernels.shape[1]), kernels.dtype), np.zeros(n, np.int64), np.zeros(n)
    n = _choose(np.array(half_distances, float), kernels, variances, _SPENT * variances, basis, indexes, steps)
    reach = np.sqrt(np.cumsum(np.square(steps[:n])))
    axes = np.cumsum(steps[:n, None] * basis[:n], axis=0) / np.maximum(reach, 1e-12)[:, None]
    return Choice(indexes[:n], reach / np.sqrt(2), axes.astype(kernels.dtype))


@inner
def _product(a: np.ndarray, b: np.ndarray) -> float:
    total = a[0] - a[0]  # a zero of their type
    for i in range(np.uint64(len(a))):
        total += a[i] * b[i]
    return total


@bare
def _choose(
    unexplained: np.ndarray,
    kernels: np.ndarray,
    variances: np.ndarray,
    spent: np.ndarray,
    basis: np.ndarray,
    indexes: np.ndarray,
    steps: np.ndarray,
) -> int:
    """Fill in the last three for each choice, and count the choices."""
    for j in range(len(basis)):
        most, new = 0.0, basis[j]
        for m in range(len(kernels)):
            if variances[m] > spent[m] and unexplained[m] ** 2 > most * max(variances[m], 1e-24):
                most, indexes[j] = unexplained[m] ** 2 / max(variances[m], 1e-24), m
        if j and most <= 0:
            return j
        # Gram and Schmidt: only what is new in a coefficient adds to Δ.
        for k in range(j + 1):
            shared, old = (-_product(basis[k], kernels[indexes[j]]), basis[k]) if k < j else (1.0, kernels[indexes[j]])
            for i in range(len(new)):
                new[i] += shared * old[i]
        length = max(np.float64(_product(new, new)) ** 0.5, 1e-12)
        for i in range(len(new)):
            new[i] /= length
        steps[j] = unexplained[indexes[j]] / length
        for m in range(len(kernels)):
            shared = _product(kernels[m], new)
            unexplained[m] -= steps[j] * shared
            variances[m] -= shared * shared
    return len(basis)


def record_decision(
    values: np.ndarray,
    sides: np.ndarray,
    cut: float | None,
    *,
    coefficients: Sequence[Coefficient],
    delta: float,
    surface: np.ndarray,
    scales_ms: np.ndarray,
    positions_ms: np.ndarray,
    scores: np.ndarray,
    cutoffs_hz: Sequence[float] | np.ndarray,
    cutoff_hz: float,
    lowpass: str,
    units: tuple[int, int] = (0, 0),
) -> PairDecision:
    """The record of a decision on n spikes; see `PairDecision` for the keywords.

    `values` (n,) is what was cut, `sides` (n,) is 0 or 1, and `scores` is (n, 2). The record's size is bounded.
    """
    sides = np.asarray(sides, bool)
    ratio = max(int(np.sum(~sides)), 1) / max(int(np.sum(sides)), 1)
    # A few collisions far out would squeeze both modes into one bin.
    ends = np.array([np.percentile(values[side], [2, 98]) for side in (sides, ~sides) if side.any()])
    margin = 0.2 * np.ptp(ends)
    span = max(ends.min() - margin, values.min()), min(ends.max() + margin, values.max())
    counts, edges = np.histogram(np.asarray(values, float), int(np.clip(2 * np.sqrt(len(values)), 10, 80)), span)
    shown = slice(None, None, -(-len(values) // _SHOWN_SPIKES))
    return PairDecision(
        units=units,
        coefficients=tuple(coefficients),
        cutoff_hz=float(cutoff_hz),
        lowpass=lowpass,
        delta=float(delta),
        ratio=ratio,
        r_min=error_bound(float(delta), ratio),
        cut=None if cut is None else float(cut),
        counts=counts,
        edges=edges,
        surface=np.array(surface, np.float32),
        cutoffs_hz=np.array(cutoffs_hz, float),
        scales_ms=np.array(scales_ms, float),
        positions_ms=np.array(positions_ms, float),
        scores=np.array(scores[shown], np.float32),
        sides=sides[shown].astype(np.int8),
    )
