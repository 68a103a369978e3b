"""The loops that mark damaged samples. Size alone never marks a spike: only what no cell can do is marked."""

import numpy as np

from spikekit.sorting.auto.jit import kernel

GIVEN, ARTEFACT, FLAT, MISSING = 1, 2, 3, 4
"""The marks of a sample. Where several apply, the highest stands."""

# The share of its whole height that an artefact covers in one sample. The steepest spikes reach about 0.55.
_SUDDEN = 0.75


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


@kernel
def mark(
    x: np.ndarray,
    suspects: np.ndarray,
    loud_uv: np.ndarray,
    huge_uv: np.ndarray,
    flat_rows: np.ndarray,
    lag: int,
    needs_plateau: bool,
    marks: np.ndarray,
) -> None:
    """Mark rows of `x`, (samples, channels), in suspect tiles. `flat_rows` is the shortest run that counts as flat."""
    n, tile = len(x), len(loud_uv) // x.shape[1]
    for wire in range(x.shape[1]):
        seen = 0
        for index in range(len(suspects)):
            if not suspects[index]:
                continue
            for t in range(max(index * tile, seen), min((index + 1) * tile + 1, n)):
                if t < seen:
                    continue
                seen, value = t + 1, x[t, wire]
                if not abs(value) < np.inf:
                    marks[t] = MISSING
                    continue
                step = abs(value - x[max(t - 1, 0), wire])
                if step == 0:
                    first = t
                    while first > 0 and x[first - 1, wire] == value:
                        first -= 1
                    while seen < n and x[seen, wire] == value:
                        seen += 1
                    for row in range(first, seen if seen - first >= flat_rows[wire] else first):
                        marks[row] = max(marks[row], FLAT)
                elif step > loud_uv[wire] and 4 * lag <= t < n - 4 * lag:
                    before = after = height = np.float32(0)
                    for k in range(1, 4):
                        before = max(before, abs(x[t - k, wire] - x[t - k - 1, wire]))
                    for k in range(1, 3):
                        after = max(after, abs(x[t + k, wire] - x[t + k - 1, wire]))
                    for k in range(lag + 2):
                        height = max(height, abs(x[t + k, wire] - x[t - 1, wire]))
                    sudden = step > _SUDDEN * height and before < max(0.12 * step, 0.3 * loud_uv[wire])
                    sudden &= not needs_plateau or after < 0.3 * step
                    if sudden or abs(x[t - lag, wire] - 2 * value + x[t + lag, wire]) > huge_uv[wire]:
                        marks[t] = max(marks[t], ARTEFACT)


@kernel
def widen(x: np.ndarray, calm_uv: np.ndarray, lag: int, marks: np.ndarray) -> None:
    """Extend marked rows both ways until the signal beyond them has bent by less than `calm_uv` for `lag` rows."""
    n = len(x)
    for way in (1, -1):
        kind, calm = 0, 0
        for i in range(n - 2 * lag):
            t = i if way > 0 else n - 1 - i
            if marks[t]:
                kind, calm = marks[t], 0
            elif kind:
                calm += 1
                for wire in range(x.shape[1]):
                    if abs(x[t, wire] - 2 * x[t + way * lag, wire] + x[t + 2 * way * lag, wire]) > calm_uv[wire]:
                        for back in range(calm):
                            marks[t - way * back] = kind
                        calm = 0
                if calm > lag:
                    kind = 0
