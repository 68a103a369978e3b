"""One tab: what is chosen in it, what each button and key does, and which parts of it need drawing again."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.words import counted, named
from spikekit.curation.history import Edit
from spikekit.plots.shapes import has_map
from spikekit.plots.style import verdict, verdicts
from spikekit.quality import Flag, second_cell
from spikekit.view import panels, status, tables
from spikekit.view.choice import Choice, heir_of, times_of
from spikekit.view.drawing import Drawing
from spikekit.view.flags import evidence, question, units_of
from spikekit.view.marks import Marks, holds_core, lassoed, outside_core
from spikekit.view.scatters import Amplitudes, Clusters, measures_of
from spikekit.view.session import Session

logger = logging.getLogger(__name__)

_TRACE_MS = (10.0, 40.0, 160.0, 640.0)
_EDITS = {"merge", "split", "drop", "label", "undo", "redo"}
_ACTIONS = _EDITS | {"look", "choose", "step", "suggestion", "measure", "lasso", "clean", "swap", "release", "save"}
_ACTIONS |= {"go_to", "next_spike", "zoom"}


class Page:
    """The methods in `_ACTIONS` are what the browser may ask for. `order` has the units as its table shows them."""

    def __init__(self, session: Session) -> None:
        self.session, self.sorting = session, session.sorting  # as this tab shows it; another may be ahead
        self.order = self.sorting.unit_ids
        self.units: list[int] = []
        self.choice: Choice | None = None
        self.marks: Marks | None = None
        self.flag: Flag | None = None
        self.measured, self.centre, self.trace_ms = "peak", 0, _TRACE_MS[1]
        self._clusters: Clusters | None = None
        self._sent: dict[str, Any] = {}
        cells = [row.unit for row in self.sorting.units if verdict(row) in ("single", "multi")]
        self._show((cells or self.order)[:1])
        kept = len(session.history.edits)
        self.said = f"Went on from {counted(kept, 'edit')} in {session.history.path}." * bool(kept)
        self.warning = False

    def act(self, action: str, *arguments: Any, order: Sequence[int] | None = None) -> dict[str, Any]:
        """Do it, and give the parts of the page that have changed. What cannot be done is said there."""
        if action in ("flags", "traces"):
            return {action: getattr(self, action)()}
        with self.session.lock:
            self.order = self.order if order is None else list(order)
            try:
                if action not in _ACTIONS:
                    raise SpikekitError(f"The page cannot {action}: load it again.")
                if self._caught_up() and action in _EDITS:
                    raise SpikekitError(
                        "The units were edited in another tab, so nothing was done: look at them again."
                    )
                getattr(self, action)(*arguments)
            except (SpikekitError, OSError) as error:
                self._say(one_line(error), warning=True)
            except Exception as error:
                logger.exception("The page could not %s.", action)
                self._say(f"{one_line(error)} (a fault in spikekit: please report it).", warning=True)
            if action != "look":
                self._sent.pop("state", None)  # the same refusal twice is said twice
            return self._changes()

    def _say(self, words: str = "", *, warning: bool = False) -> None:
        self.said, self.warning = words, warning

    def _show(self, units: Sequence[int], marks: Marks | None = None, flag: Flag | None = None) -> None:
        self.units, self.marks, self.flag = list(dict.fromkeys(units)), marks, flag
        self.choice = Choice(self.sorting, self.units, self.session.colours) if units else None
        if self.choice and self.measured not in measures_of(self.choice):
            self.measured = "peak"

    def _changes(self) -> dict[str, Any]:
        """Each part is made again only when what it depends on has changed."""
        sorting, choice, marks, history = self.sorting, self.choice, self.marks, self.session.history
        view = choice and Clusters.view_of(choice, self.measured)

        def drawn(draw: Callable[[Choice], Drawing]) -> Callable[[], Drawing]:
            return lambda: draw(choice) if choice else Drawing()

        state = {
            "units": self.units,
            "said": self.said,
            "warning": self.warning,
            "prompt": status.prompt(sorting, self.units, marks, self.flag),
            "flag": self.flag and question(self.flag),
            "measure": self.measured,
            "measures": measures_of(choice) if choice else {},
            "marked": bool(marks),
            "n_dropped": len(self._dropped()),
            "can_undo": bool(history.edits),
            "can_redo": history.can_redo,
        }
        parts: dict[str, tuple[Any, Callable[[], Any]]] = {
            "head": (sorting, self._head),
            "target": (self.session.free_folder(), lambda: self.session.free_folder().name),
            "table": (sorting, lambda: tables.table(sorting, self.session.colours)),
            "state": (state, lambda: state),
            "clusters": ((sorting, view), drawn(lambda choice: self._clusters_of(choice).drawing(choice))),
            "amplitudes": (choice, drawn(lambda choice: Amplitudes(choice).drawing(choice))),
            "waveforms": ((choice, marks), drawn(lambda choice: panels.waveforms(choice, marks))),
            "correlograms": (choice, drawn(panels.correlograms)),
            "intervals": (choice, drawn(panels.intervals)),
            "probe": ((sorting, choice and choice.index), drawn(panels.probe)),
            "marks": ((marks, view), self._marked),
            "stale_flags": (sorting, lambda: True),
            "stale_traces": ((choice, self.centre, self.trace_ms), lambda: True),
        }
        changed = {name: make() for name, (key, make) in parts.items() if (key,) != self._sent.get(name)}
        self._sent = {name: (key,) for name, (key, _) in parts.items()}
        return changed

    def _head(self) -> dict[str, Any]:
        counts = ", ".join(f"{n} {name}" for name, n in verdicts(self.sorting.units).items())
        return {
            "name": self.session.folder.name,
            "summary": counts or "no units",
            "mapped": any(map(has_map, self.sorting.groups)),
            "traced": not self.sorting.precut,
        }

    def _clusters_of(self, choice: Choice) -> Clusters:
        last = self._clusters
        if not last or last.choice.sorting is not choice.sorting or last.view != last.view_of(choice, self.measured):
            last = self._clusters = Clusters(choice, self.measured)
        return last

    def _scatters(self, choice: Choice) -> dict[str, Clusters | Amplitudes]:
        return {"clusters": self._clusters_of(choice), "amplitudes": Amplitudes(choice)}

    def _marked(self) -> dict[str, np.ndarray | None]:
        if not (choice := self.choice) or not (marks := self.marks):
            return {}
        return {name: scatter.marked(choice, marks) for name, scatter in self._scatters(choice).items()}

    def _flags(self) -> list[Flag]:
        with self.session.slow_lock:
            return self.session.flags.of(self.sorting)

    def flags(self) -> list[dict[str, Any]]:
        return [{"what": question(flag), "evidence": evidence(flag), "units": units_of(flag)} for flag in self._flags()]

    def traces(self) -> dict[str, Any]:
        """Two drawings, or why there are none."""
        if not (choice := self.choice):
            return {"trace": Drawing(), "residual": Drawing()}
        try:
            with self.session.slow_lock:
                return panels.trace(choice, self.session.recording, self._spike(choice, 0), self.trace_ms)
        except (SpikekitError, OSError) as error:
            return {"missing": one_line(error)}

    def _caught_up(self) -> bool:
        """Take over the edits of other tabs, if there are any. What they did not touch stays as it was."""
        before, after = self.sorting, self.session.sorting
        if before is after:
            return False
        heirs = [heir for unit in self.units if (heir := heir_of(unit, before, after)) is not None]
        same = {u for u in self.units if u in heirs and np.array_equal(times_of(before, u), times_of(after, u))}
        marks = self.marks if self.marks and self.marks.unit in same else None
        self.sorting = after
        self._show(heirs or self._following(), marks, self.flag if same == set(self.units) else None)
        self._say("The units were edited in another tab.")
        return True

    def _following(self) -> list[int]:
        """The unit that comes after the chosen ones in the table, or else the nearest before them."""
        place = self.order.index(self.units[-1]) if self.units and self.units[-1] in self.order else 0
        left = set(self.sorting.unit_ids)
        return [unit for unit in (*self.order[place:], *self.order[:place][::-1], *sorted(left)) if unit in left][:1]

    def _chosen(self) -> Choice:
        if not self.choice:
            raise SpikekitError("No unit is chosen: click one in the table.")
        return self.choice

    def look(self) -> None:
        """Only to learn of other tabs' edits."""

    def choose(self, units: Sequence[int], adding: bool = False) -> None:
        """With `adding`, a chosen unit is let go, unless it is the only one."""
        units = [self.sorting.unit(unit).unit for unit in units]
        if adding:
            units = [unit for unit in (*self.units, *units) if (unit in self.units) != (unit in units)] or self.units
        if units != self.units:
            self._show(units)
        self._say()

    def step(self, step: int, adding: bool = False) -> None:
        if order := [unit for unit in self.order if unit in self.sorting.unit_ids]:
            place = order.index(self.units[-1]) + step if self.units and self.units[-1] in order else 0
            unit = order[min(max(place, 0), len(order) - 1)]
            self.choose([*(other for other in self.units if adding and other != unit), unit])

    def suggestion(self, what: str = "") -> None:
        """The one that asks this, or else the next."""
        flags = {question(flag): flag for flag in self._flags() if set(units_of(flag)) & set(self.order)}
        if not (asked := list(flags)):
            raise SpikekitError("No merge or split suggests itself.")
        last = question(self.flag) if self.flag else ""
        flag = flags.get(what) or flags[asked[(asked.index(last) + 1) % len(asked) if last in flags else 0]]
        second = second_cell(self.sorting, flag.unit) if flag.remedy == "split" else None
        self._show(units_of(flag), None if second is None else Marks(flag.unit, second), flag)
        self._say()

    def measure(self, name: str) -> None:
        self.measured = name if name in measures_of(self._chosen()) else self.measured

    def lasso(self, panel: str, pair: list[int], corners: list[list[float]]) -> None:
        """Round strays it marks them, and round the core all else. It acts on the unit that has most spikes in it."""
        choice, polygon = self._chosen(), np.array(corners, float)
        points = self._scatters(choice)[panel].points(choice, pair)
        inside = {unit: lassoed(own, polygon) for unit, own in points.items()}
        unit = max(inside, key=lambda unit: inside[unit].sum())
        if not inside[unit].any():
            raise SpikekitError(
                f"The lasso holds no spike of {named('unit', inside)}: click a unit to choose it first."
            )
        if inside[unit].all():
            raise SpikekitError(f"The lasso holds all of unit {unit}: draw it closer round the core, or zoom in first.")
        core = holds_core(points[unit], polygon, inside[unit])
        earlier = self.marks.leaving if self.marks and self.marks.unit == unit and not self.flag else False
        self._mark(unit, (inside[unit] != core) | earlier)
        self._say(f"The lasso holds the core of unit {unit}, so the spikes outside it are marked." * core)

    def clean(self) -> None:
        choice = self._chosen()
        unit = self.marks.unit if self.marks else self._one()
        spikes, rows = choice.spikes[unit], choice.rows[unit]
        leaving = self.marks.leaving if self.marks else np.zeros(len(rows), bool)
        self._mark(unit, outside_core(spikes.features_at(rows, spikes.home_of(rows)), leaving))
        self._say(f"The spikes furthest from the core of unit {unit} are marked.")

    def _mark(self, unit: int, leaving: np.ndarray) -> None:
        if leaving.all():
            raise SpikekitError(f"That would mark all of unit {unit}: press Esc to begin again.")
        self.marks, self.flag = Marks(unit, leaving), None

    def swap(self) -> None:
        if not self.marks:
            raise SpikekitError("No spike is marked: drag a lasso first.")
        self._mark(self.marks.unit, ~self.marks.leaving)
        self._say()

    def release(self) -> None:
        self.marks = self.flag = None
        self._say()

    def _one(self) -> int:
        if len(self._chosen().units) > 1:
            raise SpikekitError(f"Which of {named('unit', self.units)}? Choose one, or draw a lasso round a part.")
        return self.units[0]

    def merge(self) -> None:
        self._chosen()
        self._change(lambda: self.session.do(Edit("merge", tuple(self.units))))

    def label(self, label: str) -> None:
        self._chosen()
        self._change(lambda: self.session.do(Edit("label", tuple(self.units), label)))

    def split(self) -> None:
        """What stays keeps the id. Only what was marked is chosen then, so that Drop would take no more than that."""
        marks, new = self.marks, self.sorting.next_unit
        edit = Edit.split(marks.unit, marks.leaving) if marks else Edit("split", (self._one(),))
        self._change(lambda: self.session.do(edit))
        if marks:
            self._show([new])

    def _dropped(self) -> tuple[int, ...]:
        """A copy is shown beside its original, which is to stay."""
        return (self.flag.unit,) if self.flag and self.flag.remedy == "drop" else tuple(self.units)

    def drop(self) -> None:
        self._chosen()
        if not (marks := self.marks):
            return self._change(lambda: self.session.do(Edit("drop", self._dropped())))
        edits = Edit.split(marks.unit, marks.leaving), Edit("drop", (self.sorting.next_unit,))
        spikes = counted(int(marks.leaving.sum()), "spike")
        return self._change(lambda: self.session.do(*edits), f"Dropped {spikes} of unit {marks.unit}.")

    def undo(self) -> None:
        self._change(self.session.undo)

    def redo(self) -> None:
        self._change(self.session.redo)

    def _change(self, change: Callable[[], None], sentence: str = "") -> None:
        before = self.sorting
        try:
            change()
        finally:  # the first of two edits may stand
            if (after := self.session.sorting) is not before:
                self.sorting = after
                staying = self.units if self.units and set(self.units) <= set(after.unit_ids) else self._following()
                self._show(status.touched(before, after) or staying)
        undone = before.edits[len(after.edits) :]
        sentence = sentence or " ".join(("Undone:", *undone) if undone else after.edits[len(before.edits) :])
        self._say(f"{sentence} {status.effects(before, after)}")

    def save(self, name: str) -> None:
        folder = self.session.save(name)
        left = " The black spikes are still in their unit." * bool(self.marks)
        self._say(f"Saved as {folder}, with its report and {counted(len(self.sorting.edits), 'edit')}.{left}")

    def _spike(self, choice: Choice, step: int) -> int:
        """The time of the chosen units' spike that is nearest to `centre`, or of one so many from that."""
        times = np.sort(choice.group.spikes.times[np.concatenate([choice.rows[unit] for unit in choice.here])])
        place = int(np.abs(times - self.centre).argmin()) + step
        return int(times[min(max(place, 0), len(times) - 1)])

    def go_to(self, x: float) -> None:
        self.centre = round(x * Amplitudes(self._chosen()).per_step)

    def next_spike(self, step: int) -> None:
        self.centre = self._spike(self._chosen(), step)

    def zoom(self, step: int) -> None:
        self.trace_ms = _TRACE_MS[min(max(_TRACE_MS.index(self.trace_ms) + step, 0), len(_TRACE_MS) - 1)]
