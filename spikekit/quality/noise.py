"""Signs that a unit is no cell. Each check gives its reason, or "" if it finds nothing."""

import math
from collections.abc import Sequence

import numpy as np

from spikekit.sorting.auto.merging.correlogram import lags
from spikekit.sorting.auto.merging.profiles import Profile, likeness

_NOISE_FLOOR_SD = 4.5
_ROUGH = 8  # a template under this many standard errors is too rough for its shape to mean anything
_HALF_WIDTH_MS = (0.06, 1.8)
_BLUNT_MS = 0.45  # at half height
_MOST_LOBES = 4
_PHASE = 0.35  # a lobe of this share of the extremum is one of a waveform's main phases
_EDGE_MS = 0.07  # slopes are taken over this time, which evens out the noise and the sampling rates
# A step's briefest phase, in ms, and its steepest slope in heights per that time. A Gaussian bump has 1.4, and the
# steepest cells have 4.6.
_STEP, _STEP_LIKE = (0.4, 5.0), (0.25, 3.5)
_EQUAL = 0.75  # wires that get this share of each other's voltage
_EVEN = 0.45  # from outside the brain, no wire of a group gets under this share of another's voltage
_ONE_COURSE, _NEARLY_ONE_COURSE = 0.003, 0.02  # the share of the energy that one time course on all wires leaves
_MIRRORED = 0.9
_CONTACT_MS = 150.0  # the longest touch or flash whose two edges are paired


def noise_crossings(size_sd: float, n_spikes: int, n_samples: float) -> str:
    """Whether noise alone reaches a unit's typical size about as often as the unit fires.

    `n_samples` counts the searched samples of all wires, and is NaN without times: then a fixed floor decides.
    """
    by_chance = n_samples * math.erfc(size_sd / math.sqrt(2))
    explained = size_sd < _NOISE_FLOOR_SD if math.isnan(by_chance) else by_chance > n_spikes / 4
    return "no larger than the noise" if explained else ""


def odd_shape(waveform: np.ndarray, noise: float, rate_hz: float | None) -> str:
    """Whether a mean waveform, (samples,), has a shape that no spike has. `noise` is its standard error."""
    peak = int(np.abs(waveform).argmax())
    if abs(waveform[peak]) <= _ROUGH * noise:
        return ""
    shape = waveform / waveform[peak]
    if np.count_nonzero(np.diff(np.sign(shape[np.abs(shape) > 0.5]))) >= _MOST_LOBES:
        return "rings, unlike a spike"
    if rate_hz is None:
        return ""
    width_ms = (_half_way(shape[peak:]) + _half_way(shape[peak::-1])) * 1000 / rate_hz
    if width_ms < _HALF_WIDTH_MS[0]:
        return "too brief for a spike"
    if width_ms > _HALF_WIDTH_MS[1]:
        return "too slow for a spike"
    return ""


def fading_step(profile: Profile) -> str:
    """Whether a unit is a voltage that is switched on, with one time course on all wires."""
    is_step = _is_step(profile, *_STEP) and _one_course(profile, _NEARLY_ONE_COURSE)
    return "a step that fades, as from a lick or a light" if is_step else ""


def _is_step(profile: Profile, slowest_ms: float, steepest: float) -> bool:
    """Whether a unit's waveform sets in far more abruptly than it goes on.

    A spike's steepest slope belongs to a brief phase. A voltage that is switched on has the slope without the phase.
    """
    waveform, rate_hz = profile.template[profile.wire], profile.sampled_hz
    if rate_hz is None or profile.peaks_uv[profile.wire] <= _ROUGH * profile.error_uv:
        return False
    shape, widths = waveform / waveform[np.abs(waveform).argmax()], []
    for signed in (shape, -shape):
        peak = int(signed.argmax())
        lobe = signed / max(signed[peak], 1e-30)
        cut_off = max(lobe[:peak].min(initial=1), lobe[peak:].min()) >= 0.5  # by the edge of the window
        if signed[peak] > _PHASE:
            widths.append((bool(cut_off), _half_way(lobe[peak:]) + _half_way(lobe[peak::-1])))
    width = min(widths)[1] if not min(widths)[0] else widths[0][1]
    span = max(round(_EDGE_MS * rate_hz / 1000), 1)
    slope = (np.abs(shape[span:] - shape[:-span]).max(initial=0) - profile.error_uv / np.abs(waveform).max()) / span
    return bool(width * 1000 / rate_hz >= slowest_ms and slope * width >= steepest)


def step_like(profile: Profile) -> bool:
    """Whether a unit's shape is nearer to a step than most cells' are. It takes a second sign to condemn it."""
    return _is_step(profile, *_STEP_LIKE)


def blunt(profile: Profile) -> bool:
    """Whether a unit's peak is broader than most cells' are. Noise alone then makes its times jitter."""
    waveform, peak = profile.template[profile.wire], profile.spikes.peak_index
    if profile.sampled_hz is None or not waveform[peak]:
        return False
    shape = waveform / waveform[peak]
    return (_half_way(shape[peak:]) + _half_way(shape[peak::-1])) * 1000 / profile.sampled_hz > _BLUNT_MS


def from_afar(profile: Profile, even: float = _EVEN) -> bool:
    """Whether all wires have one time course at a like size. On a single wire that cannot be ruled out."""
    peaks_uv = profile.peaks_uv[profile.channels]
    return len(peaks_uv) < 2 or bool(peaks_uv.min() > even * peaks_uv.max() and _one_course(profile, _ONE_COURSE))


def abrupt(profile: Profile) -> bool:
    """Whether a unit is a step, or is near to one and equal on three wires or more. Few cells are either."""
    return _is_step(profile, *_STEP) or (
        len(profile.channels) > 2 and step_like(profile) and from_afar(profile, _EQUAL)
    )


def _one_course(profile: Profile, most_left: float) -> bool:
    template = profile.template[profile.channels]
    left = np.linalg.eigvalsh(template @ template.T)[:-1].sum() - profile.error_uv**2 * template[1:].size
    return bool(left < most_left * profile.energy)


def mirror_of(profile: Profile, others: Sequence[Profile]) -> int:
    """The unit of the opposite sign that comes in pairs with this one, as a contact's two edges do; or -1."""
    for other in others:
        if profile.rate_hz is None or min(len(profile), len(other)) < _ROUGH:
            continue
        signs = (p.template[profile.wire, p.spikes.peak_index] for p in (profile, other))
        if math.prod(signs) >= 0 or likeness(profile, other, -1).whole < _MIRRORED:
            continue
        sparse, dense = sorted((profile, other), key=len)
        if len(dense) > 4 * len(sparse):
            continue
        # Each edge follows the other far more evenly than independent events would.
        for lags_ms in lags(sparse.times_ms, dense.times_ms):
            low, middle, high = np.sort(lags_ms)[len(lags_ms) * np.arange(1, 4) // 4]
            if middle < _CONTACT_MS and high - low < middle * min(0.6, 0.2 * math.log(len(lags_ms))):
                return other.unit
    return -1


def _half_way(flank: np.ndarray) -> float:
    """After how many samples a flank that starts at 1 has fallen to a half."""
    below = np.flatnonzero(flank < 0.5)
    if not len(below):
        return len(flank)
    return float(below[0] - (0.5 - flank[below[0]]) / (flank[below[0] - 1] - flank[below[0]]))
