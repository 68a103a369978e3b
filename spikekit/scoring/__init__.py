"""How well a sorting agrees with known spikes."""

from typing import Any, Literal

from spikekit.core.errors import SpikekitError
from spikekit.scoring.comparison import compare
from spikekit.scoring.cuts import is_phy, read_cuts
from spikekit.scoring.metrics import Score, Tally, UnitScore
from spikekit.scoring.placing import compare_cuts
from spikekit.scoring.sources import open_side
from spikekit.scoring.timebase import TIME_UNITS, on_one_clock

__all__ = ["Score", "Tally", "UnitScore", "score"]


def score(
    result: Any,
    truth: Any,
    *,
    rate_hz: float | None = None,
    time_unit: Literal["s", "ms", "us", "samples"] | None = None,
    exhaustive: bool | None = None,
    window_ms: float = 0.4,
) -> Score:
    """Compare found spikes with true ones.

    Accuracy is hits / (hits + misses + false spikes). True and found units are paired one to one, and a true unit
    that no found unit agrees with by half or more scores 0.

    Parameters
    ----------
    result, truth : each a `Sorting` or its folder, a Phy folder, a `Truth` or a synthetic recording's folder, a text
        table of times and units, an `.npz` of `samples` and `units`, a pair of arrays (times, units), a dict from
        units to times, or a SpikeInterface sorting. For pre-cut spikes, one label a spike will do.
        A negative unit means "unassigned". One side may be a lab's own cut: a `.cut`, `.clu`, `.t`, `.clusters`,
        `.ntt`, `.plx` or `.nev` file, a folder of them, or a Phy folder with labels. That gives a comparison.
    rate_hz : the sampling rate, where neither side states it.
    time_unit : that of tables and arrays that do not name their own. If it is not given and the times fit only one
        unit, `Score.notes` says how they were read.
    exhaustive : whether the truth lists every cell. The default is what the truth says, or else True.
        A cut is taken to be partial.
    window_ms : how far apart two spikes may be and still count as one.
    """
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise SpikekitError(f"--time-unit (time_unit=) is {time_unit!r}: choose one of {', '.join(TIME_UNITS)}.")
    if rate_hz is not None and not 0 < rate_hz < float("inf"):
        raise SpikekitError(f"--rate (rate_hz=) is {rate_hz!r}: give the sampling rate in Hz.")
    if not 0 <= window_ms <= 10:
        raise SpikekitError(f"--window-ms (window_ms=) is {window_ms!r}: give a number from 0 to 10.")
    cuts, other = read_cuts(truth), result
    if cuts is None and not is_phy(result) and (cuts := read_cuts(result)) is not None:
        other = truth
    if cuts is not None:
        return compare_cuts(other, cuts, rate_hz, time_unit, window_ms, bool(exhaustive))
    found, true, notes = on_one_clock(
        open_side(result, "the result"), open_side(truth, "the truth"), rate_hz, time_unit
    )
    return compare(found, true, window_ms, true.exhaustive if exhaustive is None else exhaustive, notes)
