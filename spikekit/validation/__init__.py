"""What a recording can be trusted for: whether known spikes added to it come back, and its own units come again."""

import inspect
from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.keywords import takes_rate_hz
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.core.snippets import Snippets
from spikekit.io import read
from spikekit.run import sort
from spikekit.run.times import span_of
from spikekit.synth.checks import number, numbers, whole
from spikekit.synth.hybrid.traces import NEAR_SITES, Host
from spikekit.validation.again import OwnUnit, agreements, sort_shortened
from spikekit.validation.metrics import AddedUnit, Validation
from spikekit.validation.rounds import find_hosts, run_round

__all__ = ["AddedUnit", "OwnUnit", "Validation", "validate"]

_MIN_S, _USUAL_S = 3.0, 120.0
_RATES_HZ, _ENOUGH_SPIKES = (4.0, 10.0), 100
_CROWDED_SD = 4.0


@takes_rate_hz
def validate(
    source: Any,
    rate_hz: float | None = None,
    *,
    seconds: float | None = None,
    snrs: Sequence[float] = (4, 5, 6, 8, 11, 16, 25),
    repeats: int = 3,
    start_s: float | None = None,
    stop_s: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Validation:
    """Add known spikes to a recording, sort it, and report what came back against SNR. Nothing is written.

    The added units are the recording's own, stretched in time and moved across the wires until they are distinct.
    Each group gets three at a time (a single wire two, a probe three for each 16 sites), so that it stays about as
    crowded as it was. The recording is also sorted without its last fifth, to see which of its own units come again.

    Parameters
    ----------
    source, rate_hz : a recording, or pre-cut spikes, as for `spikekit.sort`. Adding units needs their times.
    seconds : the most that is used, from the middle of the recording or of the range `start_s` to `stop_s`. By
        default units are added to 120 s, and the own units are those of the whole range, with the ids of `sort`.
    snrs, repeats : the sizes to try, and how many units of each size every group gets.
    options : those of `spikekit.sort`, such as `method`, `groups` and `jobs`. `seed` also draws the added units.
    """
    most_s = _USUAL_S if seconds is None else number("--seconds (seconds=)", seconds, _MIN_S, 86_400)
    progress = progress or silent
    sizes = np.repeat(np.unique(numbers("snrs", snrs, 1, 200)), whole("repeats", repeats, 1, 100))
    if "out" in options:
        raise SpikekitError("validate writes nothing: leave out out=, and keep the result's to_dict() or plot().")
    reading = {name: options.pop(name) for name in list(inspect.signature(read).parameters)[2:] if name in options}
    data = read(source, rate_hz, **reading)
    ranged: dict[str, Any] = options | {"start_s": start_s, "stop_s": stop_s}
    if not data.segments or not (rate_hz := data.rate_hz):
        progress("Sorting the spikes, and again without the last fifth", 0.0)
        notes = ["These spikes came without times, so no known ones can be added among them: give times_s= for that."]
        own_units = _own_units(data, sort(data, **ranged), ranged, notes)
        progress("Done", 1.0)
        return Validation(
            units=(), own_snr={}, duration_s=nan, calibrated=data.calibrated, notes=tuple(notes), own_units=own_units
        )
    n_samples = int(segment_edges(data.segments)[-1])
    start, stop = _stretch(n_samples, rate_hz, most_s, start_s, stop_s)
    options |= {"start_s": start / rate_hz, "stop_s": stop / rate_hz}
    duration_s = (stop - start) / rate_hz

    progress("Sorting the recording as it is", 0.0)
    plain = sort(data, **options)
    hosts, notes = find_hosts(data, plain)
    at_once = min(map(_room, hosts))
    n_rounds = -(-len(sizes) // at_once)
    n_spikes = round(np.clip(_ENOUGH_SPIKES, *np.multiply(_RATES_HZ, duration_s)))
    rng, units = np.random.default_rng(plain.parameters.seed), []
    for i in range(n_rounds):
        progress(f"Sorting with added units, round {i + 1} of {n_rounds}", (i + 1) / (n_rounds + 2))
        units += run_round(data, hosts, sizes[i::n_rounds].tolist(), n_spikes, rng, options)
    progress("Sorting again without the last fifth", (n_rounds + 1) / (n_rounds + 2))
    if seconds is None and (start, stop) != span_of(n_samples, rate_hz, start_s, stop_s):
        own_units = _own_units(data, sort(data, **ranged), ranged, notes)
    else:
        own_units = _own_units(data, plain, options, notes)
    progress("Done", 1.0)

    if isinstance(data, Snippets):
        notes.append("The spikes are pre-cut: collisions and the trigger's dead time lose more than is shown here.")
    if n_spikes < _ENOUGH_SPIKES:
        notes.append(f"Each added unit has only {n_spikes} spikes: the metrics are rough, and may be too low.")
    if crowded := sum(unit.separation < _CROWDED_SD for unit in units):
        notes.append(
            f"{crowded} of the {len(units)} added units lie within {_CROWDED_SD:g} noise SDs of another unit, since "
            "spikes of their size have no more room here. They are counted."
        )
    return Validation(
        units=tuple(units),
        own_snr={h.group.name: tuple(float(h.yardstick.snr(w)) for w in h.own.values()) for h in hosts},
        duration_s=duration_s,
        calibrated=data.calibrated,
        notes=tuple(notes),
        own_units=own_units,
    )


def _own_units(
    data: Recording | Snippets, whole: Sorting, options: dict[str, Any], notes: list[str]
) -> tuple[OwnUnit, ...]:
    try:
        return agreements(whole, *sort_shortened(data, options))
    except SpikekitError as error:
        notes.append(f"The sort without the last fifth failed, so no unit was compared with it. {error}")
        return ()


def _room(host: Host) -> int:
    """How many units a group takes at a time."""
    n_wires = len(host.group.channels)
    return 2 if n_wires == 1 else 3 * (round(n_wires / NEAR_SITES) if host.is_probe else 1)


def _stretch(
    n_samples: int, rate_hz: float, seconds: float, start_s: float | None, stop_s: float | None
) -> tuple[int, int]:
    start, stop = span_of(n_samples, rate_hz, start_s, stop_s)
    if stop - start < _MIN_S * rate_hz:
        raise SpikekitError(
            f"{(stop - start) / rate_hz:.2g} s are too short for added units to have spikes enough: "
            f"validate on {_MIN_S:g} s or more, and better a minute."
        )
    length = min(stop - start, round(seconds * rate_hz))
    start += (stop - start - length) // 2
    return start, start + length
