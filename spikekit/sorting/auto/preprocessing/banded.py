"""Products of a signal with narrow matrices that slide along it. BLAS would multiply mostly zeros, and copy."""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.kernels import bare
from spikekit.sorting.lanes import filled, load, store, value_at

_ABREAST = 6  # rows that share each load of the weights: as many sums as the registers of AVX2 hold


class Bands(NamedTuple):
    """Row r of band b is the sum over j of `flat[r * step + offsets[b, j]] * weights[b, j]`, which is LANES values."""

    weights: np.ndarray  # float32, (bands, terms, LANES)
    offsets: np.ndarray
    step: int

    def apply(self, flat: np.ndarray, n_rows: int, out: np.ndarray, firsts: np.ndarray, out_step: int) -> None:
        """Write row r of band b into the flat `out`, from `firsts[b] + r * out_step` on.

        A band's rows are written in order, so each may overwrite the spare lanes of the last.
        """
        _apply(np.require(flat, np.float32, ["C", "W"]), *self, n_rows, out, firsts, out_step)


@bare
def _apply(
    flat: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    step: int,
    n_rows: int,
    out: np.ndarray,
    firsts: np.ndarray,
    out_step: int,
) -> None:
    row = 0
    while row < n_rows:
        spread = int(row + _ABREAST <= n_rows)  # each of the last few rows is worked out alone, six times over
        ahead, out_ahead = spread * step, spread * out_step
        for band in range(len(weights)):
            s0 = s1 = s2 = s3 = s4 = s5 = filled(0)
            for term in range(np.uint64(weights.shape[1])):
                weight, at = load(weights, (band, term)), row * step + offsets[np.uint64(band), term]
                s0, s1 = s0 + weight * value_at(flat, at), s1 + weight * value_at(flat, at + ahead)
                s2, s3 = s2 + weight * value_at(flat, at + 2 * ahead), s3 + weight * value_at(flat, at + 3 * ahead)
                s4, s5 = s4 + weight * value_at(flat, at + 4 * ahead), s5 + weight * value_at(flat, at + 5 * ahead)
            at = firsts[band] + row * out_step
            for lanes in (s0, s1, s2, s3, s4, s5):
                store(out, at, lanes)
                at += out_ahead
        row += _ABREAST if spread else 1
