"""A paragraph for a paper's methods: how one result or a whole study was sorted, and what came of it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from spikekit._version import __version__
from spikekit.core import criteria as lab
from spikekit.core import files, storage
from spikekit.core.errors import SpikekitError
from spikekit.core.words import counted, rounded_down
from spikekit.curation.applying import BY_USER
from spikekit.io.parts.build import grouped
from spikekit.quality.metrics import REFRACTORY_MS
from spikekit.quality.prediction import SINGLE_ACCURACY
from spikekit.sorting.auto.preprocessing.whitening import HIGHPASS_HZ
from spikekit.sorting.patent.filters import BAND_HZ
from spikekit.study.results import STUDY, Summary, entries, read_summary, study_criteria

_SIGNS = {"both": "Spikes of either sign", "negative": "Negative spikes", "positive": "Positive spikes"}
_WAVELETS = {"mexh": "Mexican hat", "wave": "first derivative of a Gaussian"}
_SHAPES = {"pca": "principal components", "dwt": "discrete wavelet coefficients"}
_LOWPASS = {"search": "kept or subtracted, whichever separated better", "kept": "kept", "subtracted": "subtracted"}
_EDITS = {"Merged": "merge", "Split": "split", "Dropped": "removal", "Labelled": "change of label"}
_ELECTRODES = {1: "single electrode", 2: "stereotrode", 4: "tetrode"}


def methods(folder: Path) -> str:
    """The text for a result's folder, or for a study's. Sessions that were sorted differently get a paragraph each."""
    folder = folder.expanduser()
    if (folder / STUDY).is_file() and not files.newest(folder, storage.INDEX).exists():
        found, faults = entries(folder)
        if faults or not found:
            raise SpikekitError(next(iter(faults.values()), f"{folder} holds no result yet: sort its sessions first."))
        results, criteria = [entry.summary for entry in found], study_criteria(folder)
    else:
        results = [read_summary(folder)]
        criteria = lab.checked(results[0].options.get("criteria", {}))
    kinds = grouped(results, lambda result: " ".join(_procedure(result)))
    paragraphs = [[_data(same, len(results) > 1), text, *_events(same)] for text, same in kinds.items()]
    paragraphs += [[]] * (len(kinds) > 1)
    paragraphs[-1] += _yield(results, criteria)
    return "\n\n".join(" ".join(sentences) for sentences in paragraphs)


def _data(results: Sequence[Summary], several: bool) -> str:
    first, sizes = results[0], Counter(len(g.channels) + len(g.left_out) for r in results for g in r.groups)
    wires = _and(_electrodes(size, n) for size, n in sorted(sizes.items()))
    rates = sorted({round(result.rate_hz / 1000, 2) for result in results if result.rate_hz})
    facts = [f"{wires}{' in all' * (len(results) > 1)}"]
    facts += [_length(sum(result.duration_s for result in results))] * all(result.segments for result in results)
    facts += [f"sampled at {_and(f'{rate:g}' for rate in rates)} kHz"] * bool(rates)
    kind = "Spike waveforms that the acquisition system had cut out" if first.precut else "Continuous recordings"
    sessions = f" from {counted(len(results), 'session')}" * several
    apart = ", each session by itself" * several
    return f"{kind}{sessions} ({'; '.join(facts)}) were sorted with spikekit {first.spikekit_version}{apart}."


def _electrodes(size: int, n: int) -> str:
    return counted(n, _ELECTRODES[size]) if size in _ELECTRODES else f"{counted(n, 'group')} of {size} channels"


def _length(seconds: float) -> str:
    size, name = next(pair for pair in ((3600, "h"), (60, "min"), (1, "s")) if seconds >= 3 * pair[0] or pair[0] == 1)
    return f"{seconds / size:.1f} {name}"


def _procedure(result: Summary) -> Iterator[str]:
    """The sentences that follow from the settings. Results that agree in them share a paragraph."""
    options, parameters = result.options, result.parameters
    if (n_files := len({segment.file for segment in result.segments})) > 1:
        yield f"{n_files} recordings were pooled, and sorted as one."
    if "start_s" in options:
        yield f"Only the time from {options['start_s']:g} to {options['stop_s']:g} s was sorted."
    if options.get("reference"):
        yield "The median of the electrode groups' mean signals was subtracted as a common reference."
    yield from _patent(result) if parameters.method == "patent" else _auto(result)
    if parameters.seed:
        yield f"The random seed was {parameters.seed}."
    if "like" in options:
        yield (
            "The units were then matched by their waveforms to those of an earlier recording from the same "
            "electrodes, and cells that were found again kept their identity."
        )
    if result.spikekit_version != __version__ or result.format_version < storage.FORMAT_VERSION:
        yield "[Another version of spikekit made this result: check these steps against its manual.]"


def _auto(result: Summary) -> Iterator[str]:
    parameters, reused = result.parameters, "using" in result.options
    if result.precut:
        yield "The waveforms kept the system's filter and threshold, and were whitened and realigned."
        if parameters.polarity != "both":
            yield f"The polarity was set to {parameters.polarity}."
    else:
        yield f"The signal was high-pass filtered at {HIGHPASS_HZ:g} Hz, and whitened in time and across channels."
        yield (
            f"{_SIGNS[parameters.polarity]} were detected at a threshold equivalent to {parameters.threshold_sd:g} "
            "standard deviations (SD) of the noise."
        )
    assigned = "given to its likeliest cluster" if result.precut else "assigned by template matching"
    if reused:
        yield (
            f"No units were learnt from these data: each spike was {assigned}, with the model of an earlier recording "
            "from the same electrodes, whose units and any curation of them were kept."
        )
        return
    evidence = "waveform shape and spike times" if result.segments else "waveform shape, as there were no spike times"
    overlaps = "" if result.precut else ", which resolves overlapping spikes"
    yield (
        f"A sample of the spikes was clustered, and each spike was then {assigned}{overlaps}. Clusters that belonged "
        f"to one cell were joined by a test of {evidence}."
    )
    if parameters.wavelet != "mexh":
        yield f"Shapes were compared with a wavelet that is the {_WAVELETS[parameters.wavelet]}."


def _patent(result: Summary) -> Iterator[str]:
    parameters = result.parameters
    yield "Its wavelet method (`patent`) was used, which builds on Pavlov, Makarov, Makarova and Panetsos (2007)."
    if result.precut:
        yield "The waveforms kept the system's filter, threshold and window."
    else:
        top_hz = min(BAND_HZ[1], 0.45 * (result.rate_hz or 0))
        window = f"{parameters.window_samples} samples" if parameters.window_samples else "about 2 ms"
        yield (
            f"{_SIGNS[parameters.polarity]} were detected at {BAND_HZ[0]:g}-{top_hz:g} Hz, with a threshold of "
            f"{parameters.threshold_ratio:g} times the size of the largest spikes and at least "
            f"{parameters.threshold_sd:g} standard deviations of the noise, and were aligned in windows of {window}."
        )
    lowpass = "" if result.precut else f" The output of its low-pass filter was {_LOWPASS[parameters.lowpass]}."
    yield (
        f"Spikes were grouped by their principal components, and typical shapes were found from their "
        f"{_SHAPES[parameters.shapes]}. Each pair of shapes was separated at the minimum of the histogram of the "
        f"wavelet coefficient ({_WAVELETS[parameters.wavelet]}) that best told them apart.{lowpass} Overlapping spikes "
        "were not resolved."
    )


def _events(results: Sequence[Summary]) -> Iterator[str]:
    """What the sorter met in these data."""
    groups = [group for result in results for group in result.groups]
    if n := sum(len(group.left_out) for group in groups):
        yield f"{counted(n, 'channel was', 'channels were')} left out as unusable."
    if n := sum(bool(group.error) for group in groups):
        yield f"{counted(n, 'electrode group')} could not be sorted."
    if n := sum(result.options.get("n_artefacts", 0) for result in results):
        yield f"{counted(n, 'known artefact was', 'known artefacts were')} excluded."
    spans = [(_asked_s(r), g.duration_s) for r in results if r.segments for g in r.groups if g.channels and not g.error]
    if spans and (lost := 1 - sum(used for _, used in spans) / sum(asked for asked, _ in spans)) >= 0.001:
        yield f"In all, {100 * lost:.1f} % of the time was excluded for artefacts or damage."
    if n := sum(group.spikes.movement is not None for group in groups):
        yield f"Movement of the electrode was detected and corrected for in {n} of {counted(len(groups), 'group')}."
    if any(gain != 1 for group in groups for gain in group.spikes.gains):
        yield "Differences in gain between the files were corrected."


def _asked_s(result: Summary) -> float:
    return float(result.options.get("stop_s", result.duration_s) - result.options.get("start_s", 0))


def _yield(results: Sequence[Summary], criteria: Mapping[str, Any]) -> Iterator[str]:
    units, edits = [unit for r in results for unit in r.units], [edit for r in results for edit in r.edits]
    yield (
        "For each unit, spikekit predicted an accuracy, hits / (hits + misses + false spikes). It labelled a unit "
        f"single only if that was at least {SINGLE_ACCURACY:g} and the unit had the size and spike count to show it, "
        "noise if it was no cell, and multi otherwise."
    )
    if edits:
        kinds = Counter(_EDITS.get(edit.split()[0], "reassignment of spikes") for edit in edits)
        steps = _and(
            counted(n, kind, kind.replace(" of", "s of") if " of" in kind else "") for kind, n in kinds.items()
        )
        where = f" of {counted(sum(bool(r.edits) for r in results), 'session')}" * (len(results) > 1)
        own = sum(unit.reason == BY_USER for unit in units)
        labels = f"; the label of {counted(own, 'unit')} was set by hand" * bool(own)
        yield f"The units{where} were then curated ({steps}), and their metrics were computed again{labels}."
    elif not any("using" in result.options for result in results):
        yield "No manual curation was applied."
    counts, spikes = Counter(unit.label for unit in units), counted(sum(unit.n_spikes for unit in units), "spike")
    yield (
        f"This gave {counted(len(units), 'unit')} with {spikes}: {counts['single']} single, {counts['multi']} multi "
        f"and {counts['noise']} noise."
    )
    if singles := [unit for unit in units if unit.label == "single"]:
        figures = [f"a predicted accuracy of {rounded_down(median(unit.predicted_accuracy for unit in singles))}"]
        if snrs := [unit.snr for unit in singles if unit.snr == unit.snr]:
            figures.append(f"a signal-to-noise ratio of {median(snrs):.1f}")
        if shares := [unit.isi_violations for unit in singles if unit.isi_violations == unit.isi_violations]:
            figures.append(f"{100 * median(shares):.2f} % of its intervals under {REFRACTORY_MS:g} ms")
        yield f"The median single unit had {_and(figures)}."
    if criteria:
        violations = any("isi_violations" in key for key in criteria)
        yield (
            f"{counted(sum(lab.meets(unit, criteria) for unit in units), 'unit')} met our criteria for a good unit: "
            f"{lab.in_words(criteria)}.{f' A violation is an interval under {REFRACTORY_MS:g} ms.' * violations}"
        )


def _and(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
