"""`report.html`: what was read, what was found, and how far to trust it, in one file that loads nothing else."""

import math
import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path, PureWindowsPath

from jinja2 import Environment, PackageLoader, StrictUndefined

from spikekit._version import __version__
from spikekit.core.clipping import notes_with_clipping
from spikekit.core.files import check_replaceable, signed, staged_output
from spikekit.core.physiology import BURST_INTERVAL_MS
from spikekit.core.result import Sorting, as_sorting
from spikekit.core.spikes import PairDecision
from spikekit.core.storage import REPORT
from spikekit.core.words import counted, rounded_down
from spikekit.plots.groups import MOST_CORRELOGRAMS
from spikekit.plots.shapes import has_map, is_probe
from spikekit.plots.style import amplitude_unit, colour_of, verdict, verdicts
from spikekit.quality import MIN_SPIKES
from spikekit.quality.metrics import REFRACTORY_MS
from spikekit.quality.prediction import SINGLE_ACCURACY
from spikekit.report import cards
from spikekit.report.pictures import Painter

__all__ = ["write_report"]

_MOST_PAIRS = 5
_MOST_ROWS = 40  # with more units, each gets a small card, so that the report stays quick to make and to read


def write_report(sorting: Sorting | str | os.PathLike[str], path: str | os.PathLike[str]) -> Path:
    """Write the report to `path`, or to `report.html` in it if it is a folder. An earlier report is replaced."""
    target = Path(path).expanduser()
    target = target / REPORT if target.is_dir() else target
    check_replaceable(target, signed('<meta name="generator" content="spikekit'))
    sorting = as_sorting(sorting)
    with staged_output(target) as stage:
        stage.write_bytes(_render(sorting).encode("utf-8", "replace"))
    return target


def _render(sorting: Sorting) -> str:
    environment = Environment(
        loader=PackageLoader("spikekit.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, count=counted, duration=_duration, closest=_closest)
    environment.filters.update(accuracy=rounded_down, verdict=verdict, verdicts=verdicts, notes=notes_with_clipping)
    environment.tests.update(probe=is_probe, mapped=has_map, finite=math.isfinite)
    return environment.get_template("report.html.jinja").render(
        sorting=sorting,
        names=_names(sorting.source.paths) or [f"{sorting.source.format} data"],
        many=len(sorting.units) > _MOST_ROWS,
        cards=cards,
        min_spikes=MIN_SPIKES,
        parameters=asdict(sorting.parameters),
        paint=Painter(sorting),
        colour=partial(colour_of, sorting),
        uv=amplitude_unit(sorting),
        version=__version__,
        burst_ms=BURST_INTERVAL_MS,
        refractory_ms=REFRACTORY_MS,
        single_accuracy=SINGLE_ACCURACY,
        most_correlograms=MOST_CORRELOGRAMS,
    )


def _names(paths: Sequence[str]) -> list[str]:
    """Each file's name, with as many of its folders as it takes to tell the files apart."""
    parts = [PureWindowsPath(path).parts for path in paths]  # it reads the separators of every system
    for depth in range(1, max(map(len, parts), default=0) + 1):
        if len(set(names := ["/".join(own[-depth:]) for own in parts])) == len(set(parts)):
            return names
    return list(paths)


def _closest(pairs: tuple[PairDecision, ...], many: bool) -> list[PairDecision]:
    """The decisions worth a picture: the hardest one of each pair of units; failing that, a cloud left whole."""
    hardest: dict[frozenset[int], PairDecision] = {}
    for pair in sorted(pairs, key=lambda pair: pair.delta):
        if pair.units[0] != pair.units[1]:
            hardest.setdefault(frozenset(pair.units), pair)
    return list(hardest.values())[: 1 if many else _MOST_PAIRS] or list(pairs[:1])


def _number(value: float, digits: int = 2) -> str:
    return f"{value:,.{digits}f}" if math.isfinite(value) else "–"


def _duration(seconds: float) -> str:
    for size, name in ((3600, "h"), (60, "min")):
        if seconds >= 3 * size:
            return f"{seconds / size:.1f} {name}"
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.0f} ms"


def __dir__() -> list[str]:
    return list(__all__)
