"""A recording that is still being written, and the files that follow it. It is only ever read, and never held open."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording, Source
from spikekit.io import read
from spikekit.io.options import Options
from spikekit.io.parts.arrays import one_segment
from spikekit.io.parts.build import natural
from spikekit.io.parts.readers import FlatReader, Scale
from spikekit.io.parts.taps import N_TAPS
from spikekit.io.text import read_json
from spikekit.live.sources import LONGEST_S, Piece, continuous, follows_on, next_stop

logger = logging.getLogger(__name__)

SILENCE_S, FIRST_WAIT_S = 10.0, 30.0
"""A recording has ended when nothing is added for so long, and must begin within so long."""
_CLOSED_S = 2.0  # for another trigger, once SpikeGLX has closed its file
_POLL_S, _LOOK_S = 0.001, 0.1  # between two looks at the file's size, and for a later file
_RAW_SUFFIXES = (".raw", ".bin", ".dat")
_RAW_KEYS = ("rate_hz", "n_channels", "dtype", "gain_uv")
_META_KEYS = dict(zip(_RAW_KEYS, ("sampling_rate", *_RAW_KEYS[1:]), strict=True))


def _size(path: Path) -> int:
    """Asked of the open file, since Windows and network shares bring a folder's entries up to date late."""
    with suppress(OSError), path.open("rb") as file:
        return file.seek(0, 2)
    return 0


def _pattern(path: Path) -> str:
    return re.sub(r"\d+", "#", path.name)


def _open_ephys_home(path: Path) -> Path | None:
    return next((folder for folder in (path, *path.parents[:3]) if (folder / "structure.oebin").is_file()), None)


class _Files:
    """The files of one recording in their order, by the vendor's habits. Each is what `read` opens."""

    def __init__(self, given: Path, raw: bool) -> None:
        self._given, self._raw = given, raw
        self._others = set() if given.is_dir() else set(given.parent.glob("*")) - {given}

    def kind_and_files(self) -> tuple[str, list[Path]]:
        given = self._given
        if not given.exists():
            return "", []
        below = (
            (lambda pattern: given.rglob(pattern)) if given.is_dir() else (lambda pattern: given.parent.glob(pattern))
        )
        if not self._raw:
            if (home := _open_ephys_home(given)) is not None:
                root = home.parent.parent if home.parent.name.startswith("experiment") else home.parent
                homes = [
                    path.parent for path in root.glob("*/" * len(home.relative_to(root).parts) + "structure.oebin")
                ]
                homes = [each for each in homes if _pattern(each) == _pattern(home)]
                return "openephys", self._from(given, [each / given.relative_to(home) for each in homes])
            if given.is_dir() and (homes := [path.parent for path in below("structure.oebin")]):
                first = min(homes, key=natural)  # every Record Node has the same recordings
                return "openephys", sorted((h for h in homes if h.parent.parent == first.parent.parent), key=natural)
            metas = below("*.meta") if given.is_dir() or given.with_suffix(".meta").is_file() else ()
            if bins := self._spikeglx([meta.with_suffix(".bin") for meta in metas]):
                return "spikeglx", bins
            if headers := [path for path in below("*.rh[ds]") if given.is_dir() or given.suffix == path.suffix]:
                first = min(headers, key=natural) if given.is_dir() else given
                return "intan", self._from(first, [path for path in headers if _pattern(path) == _pattern(first)])
            if given.suffix == ".dat" and any(given.parent.glob("info.rh[ds]")):
                return "intan", [given]
        if given.is_dir():
            raws = sorted((path for path in given.glob("*") if path.suffix in _RAW_SUFFIXES), key=natural)
            if raws and (self._raw or not any(given.glob("*.xml"))):
                return "raw", [path for path in raws if _pattern(path) == _pattern(raws[0])]
        elif self._raw or (given.suffix in _RAW_SUFFIXES and not given.with_suffix(".xml").exists()):
            # A file that was there before may be another electrode's, so only a new one can follow.
            alike = [path for path in given.parent.glob("*") if _pattern(path) == _pattern(given)]
            return "raw", self._from(given, [path for path in alike if path not in self._others])
        return "", [given]

    def _spikeglx(self, bins: list[Path]) -> list[Path]:
        """The triggers and gates of one probe's spike band."""
        bins = sorted(bins, key=lambda path: (".ap." not in path.name, natural(path.name)))
        first = next(iter(bins), None) if self._given.is_dir() else self._given.with_suffix(".bin")
        if first is None:
            return []
        stream = re.sub(r"_g\d+_t\d+", "", first.name)
        same = [path for path in bins if re.sub(r"_g\d+_t\d+", "", path.name) == stream]
        return [path for path in same if natural(path.name) >= natural(first.name)]

    @staticmethod
    def _from(first: Path, paths: list[Path]) -> list[Path]:
        return sorted((path for path in paths if natural(path) >= natural(first)), key=natural)


