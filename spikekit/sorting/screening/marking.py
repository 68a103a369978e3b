"""The loops that mark damaged samples. Only what no cell can do is marked."""

import numpy as np

from spikekit.sorting.kernels import bare, inner, kernel

GIVEN, ARTEFACT, FLAT, MISSING = 1, 2, 3, 4
"""The marks of a sample. Where several apply, the highest stands."""


@kernel
def suspect_tiles(flat: np.ndarray, channels: int, loud_uv: np.ndarray) -> np.ndarray:
    """For tiles of interleaved samples as long as `loud_uv`: 2 if a step exceeds it, 1 if a wire may be flat."""
    width, back = np.uint64(len(loud_uv)), np.uint64(channels)
    suspects = np.ones((len(flat) - channels) // len(loud_uv) + 1, np.uint8)
    for tile in range(len(suspects) - 1):
        first, calm, still = np.uint64(tile) * width, np.int32(0), np.int32(0)
        for i in range(width):
            step = abs(flat[first + i + back] - flat[first + i])
            calm = np.int32(calm + np.int32(step <= loud_uv[i]))
            still = np.int32(still + np.int32(step == 0))
        suspects[tile] = 2 if calm < len(loud_uv) else still * channels >= len(loud_uv)
    return suspects


_EDGE = 9  # rows that the tests look at on either side


@inner
def _wander(x: np.ndarray, wire: int, row: int, start: int, stop: int) -> float:
    """How far a wire strays in rows [start, stop) from its value in `row`."""
    most = 0.0
    for t in range(start, stop):
        most = max(most, abs(x[t, wire] - x[row, wire]))
    return most


@inner
def _is_square(x: np.ndarray, t: int, wire: int, loud_uv: float, fast: bool) -> bool:
    """Whether row t jumps from a level signal as no spike does. Real ones too can rise by 0.8 in one sample."""
    n = 3 if fast else 5
    step, before = abs(x[t, wire] - x[t - 1, wire]), _wander(x, wire, t - 1, t - 1 - n, t)
    if step > 1.5 * loud_uv and before < 0.2 * step and _wander(x, wire, t, t, t + 1 + n) < 0.3 * step:
        return True  # it stays
    if not fast:
        return False
    if step > 3 * loud_uv and before < 0.06 * step and _wander(x, wire, t - 1, t, t + 1 + n) < 1.08 * step:
        return True  # it is whole at once
    rise = abs(x[t + 2, wire] - x[t - 1, wire])  # as an amplifier's filter leaves it
    return rise > 3 * loud_uv and max(before, _wander(x, wire, t + 2, t + 2, t + _EDGE)) < 0.1 * rise


@inner
def _is_huge(x: np.ndarray, t: int, lag: int, huge_uv: np.ndarray, shared_uv: float) -> bool:
    """Whether row t bends by more than `huge_uv` on any wire, or alike and by more than `shared_uv` on all."""
    least, most = np.inf, 0.0
    for wire in range(x.shape[1]):
        bend = abs(x[t - lag, wire] - 2 * x[t, wire] + x[t + lag, wire])
        if bend > huge_uv[wire]:
            return True
        least, most = min(least, bend), max(most, bend)
    return least > max(shared_uv, 0.7 * most)


@inner
def _widest_steps(x: np.ndarray, first: int, last: int, widest: np.ndarray) -> None:
    """The largest step of each wire from row `first` to `last`; infinite where a value is missing."""
    widest[:] = 0
    for t in range(np.uint64(first), np.uint64(last)):
        for wire in range(np.uint64(len(widest))):
            step = abs(x[t + np.uint64(1), wire] - x[t, wire])
            widest[wire] = max(widest[wire], step if step < np.inf else np.float32(np.inf))


def mark(
    x: np.ndarray,
    suspects: np.ndarray,
    loud_uv: np.ndarray,
    huge_uv: np.ndarray,
    shared_uv: float,
    flat_rows: np.ndarray,
    lag: int,
    fast: bool,
    marks: np.ndarray,
) -> None:
    """Mark rows of `x`, (samples, channels), in suspect tiles. `flat_rows` is the shortest run that counts as flat."""
    widest, done = np.empty(x.shape[1], np.float32), np.zeros(x.shape[1], np.int64)
    _mark(x, np.flatnonzero(suspects), loud_uv, huge_uv, shared_uv, flat_rows, lag, fast, marks, widest, done)


@bare
def _mark(
    x: np.ndarray,
    suspects: np.ndarray,
    loud_uv: np.ndarray,
    huge_uv: np.ndarray,
    shared_uv: float,
    flat_rows: np.ndarray,
    lag: int,
    fast: bool,
    marks: np.ndarray,
    widest: np.ndarray,
    done: np.ndarray,
) -> None:
    n, tile = len(x), len(loud_uv) // x.shape[1]
    for index in suspects:
        _widest_steps(x, index * tile, min((index + 1) * tile, n - 1), widest)
        for wire in range(x.shape[1]):
            if 0 < widest[wire] <= loud_uv[wire]:  # among hundreds of wires, some repeat a value in every tile
                continue
            t = max(done[wire], index * tile)
            while t <= min((index + 1) * tile, n - 1):
                value, first, last = x[t, wire], t, t
                step = abs(value - x[max(t - 1, 0), wire])
                if not abs(value) < np.inf:
                    marks[t] = MISSING
                elif step == 0:
                    while first > 0 and x[first - 1, wire] == value:
                        first -= 1
                    while last < n - 1 and x[last + 1, wire] == value:
                        last += 1
                    if last + 1 - first >= flat_rows[wire]:
                        for row in range(first, last + 1):
                            marks[row] = max(marks[row], FLAT)
                elif (
                    step > loud_uv[wire]
                    and lag + _EDGE <= t < n - lag - _EDGE
                    and (_is_huge(x, t, lag, huge_uv, shared_uv) or _is_square(x, t, wire, loud_uv[wire], fast))
                ):
                    marks[t] = max(marks[t], ARTEFACT)
                t = done[wire] = last + 1


@kernel
def widen(x: np.ndarray, calm_uv: np.ndarray, slack: float, lag: int, most: int, marks: np.ndarray) -> None:
    """Extend marked rows both ways, by up to `most`, until the signal beyond them is calm for `lag` rows.

    A calm signal bends by less than `calm_uv` plus `slack` times its slope, which allows for an exponential decay.
    """
    n = len(x)
    for way in (1, -1):
        kind, calm, gone = 0, 0, 0
        for i in range(n - 2 * lag):
            t = i if way > 0 else n - 1 - i
            if marks[t]:
                kind, calm, gone = marks[t], 0, 0
            elif kind:
                calm, gone = calm + 1, gone + 1
                for wire in range(x.shape[1]):
                    near, middle, far = x[t, wire], x[t + way * lag, wire], x[t + 2 * way * lag, wire]
                    if abs(near - 2 * middle + far) > calm_uv[wire] + slack * abs(near - middle):
                        for back in range(calm):
                            marks[t - way * back] = kind
                        calm = 0
                if calm > lag or gone >= most:
                    kind = 0
