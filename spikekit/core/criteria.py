"""A lab's own criteria for a good unit. A result keeps the criteria, and the verdicts are worked out when needed."""

import math
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real
from typing import Any, get_args

from spikekit.core.errors import SpikekitError
from spikekit.core.spelling import nearest
from spikekit.core.unit import Label, Unit

COLUMN = "meets_criteria"
_CELLS = ("single", "multi")  # an artefact can be isolated perfectly
_IDS = ("unit", "group", "partner")
FIGURES = [field.name for field in fields(Unit) if field.type in (int, float) and field.name not in _IDS]
# A limit of 1 or more on these was meant in per cent.
_SHARES = ("predicted_accuracy", "isi_violations", "presence_ratio", "amplitude_cutoff", "burst_index", "missed_share")


def checked(criteria: Any) -> dict[str, Any]:
    """Keys such as `min_snr` and `max_l_ratio` with their limits, and perhaps `label` with a list of labels."""
    if not isinstance(criteria, Mapping):
        raise SpikekitError(f"criteria is {criteria!r:.40}: give a table of limits, such as min_snr = 5.")
    known = ["label", *(f"{end}_{figure}" for figure in FIGURES for end in ("min", "max"))]
    found: dict[str, Any] = {}
    for given, value in criteria.items():
        if (key := str(given).replace("-", "_")) not in known:
            near = nearest(key.lower(), known)
            remedy = f"give min_ or max_ and one of {', '.join(FIGURES)}."
            remedy = f"did you mean {near}?" if near else remedy
            remedy = f"write min_{key} or max_{key}." if key in FIGURES else remedy
            raise SpikekitError(f"There is no criterion {given!r:.60}: {remedy}")
        found[key] = _labels(value) if key == "label" else _limit(key, value)
    for figure in FIGURES:
        if found.get(f"min_{figure}", -math.inf) > found.get(f"max_{figure}", math.inf):
            raise SpikekitError(
                f"The criterion min_{figure} is above max_{figure}, so no unit can meet both: swap them."
            )
    return found


def _labels(value: Any) -> list[str]:
    labels = list(value) if isinstance(value, list | tuple) else [value]
    if not labels or not all(label in get_args(Label) for label in labels):
        raise SpikekitError(f"The criterion label is {value!r:.40}: give one or more of {', '.join(get_args(Label))}.")
    return labels


def _limit(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SpikekitError(f"The criterion {key} is {value!r:.40}: give a number, without quotes.")
    limit = float(value)
    if key[4:] in _SHARES and (limit > 1 or (limit == 1 and key.startswith("max"))):
        raise SpikekitError(
            f"The criterion {key} is {limit:g}, but it is a share: write {limit / 100:g} for {limit:g} %."
        )
    return limit


def meets(unit: Unit, criteria: Mapping[str, Any]) -> bool:
    """Limits are inclusive. A figure that could not be computed meets none."""
    limits = ((key[:3], getattr(unit, key[4:]), limit) for key, limit in criteria.items() if key != "label")
    within = all(value >= limit if end == "min" else value <= limit for end, value, limit in limits)
    return within and unit.label in criteria.get("label", _CELLS)


def column(unit: Unit, criteria: Mapping[str, Any] | None) -> dict[str, bool]:
    """What the criteria add to a unit's row: nothing, if there are none."""
    return {COLUMN: meets(unit, criteria)} if criteria else {}


_WORDS = {
    "n_spikes": ("a spike count", ""),
    "predicted_accuracy": ("a predicted accuracy", ""),
    "amplitude_uv": ("an amplitude", " µV"),
    "snr": ("a signal-to-noise ratio", ""),
    "rate_hz": ("a firing rate", " Hz"),
    "isi_violations": ("a share of refractory violations", ""),
    "isi_violations_ratio": ("a ratio of refractory violations", ""),
    "isolation_distance": ("an isolation distance", ""),
    "l_ratio": ("an L-ratio", ""),
    "presence_ratio": ("a presence ratio", ""),
    "amplitude_cutoff": ("an amplitude cutoff", ""),
    "trough_to_peak_ms": ("a trough-to-peak time", " ms"),
    "half_width_ms": ("a half width", " ms"),
    "burst_index": ("a burst index", ""),
    "missed_share": ("an estimated share of missed spikes", ""),
}


def in_words(criteria: Mapping[str, Any]) -> str:
    """As in "the label single and an L-ratio of at most 0.05"."""
    parts = [f"the label {' or '.join(criteria.get('label', _CELLS))}"]
    for key, limit in criteria.items():
        if key != "label":
            name, unit = _WORDS.get(key[4:], (f"a value of {key[4:]}", ""))
            parts.append(f"{name} of at {'least' if key[:3] == 'min' else 'most'} {limit:g}{unit}")
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
