"""Choose the spikes to learn from and to keep: a bounded sample, even over time.

The spikes with the lowest hash of their time are kept, so the sample is the same however the spikes arrive.
"""

import numpy as np

PER_UNIT = 200
_NO_BAR = np.uint64(2**64 - 1)


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the rows, spread evenly from first to last."""
    return rows if len(rows) <= most else rows[np.arange(most) * (len(rows) - 1) // max(most - 1, 1)]


def _hash(times: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing function, which leaves no trace of a regular train."""
    x = times.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def chances(times: np.ndarray) -> np.ndarray:
    """For each time a number in [0, 1) that looks random, and is the same whenever it is asked for."""
    return (_hash(times) >> np.uint64(11)) / 2.0**53


def sample_rows(times: np.ndarray, clusters: np.ndarray | None = None, limit: int = PER_UNIT) -> np.ndarray:
    """Ascending int64 rows of at most `limit` spikes of each cluster, or of all spikes without `clusters`."""
    clusters = np.zeros(len(times), np.int32) if clusters is None else clusters
    order = np.lexsort((_hash(times), clusters))
    ranks = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    return np.sort(order[ranks < limit]).astype(np.int64)


def original_rows(waveforms: np.ndarray, fewest: int = 16) -> np.ndarray:
    """Ascending rows of (n, samples, channels) waveforms without their copies, as of a recording that is looped.

    Copies of a spike would pass for a tight cluster. If under `fewest` would be left, as where there is no noise,
    all rows are kept.
    """
    if len(waveforms) <= fewest:
        return np.arange(len(waveforms))
    flat = waveforms.reshape(len(waveforms), -1)
    keys = np.einsum("nd,d->n", flat, np.cos(np.arange(flat.shape[1]) ** 2).astype(flat.dtype))
    order = np.argsort(keys, kind="stable")
    close = np.flatnonzero(np.diff(keys[order]) <= 1e-5 * np.abs(keys).mean())
    first, second = flat[order[close]], flat[order[close + 1]]
    copies = close[np.sum((first - second) ** 2, axis=1) <= 1e-8 * np.sum(first**2, axis=1)] + 1
    return np.sort(np.delete(order, copies) if len(order) - len(copies) >= fewest else order)


class Sampler:
    """Keeps the waveforms that `sample_rows` would choose of a stream of spikes, in bounded memory."""

    def __init__(self, limit: int = PER_UNIT):
        self._limit, self._n_seen, self._n_held, self._n_kept = limit, 0, 0, 0
        self._parts: list[tuple[np.ndarray, ...]] = []
        self._full = np.zeros(0, np.int64)  # the clusters that have their fill, ascending
        self._bars = np.full(1, _NO_BAR)  # the highest hash that each of them holds, and a last one for all others

    def add(self, times: np.ndarray, clusters: np.ndarray, waveforms: np.ndarray) -> None:
        """Offer the next spikes: (n,), (n,) and (n, ...). n may be 0."""
        at = np.searchsorted(self._full, clusters)
        at[np.searchsorted(self._full, clusters, "right") == at] = -1
        rows = np.flatnonzero(_hash(times) <= self._bars[at])
        self._parts.append((self._n_seen + rows, *_taken((times, clusters, waveforms), rows)))
        self._n_seen += len(times)
        self._n_held += len(rows)
        if self._n_held > 1.5 * max(self._n_kept, self._limit):
            self._thin()

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending rows of the kept spikes, counted in the order of adding, and their waveforms.

        `add` must have been called at least once, and cannot be called again.
        """
        self._thin()
        rows, like = np.concatenate([part[0] for part in self._parts]), self._parts[0][3]
        waveforms, stop = np.empty((len(rows), *like.shape[1:]), like.dtype), len(rows)
        while self._parts:  # each is freed as it is copied
            part = self._parts.pop()[3]
            waveforms[stop - len(part) : stop], stop = part, stop - len(part)
        return rows, waveforms

    def _thin(self) -> None:
        times, clusters = (np.concatenate([part[column] for part in self._parts]) for column in (1, 2))
        kept, starts = sample_rows(times, clusters, self._limit), np.cumsum([0, *(len(p[0]) for p in self._parts)])
        for index, rows in enumerate(np.split(kept, np.searchsorted(kept, starts[1:-1]))):
            self._parts[index] = _taken(self._parts[index], rows - starts[index])
        self._parts[1:] = [part for part in self._parts[1:] if len(part[0])]
        labels, inverse, counts = np.unique(clusters[kept], return_inverse=True, return_counts=True)
        bars = np.zeros(len(labels), np.uint64)
        np.maximum.at(bars, inverse, _hash(times[kept]))
        self._full, self._bars = labels[counts >= self._limit], np.append(bars[counts >= self._limit], _NO_BAR)
        self._n_held = self._n_kept = len(kept)


def _taken(columns: tuple[np.ndarray, ...], rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """These ascending rows of each column; no copy if they are all."""
    return columns if len(rows) == len(columns[0]) else tuple(column[rows] for column in columns)
