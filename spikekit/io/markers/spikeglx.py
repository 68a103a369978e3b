"""SpikeGLX's digital lines. Those of an NI card or a OneBox are put on the probe's clock by the sync wave."""

import logging
import re
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from spikekit.core.recording import Recording
from spikekit.io import limits
from spikekit.io.formats import open_sitting
from spikekit.io.markers.lines import Events, Sitting, changes, edges, merged
from spikekit.io.options import Options
from spikekit.io.parts.build import grouped, natural
from spikekit.io.text import read_text

logger = logging.getLogger(__name__)

_NAME = re.compile(r"(?P<trigger>.*?)\.(?P<device>(imec|obx|nidq)\d*)\b.*")
_SYNC_BIT = 6
_ANCHORS_S = 20.0  # between edges this far apart, two crystals keep their ratio to well under a sample
_TOGETHER_S = 0.5  # the files of one trigger begin at one moment, though their clocks may differ by this much


@dataclass(frozen=True)
class _File:
    """A .meta, and the words of its .bin or .cbin."""

    path: Path

    @cached_property
    def meta(self) -> dict[str, str]:
        text = read_text(self.path, max_bytes=limits.MAX_HEADER_BYTES, quiet=True)
        return {key: value.strip() for key, value in re.findall(r"(?m)^~?(\w+)=(.*)$", text)}

    @cached_property
    def names(self) -> list[str]:
        return re.findall(r"\((\w+);", self.meta["snsChanMap"])

    @property
    def samples(self) -> Path:
        return plain if (plain := self.path.with_suffix(".bin")).is_file() else self.path.with_suffix(".cbin")

    @property
    def device(self) -> str:
        return match["device"] if (match := _NAME.fullmatch(self.path.name)) else "imec0"

    @property
    def trigger(self) -> str:
        return match["trigger"] if (match := _NAME.fullmatch(self.path.name)) else self.path.stem

    @cached_property
    def words(self) -> Recording:
        """The channels that are no electrodes; of a probe without any, the electrodes."""
        stream = "-SYNC" if "imSampRate" in self.meta else "auxiliary" * any(n.startswith("MN") for n in self.names)
        has_others = any(not name.startswith(("AP", "LF", "MN")) for name in self.names)
        data = open_sitting([self.samples], "spikeglx", Options(stream=stream if stream and has_others else None))
        assert isinstance(data, Recording)
        return data

    def reader(self, name: str) -> Callable[[int, int], np.ndarray]:
        channel = self.words.channel_names.index(name)
        return lambda start, stop: self.words.read(start, stop, [channel])[:, 0]

    def sync(self) -> Callable[[int, int], np.ndarray] | None:
        """A reader of whether the sync wave is high, if it was saved."""
        name, bit = next((name for name in self.names if name.startswith("SY")), ""), _SYNC_BIT
        if "syncNiChan" in self.meta and self.meta.get("syncNiChanType") == "1":
            # An analog input is given by its place among all that were acquired.
            places = {int(at): own for own, at in re.findall(r"\((\w+);(\d+):", self.meta["snsChanMap"])}
            if (name := places.get(int(self.meta["syncNiChan"]), "")) not in self.words.channel_names:
                return None
            analog, level_uv = self.reader(name), 1e6 * float(self.meta.get("syncNiThresh", 1.1))
            return lambda start, stop: analog(start, stop) > level_uv
        if "syncNiChan" in self.meta:
            word, bit = divmod(int(self.meta["syncNiChan"]), 16)
            name = f"XD{word}"
        if name not in self.names:
            return None
        digital = self.reader(name)
        return lambda start, stop: digital(start, stop).astype(np.int64) >> bit & 1

    def seconds(self, samples: np.ndarray) -> np.ndarray:
        return self.words.segments[0].t_start_s + samples / self.words.rate_hz


def read(sitting: Sitting) -> list[Events]:
    first = sitting.paths[0]
    named = sorted(first.rglob("[!.]*.meta"), key=natural) if first.is_dir() else sitting.paths
    files = [file for file in (_File(path.with_suffix(".meta")) for path in named) if file.samples.is_file()]
    stream, triggers = sitting.options.stream or "", []
    for same in grouped(files, lambda file: file.trigger).values():
        own = min(same, key=lambda file: (stream.split(" ")[0] not in file.path.name, ".lf." in file.path.name))
        scale = own.words.rate_hz / (sitting.options.rate_hz or own.words.rate_hz)
        triggers.append({name: scale * times_s for name, times_s in _trigger(own, sitting).items()})
    # Triggers may overlap, and then hold an edge twice.
    return [{name: _once(np.sort(times_s), triggers) for name, times_s in merged(triggers).items()}]


