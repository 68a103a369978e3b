"""Whether a model still fits: do the spikes that each component takes look as it expects?"""

import numpy as np

_RUN = 40  # spikes of a component that are judged together
_SHAPE_SHARE, _SHAPE_SD = 0.12, 2.0  # by which their mean may differ in shape: a share of its size, or in noise SDs
_SIZE = 0.2  # and in size, as a share
_CHANCE_SD, _SIZE_SD = 3.0, 0.15  # what chance adds to both; the second is the SD of one spike's size
_MISFITS = 0.25  # the share of a run that its template may leave unexplained
_CLEAR_SD, _FEWEST_CLEAR = 10.0, 3  # components that are surely cells, and how many of them make a vote
_MOST_FIT = 0.5


def run_fits(expected: np.ndarray, features: np.ndarray, misfit: np.ndarray) -> bool:
    """Whether a few spikes of one component have on average the features (n, k) that it expected."""
    n, k = int(np.sum(~misfit)), features.shape[1]
    if len(misfit) - n > _MISFITS * len(misfit) + 1 or n == 0:
        return False
    centre, change = expected[~misfit].mean(axis=0), (features - expected)[~misfit].mean(axis=0)
    size = max(float(np.linalg.norm(centre)), 1e-9)
    growth = float(centre @ change) / size**2
    turn = np.sum((change - growth * centre) ** 2) - (k + _CHANCE_SD * (2 * k) ** 0.5) / n
    error = _CHANCE_SD * np.hypot(_SIZE_SD, 1 / size) / n**0.5
    return bool(turn < max(_SHAPE_SHARE * size, _SHAPE_SD) ** 2 and abs(growth) < _SIZE + error)


def shares_that_fit(
    components: np.ndarray, expected: np.ndarray, features: np.ndarray, misfit: np.ndarray, n_components: int
) -> np.ndarray:
    """For each component, the share of its spikes that lie in runs that fit; NaN without spikes."""
    shares, sizes = np.full(n_components, np.nan, np.float32), np.zeros(n_components)
    order = np.argsort(components, kind="stable")
    edges = np.searchsorted(components[order], np.arange(n_components + 1))
    for component, rows in enumerate(np.split(order, edges)[1:-1]):
        if len(rows):
            runs = np.array_split(rows, max(len(rows) // _RUN, 1))
            shares[component] = sum(len(r) * run_fits(expected[r], features[r], misfit[r]) for r in runs) / len(rows)
            sizes[component] = np.linalg.norm(expected[rows[0]])
    return with_the_group(shares, sizes)


def with_the_group(shares: np.ndarray, sizes_sd: np.ndarray) -> np.ndarray:
    """Where most clear components no longer fit, the electrode is elsewhere, and those that do may fit by chance."""
    clear = shares[(sizes_sd > _CLEAR_SD) & ~np.isnan(shares)]
    if len(clear) >= _FEWEST_CLEAR and clear.mean() < _MOST_FIT:
        return np.minimum(shares, clear.mean())
    return shares
