"""One open page: its panels, and what its clicks and keys do."""

from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady, Tap
from bokeh.models import Button, Column, CustomJS, Div, Row, TextInput

from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.words import counted, named, rounded_down
from spikekit.curation.history import Edit
from spikekit.plots.shapes import has_map
from spikekit.plots.style import PALETTE, WARNING, amplitude_unit, verdict, verdicts
from spikekit.quality import Flag, second_cell
from spikekit.view import panels
from spikekit.view.canvas import Canvas
from spikekit.view.choice import MOST_SHOWN, Choice
from spikekit.view.flags import evidence, question, units_of
from spikekit.view.scatters import Amplitudes, Components, Lassoed, Peaks, Scatter
from spikekit.view.session import Session, effects, touched
from spikekit.view.tables import DoubtTable, UnitTable

_TRACE_MS = (10.0, 40.0, 160.0, 640.0)
_HINT = "↓ ↑ choose the next unit. Shift with them, or Ctrl with a click, adds one."


class Page:
    def __init__(self, session: Session, document: Document) -> None:
        self.session, self.document, sorting = session, document, session.sorting
        self.sorting = sorting  # as this page shows it; another page may be ahead
        self.units: list[int] = []
        self.choice: Choice | None = None
        self.lassoed: Lassoed = {}
        self.order: list[int] = []
        self.flag: Flag | None = None
        self.centre, self.zoom = 0, 1

        self.table = UnitTable(sorting, self._acting(self._clicked), self._acting(self._filtered))
        self.flags = DoubtTable(self._acting(self._examine))
        lasso, uv = self._acting(self._lasso), amplitude_unit(sorting)
        self.amplitudes = Amplitudes(sorting, lasso)
        self.scatters = [Peaks("peaks", lasso), Components("components", lasso), self.amplitudes]
        self.panels = {
            panels.waveforms: Canvas("waveforms", "", uv),
            panels.correlograms: Canvas("correlograms"),
            panels.intervals: Canvas("intervals", "ms"),
        }
        self.panels[panels.intervals].plot.xaxis.update(
            ticker=[0, 1, 2, 3], major_label_overrides={power: str(10**power) for power in range(4)}
        )
        if mapped := any(map(has_map, sorting.groups)):
            self.panels[panels.probe] = Canvas("probe", "", "µm along the shank")
            self.panels[panels.probe].plot.on_event(Tap, self._acting(self._map_tapped))
        self.traces = [Canvas(name, "ms") for name in ("trace", "residual")] if session.recording else []
        self.amplitudes.canvas.plot.on_event(Tap, self._acting(self._time_tapped))
        self.summary, self.legend = _text(height=20), _text(height=52)
        self.status = _text(name="status", height=74)
        self.target = TextInput(value=session.free_folder().name, sizing_mode="stretch_width", margin=2)

        filters = Row(children=[self.table.group, self.table.label], sizing_mode="stretch_width")
        head = Column(children=[self.summary, filters], name="head", sizing_mode="stretch_width")
        for root in (head, self.table.widget, self.flags.widget, self._controls(), self.status):
            document.add_root(root)
        for canvas in self._canvases():
            document.add_root(canvas.plot)
        document.title = f"{session.folder.name} · spikekit"
        document.template = _asset("page.html.jinja")
        document.template_variables.update(mapped=mapped, traced=bool(self.traces), no_trace=session.no_trace)

        session.listeners.append(listener := lambda: document.add_next_tick_callback(self._follow) and None)
        document.on_session_destroyed(lambda context: session.listeners.remove(listener))
        self._refresh(sorting.unit_ids[:1])
        kept = len(session.history.edits)
        self._say(*[f"Went on from {counted(kept, 'edit')} in {session.history.path}."] * bool(kept), _HINT)

    def _canvases(self) -> list[Canvas]:
        return [*self.panels.values(), *(scatter.canvas for scatter in self.scatters), *self.traces]

    def _controls(self) -> Column:
        """The buttons, each with its key, and the keys that have no button."""
        edits: dict[str, tuple[str, Callable[[], None]]] = {
            "g": ("Merge", lambda: self._edit(Edit("merge", self._chosen()))),
            "k": ("Split", self._split),
            "Delete": ("Drop", lambda: self._edit(Edit("drop", self._chosen()))),
            "z": ("Undo", lambda: self._change(self.session.history.undo, undoing=True)),
            "y": ("Redo", lambda: self._change(self.session.history.redo)),
        }
        labels: dict[str, tuple[str, Callable[[], None]]] = {
            key: (label.capitalize(), partial(self._label, label))
            for key, label in zip("123", ("single", "multi", "noise"), strict=True)
        }
        steps = {"ArrowDown": 1, "ArrowUp": -1}
        actions = {key: action for key, (_, action) in (edits | labels).items()}
        actions |= {"ArrowRight": partial(self._to_spike, 1), "ArrowLeft": partial(self._to_spike, -1)}
        actions |= {"+": partial(self._zoom, -1), "=": partial(self._zoom, -1), "-": partial(self._zoom, 1)}
        actions |= {"n": self._next_flag, "Escape": lambda: self.choose(self.units)}

        def pressed(attr: str, old: Any, new: Any) -> None:
            _, key, shift, self.order = new
            self._acting(partial(self._step, steps[key], shift) if key in steps else actions[key])()

        def button(text: str, action: Callable[[], None], **options: Any) -> Button:
            made = Button(label=text, sizing_mode="stretch_width", margin=2, **options)
            made.on_click(self._acting(lambda event: action()))
            return made

        first, second = (
            [button(f"{text} ({key[:3].capitalize()})", action) for key, (text, action) in row.items()]
            for row in (edits, labels)
        )
        rows: Any = (first, second, [self.target, button("Save as a new result", self._save, button_type="primary")])
        controls = Column(
            children=[self.legend, *(Row(children=row, sizing_mode="stretch_width") for row in rows)],
            name="controls",
            sizing_mode="stretch_width",
        )
        controls.on_change("tags", pressed)
        arguments = {"pressed": controls, "table": self.table.widget, "keys": [*actions, *steps]}
        self.document.js_on_event(DocumentReady, CustomJS(args=arguments, code=_asset("keys.js")))
        return controls

    def _acting(self, action: Callable[..., None]) -> Callable[..., None]:
        """The action with its changes sent together, and with what cannot be done said on the page."""

        def act(*arguments: Any) -> None:
            self.document.hold("combine")
            try:
                action(*arguments)
            except (SpikekitError, OSError) as error:
                self._say(one_line(error), colour=WARNING)
            except Exception as error:
                self._say(f"{one_line(error)} (a fault in spikekit: please report it).", colour=WARNING)
                raise
            finally:
                self.document.unhold()

        return act

    def _say(self, *lines: str, colour: str = "inherit") -> None:
        self.status.text = f'<span style="color: {colour}">{"<br>".join(map(escape, lines))}</span>'

    def choose(self, units: Sequence[int], flag: Flag | None = None) -> None:
        self.units, self.flag, self.lassoed = list(units), flag, {}
        if flag and flag.remedy == "split" and (second := second_cell(self.sorting, flag.unit)) is not None:
            self.lassoed = {flag.unit: second}
        self.choice = choice = Choice(self.sorting, units) if units else None
        self.table.mark(units)
        self.flags.mark(flag)
        if choice is None:
            self.legend.text = "No unit to show."
            for canvas in self._canvases():
                canvas.clear()
            return
        for draw, canvas in self.panels.items():
            draw(canvas, choice)
        for scatter in self.scatters:
            scatter.show(choice, self.lassoed)
        self._to_spike(0)
        self.legend.text = _legend(choice, len(units))

    def _refresh(self, units: Sequence[int]) -> None:
        self.sorting = self.session.sorting
        counts = ", ".join(f"{n} {name}" for name, n in verdicts(self.sorting.units).items())
        self.summary.text = f"<b>{escape(self.session.folder.name)}</b> · {counts or 'no units'}"
        self.table.show(self.sorting)
        self.flags.wait()  # on a probe the list takes longer than all the panels, so it follows them
        self.document.add_next_tick_callback(self._acting(self._list_flags))
        self.choose([unit for unit in units if unit in self.sorting.unit_ids] or self.table.ids[:1])

    def _list_flags(self) -> None:
        self.flags.show(self.session.flags.of(self.sorting), self.table.ids)
        self.flags.mark(self.flag)

    def _follow(self) -> None:
        if self.sorting is not self.session.sorting:
            self._acting(self._refresh)(self.units)
            self._say("The units were edited in another tab.")

    def _filtered(self) -> None:
        self._refresh([])

    def _clicked(self, units: list[int]) -> None:
        self.choose(sorted(units, key=lambda unit: self.units.index(unit) if unit in self.units else len(self.units)))

    def _step(self, step: int, adding: bool) -> None:
        if order := [unit for unit in self.order if unit in self.table.ids]:
            place = order.index(self.units[-1]) + step if self.units and self.units[-1] in order else 0
            unit = order[min(max(place, 0), len(order) - 1)]
            self.choose([*(other for other in self.units if adding and other != unit), unit])

    def _next_flag(self) -> None:
        if not self.flags.shown:
            self._list_flags()  # the key may come before the list
        if not (flags := self.flags.shown):
            raise SpikekitError("No merge or split suggests itself.")
        self._examine(flags[(flags.index(self.flag) + 1) % len(flags) if self.flag in flags else 0])

    def _examine(self, flag: Flag) -> None:
        self.choose(units_of(flag), flag)
        advice = {
            "merge": "Merge (G) joins them.",
            "split": "Split (K) moves the black spikes to a new unit." * bool(self.lassoed),
            "drop": f"To drop it, choose unit {flag.unit} alone.",
        }
        self._say(f"{question(flag)} {evidence(flag)}", advice[flag.remedy])

    def _map_tapped(self, event: Any) -> None:
        if self.choice and has_map(group := self.choice.group):
            rows = [row for row in self.sorting.units if row.group == self.choice.index]
            spans = np.ptp(group.positions_um, axis=0) * (8, 1) + 1  # the map is about eight times as tall as wide
            away = [np.hypot(*(np.subtract((row.x_um, row.y_um), (event.x, event.y)) / spans)) for row in rows]
            self.choose([rows[int(np.argmin(away))].unit])

    def _time_tapped(self, event: Any) -> None:
        self.centre = round(event.x * self.amplitudes.per_step)
        self._to_spike(0)

    def _to_spike(self, step: int) -> None:
        """Show the trace at the next or the last spike of the chosen units; with 0, at the nearest."""
        if (choice := self.choice) and self.traces:
            times = np.sort(choice.group.spikes.times[np.concatenate([choice.rows[unit] for unit in choice.here])])
            place = int(np.abs(times - self.centre).argmin()) + step
            self.centre = int(times[min(max(place, 0), len(times) - 1)])
            panels.trace(self.traces[0], self.traces[1], choice, self.session, self.centre, _TRACE_MS[self.zoom])

    def _zoom(self, step: int) -> None:
        self.zoom = min(max(self.zoom + step, 0), len(_TRACE_MS) - 1)
        self._to_spike(0)

    def _lasso(self, scatter: Scatter, corners: np.ndarray) -> None:
        if self.choice is None or not (inside := scatter.inside(self.choice, corners)):
            return
        unit = max(inside, key=lambda unit: inside[unit].sum())
        self.lassoed = {unit: inside[unit]}
        for panel in self.scatters:
            panel.show(self.choice, self.lassoed)
        held = f"{inside[unit].sum():,} of the {counted(len(inside[unit]), 'spike')} of unit {unit}"
        self._say(f"The lasso holds {held}.", "Split (K) moves them to a new unit, and Esc lets them go.")

    def _chosen(self) -> tuple[int, ...]:
        if not self.units:
            raise SpikekitError("No unit is chosen: click one in the table.")
        return tuple(self.units)

    def _label(self, label: str) -> None:
        self._edit(Edit("label", self._chosen(), label))

    def _split(self) -> None:
        for unit, inside in self.lassoed.items():
            if inside.all() or not inside.any():
                raise SpikekitError(f"The lasso holds all or none of unit {unit}: draw it round the part to split off.")
            return self._edit(Edit.split(unit, inside))
        if len(self._chosen()) > 1:
            raise SpikekitError(f"Which of {named('unit', self.units)}? Choose one, or draw a lasso round a part.")
        return self._edit(Edit("split", self._chosen()))

    def _edit(self, edit: Edit) -> None:
        self._change(partial(self.session.history.do, edit))

    def _change(self, change: Callable[[], None], *, undoing: bool = False) -> None:
        before = self.sorting
        if before is not self.session.sorting:
            raise SpikekitError("The units were edited in another tab: look at them again.")
        change()
        after = self.session.sorting
        following = [unit for unit in self.table.ids if self.units and unit > self.units[-1]][:1]
        staying = self.units if set(self.units) <= set(after.unit_ids) else following
        self._refresh([row.unit for row in touched(before, after)[1]] or staying)
        self._say(f"Undone: {before.edits[-1]}" if undoing else after.edits[-1], *effects(before, after))
        for listener in self.session.listeners:
            listener()

    def _save(self) -> None:
        def save() -> None:
            folder = self.session.save(self.target.value)
            self.target.value = self.session.free_folder().name
            self._say(f"Saved as {folder}, with its report and {counted(len(self.session.sorting.edits), 'edit')}.")

        self._say("Saving…")
        self.document.add_timeout_callback(self._acting(save), 50)  # after that word has been sent


def _text(**options: Any) -> Div:
    return Div(
        disable_math=True, sizing_mode="stretch_width", margin=(2, 5), styles={"overflow": "hidden auto"}, **options
    )


def _legend(choice: Choice, n_chosen: int) -> str:
    lines = []
    for unit, shade in choice.shades.items():
        row = choice.sorting.unit(unit)
        facts = f"{verdict(row)}, {rounded_down(row.predicted_accuracy)}: {row.reason}"
        facts += "" if unit in choice.here else f" (group {choice.sorting.groups[row.group].name})"
        lines.append(f'<b style="color: {PALETTE[shade]}">● Unit {unit}</b> {escape(facts)}')
    return "<br>".join([f"{MOST_SHOWN} of the {n_chosen} chosen units are drawn."] * (n_chosen > MOST_SHOWN) + lines)


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