def _once(times_s: np.ndarray, triggers: list[Events]) -> np.ndarray:
    return times_s[np.diff(times_s, prepend=-np.inf) > 1e-4] if len(triggers) > 1 else times_s


def _trigger(own: _File, sitting: Sitting) -> Events:
    """The lines of the boxes beside the file that has the spikes, or above its folder; failing those, its own."""
    beside = (_File(path) for folder in own.path.parents[:2] for path in sorted(folder.glob("[!.]*.meta")))
    boxes = [file for file in beside if file.trigger == own.trigger and "imec" not in file.device]
    parts = []
    for file in [box for box in boxes if box.samples.is_file()] or [own]:
        sitting.check_scan(file.samples)
        found = _lines(file)
        if found and file != own:
            box_s, own_s = _anchors(file, own)
            found = {name: _mapped(times_s, box_s, own_s) for name, times_s in found.items()}
        parts.append(found)
    return merged(parts)


def _lines(file: _File) -> Events:
    parts: list[Events] = []
    for name in file.names:
        if name.startswith("XD"):
            lines = {bit: f"{file.device} line {16 * int(name[2:]) + bit}" for bit in range(16)}
        elif name.startswith("SY") and "imec" in file.device and not parts:
            # The prototypes of phase 3A had 16 inputs. Later, all bits but one are the probe's status.
            bits = range(16) if "imProbeOpt" in file.meta else [_SYNC_BIT]
            lines = {bit: f"{file.device} line {bit}" for bit in bits}
        else:
            continue
        samples, words = changes(file.reader(name), file.words.n_samples)
        parts.append(edges(lines, file.seconds(samples), words))
    return merged(parts)


def _anchors(box: _File, probe: _File) -> tuple[np.ndarray, np.ndarray]:
    """Some moments on both clocks, (n,) each: rising edges of the sync wave, or else the files' start.

    The probe's file is large, so each edge is found in it by bisection, round the place where it is expected.
    """
    start_s, probe_start_s = (file.words.segments[0].t_start_s for file in (box, probe))
    lead_s = probe_start_s - start_s if abs(probe_start_s - start_s) < _TOGETHER_S else 0.0
    wave, high, pairs = box.sync(), probe.sync(), []
    if wave and high:
        samples, states = changes(wave, box.words.n_samples)
        rises_s, rate_hz, last = box.seconds(samples[states[1:] > 0]), probe.words.rate_hz, probe.words.n_samples - 1
        period_s = float(box.meta.get("syncSourcePeriod") or 1)
        step, reach = max(round(_ANCHORS_S / period_s), 1), round(period_s * rate_hz / 4)
        for rise_s in np.union1d(rises_s[::step], rises_s[-2:]).tolist():
            expected = round((rise_s + lead_s - probe_start_s) * rate_hz)
            first, stop = max(expected - reach, 0), min(expected + reach, last)
            if first < stop and not high(first, first + 1)[0] and high(stop, stop + 1)[0]:
                at = first + bisect_left(range(first, stop), 1, key=lambda at: high(at, at + 1)[0])
                lead_s = probe_start_s + at / rate_hz - rise_s
                pairs.append((rise_s, rise_s + lead_s))
    if not pairs:
        logger.warning(
            "%s shares no sync wave with the probe, so its events may drift from the spikes by 0.1 s in an hour.",
            box.samples.name,
        )
    box_s, probe_s = np.array(pairs or [(start_s, start_s + lead_s)]).T
    return box_s, probe_s


def _mapped(times_s: np.ndarray, box_s: np.ndarray, probe_s: np.ndarray) -> np.ndarray:
    """Between the anchors a straight line, and beyond them the mean ratio of the clocks."""
    ratio = np.ptp(probe_s) / np.ptp(box_s) if len(box_s) > 1 else 1.0
    return np.interp(times_s, box_s, probe_s) + ratio * (times_s - np.clip(times_s, box_s[0], box_s[-1]))