class Growing:
    """Follows the recording at `path`. `options` are keywords of `read`, and `usual` those that raw binary defaults to.

    It ends after `wait_s` without new samples. With `from_now`, what is there at the start is passed over.
    """

    def __init__(
        self,
        path: Path,
        options: Mapping[str, Any],
        usual: Mapping[str, Any],
        wait_s: float | None,
        from_now: bool,
        stopped: Callable[[], bool],
    ) -> None:
        self._options, self._usual, self._wait_s, self._from_now = dict(options), usual, wait_s, from_now
        self._files, self._done = _Files(path, options.get("format") == "raw"), list[Recording]()
        began_s, error = time.monotonic(), SpikekitError(f"{path} does not exist: check the path.")
        for attempt in range(2**62):
            self._kind, paths = self._files.kind_and_files()
            self._paths = paths[:1]
            if self._kind == "raw":
                self._layout = self._raw_layout(paths[0])
            try:
                if paths:
                    self._current = self._opened(paths[0])
                    self._current.read(0, min(self._current.n_samples, 1))  # a probe's reader compiles a filter
                    return
            except SpikekitError as cause:  # the header may be half written
                error = cause
            if time.monotonic() - began_s > (FIRST_WAIT_S if wait_s is None else wait_s) or stopped():
                raise error
            if not attempt:
                logger.warning("Waiting for a recording to begin at %s.", path)
            time.sleep(_LOOK_S)

    def _raw_layout(self, path: Path) -> Options:
        """From the flags, else from a synthetic recording's description, else as the model's own recording had it."""
        stated = {key: value for key, value in self._usual.items() if key in _RAW_KEYS}
        if (meta := path.with_name("meta.json")).is_file():
            with suppress(SpikekitError, AttributeError):
                described = read_json(meta)
                stated |= {key: described[name] for key, name in _META_KEYS.items() if described.get(name)}
        layout = Options(**stated | {key: value for key, value in self._options.items() if key in _RAW_KEYS})
        if layout.rate_hz is None or layout.n_channels is None:
            raise SpikekitError(
                f"{path.name} is raw binary, which does not state its layout: give --rate and --channels, and --dtype "
                "unless it is int16."
            )
        return layout

    def _opened(self, path: Path) -> Recording:
        """All whole samples that a file has by now."""
        if self._kind != "raw":
            return continuous(read(path, **self._options))
        own = self._layout
        dtype, (gain_uv, calibrated), n_channels = np.dtype(own.dtype or "int16"), own.gain(), own.n_channels or 1
        if not (n_samples := _size(path) // (n_channels * dtype.itemsize)):
            raise SpikekitError(f"{path} holds no samples: check that the rig is recording.")
        reader = FlatReader(path, dtype, n_samples, n_channels, Scale(gain_uv))
        recording = one_segment(reader, (n_samples, n_channels), own.rate_hz or 0, calibrated)
        return replace(recording, source=Source("raw", (str(path),), own.given()))

    def _watched(self) -> list[Path]:
        """The files whose sizes tell that there are new samples."""
        path = self._paths[-1]
        if path.is_dir():
            return [file for file in path.rglob("*.dat" if self._kind else "*") if file.is_file()]
        return sorted(path.parent.glob("*.dat")) if self._kind == "intan" and path.stem == "info" else [path]

    def _closed(self) -> bool:
        with suppress(OSError):
            return self._kind == "spikeglx" and b"fileSizeBytes" in self._paths[-1].with_suffix(".meta").read_bytes()
        return False

    def recording(self) -> Recording:
        parts = [*self._done, self._current]
        segments = tuple(replace(s, file=file) for file, part in enumerate(parts) for s in part.segments)
        notes = tuple(note for note in parts[0].source.notes if "is truncated" not in note)
        source = replace(parts[0].source, paths=tuple(p for part in parts for p in part.source.paths), notes=notes)
        return replace(self._current, segments=segments, source=source)

    def _later(self) -> Recording | None:
        """The next file that has samples."""
        paths = self._files.kind_and_files()[1]
        for path in paths[paths.index(self._paths[-1]) + 1 :] if self._paths[-1] in paths else ():
            with suppress(SpikekitError):
                later = self._opened(path)
                break
        else:
            return None
        if later.channel_names != self._current.channel_names or abs(later.rate_hz / self._current.rate_hz - 1) > 1e-3:
            raise SpikekitError(
                f"{path} has other channels or another rate than the file before it: start again on it."
            )
        self._next = path
        return later

    def _pieces_of(self, at: int, origin: int, last: Segment | None, whole: bool) -> Iterator[Piece]:
        """What the current file has from sample `at` on. Its first is `origin`, after the segment `last`."""
        recording = self._current
        # Putting a probe's channels on one instant needs a few samples more.
        stop = recording.n_samples - (N_TAPS // 2 if not whole and recording.positions_um is not None else 0)
        while at < stop:
            until, gap = next_stop(recording.segments, at, min(at + round(LONGEST_S * recording.rate_hz), stop))
            gap = gap or (at == 0 and last is not None and not follows_on(last, recording.segments[0]))
            yield Piece(recording.read(at, until), origin + at, gap, (stop - until) / recording.rate_hz)
            at = until

    def pieces(self) -> Iterator[Piece]:
        at, origin, last, sizes, watched = 0, 0, None, [-1], self._watched()
        grown_s = looked_s = time.monotonic()
        passing, later, ending = self._from_now, None, False
        while True:
            if (now := [_size(path) for path in watched]) != sizes:
                with suppress(SpikekitError):  # a file that is being written to may be refused for a moment
                    self._current, sizes, grown_s = self._opened(self._paths[-1]), now, time.monotonic()
            at = self._current.n_samples if passing else at
            for piece in self._pieces_of(at, origin, last, later is not None or ending):
                yield piece
                at, grown_s = piece.first - origin + len(piece.data_uv), time.monotonic()
            if ending:
                return
            if later is not None:  # the file before it has been read to its end, after this one was seen
                self._done.append(self._current)
                self._paths.append(self._next)
                at, origin, last = 0, origin + self._current.n_samples, self._current.segments[-1]
                self._current, later, sizes, watched, looked_s = later, None, [-1], self._watched(), 0.0
            elif passing or time.monotonic() - max(looked_s, grown_s * bool(looked_s)) > _LOOK_S:
                later, looked_s, watched = self._later(), time.monotonic(), self._watched()
                passing = passing and later is not None
                wait_s = self._wait_s if self._wait_s is not None else _CLOSED_S if self._closed() else SILENCE_S
                ending = later is None and looked_s - grown_s > wait_s
                yield Piece(np.zeros((0, self._current.n_channels), np.float32), origin + at)
            else:
                time.sleep(_POLL_S)
