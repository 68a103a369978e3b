"""Redraw the main figures of the three models' papers."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from spikekit.core import files
from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress, silent
from spikekit.synth import cortex, eci, retina
from spikekit.synth.cortex.inputs import binned

__all__ = ["draw_all"]

_EPISODE = "{{0.0033CW:94,100,[90],0.00366CCW:112,{}}}"
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2, "fontsize": "small"}


def draw_all(folder: str | os.PathLike[str], progress: Progress | None = None) -> list[Path]:
    """Simulate and draw every figure into `folder`, as PNG files that replace those of an earlier call."""
    progress, paths = progress or silent, [Path(folder) / f"{name}.png" for name in _FIGURES]
    for path in paths:
        files.check_replaceable(path, files.is_plot)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for done, (path, draw) in enumerate(zip(paths, _FIGURES.values(), strict=True)):
            progress(f"Drawing {path.stem}", done / len(paths))
            figure = Figure(layout="constrained")
            draw(figure)
            with files.staged_output(path) as stage:
                figure.savefig(stage, dpi=100)
    except OSError as error:
        raise SpikekitError(f"Cannot write figures to {folder} ({error.strerror}): give another folder.") from None
    progress("Figures drawn", 1.0)
    return paths


def _panels(figure: Figure, title: str, rows: int, columns: int, width: float = 3.6, height: float = 3.0) -> np.ndarray:
    figure.set_size_inches(width * columns, height * rows + 0.3)
    figure.suptitle(title)
    return figure.subplots(rows, columns)


def _cells(figure: Figure) -> None:
    axes = _panels(
        figure, "An adaptive pyramidal cell: the threshold model keeps the full model's spikes", 2, 1, 9, 2.6
    )
    for ax, current_pa in zip(axes, (500, 1000), strict=True):
        step = cortex.drive(600, current_pa=current_pa, sigma_mv=0, dt_ms=0.01)
        cortex.plot_voltage(cortex.full_neurons(cortex.pyramidal(), step), ax, label="Full", linewidth=1)
        cortex.plot_voltage(cortex.threshold_neurons(cortex.pyramidal(), step), ax, label="Threshold", linewidth=1)
        ax.set_title(f"{current_pa} pA")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def _populations(figure: Figure) -> None:
    axes = _panels(figure, "A population's answer to a step of current", 1, 3, 4.2, 3.4)
    lif = cortex.Cell(capacitance_pf=100, conductance_ns=10, rest_mv=0, reset_mv=0, threshold_mv=10)
    step, times_ms = cortex.drive(60, current_pa=150, sigma_mv=2, dt_ms=0.02), 0.02 * np.arange(3000)
    axes[0].stairs(cortex.threshold_neurons(lif, step, 4000).rate_hz(), fill=True, color="0.8", label="4000 cells")
    axes[0].plot(times_ms, cortex.cbrd(lif, step), label="CBRD")
    axes[0].plot(times_ms, cortex.fokker_planck(lif, step), "--", label="Fokker–Planck")
    axes[0].plot(times_ms, cortex.rate_model(lif, step, tau_ms=10), label="Rate model")
    axes[0].set_title("LIF cells")
    for ax, adaptive, current_pa in zip(axes[1:], (False, True), (300, 500), strict=True):
        cell, edges_ms = cortex.pyramidal(adaptive=adaptive), np.arange(0, 201, 2)
        late = cortex.drive(260, current_pa=current_pa * (np.arange(13_000) >= 3000), sigma_mv=2, dt_ms=0.02)
        cells_hz = cortex.full_neurons(cell, late, 2000).rate_hz(2)[30:]
        ax.stairs(cells_hz, edges_ms, fill=True, color="0.8", label="2000 full-model cells")
        ax.plot(edges_ms[1:] - 1, binned(cortex.cbrd(cell, late), late.dt_ms, 2)[30:], label="CBRD")
        ax.set_title(f"{'Adaptive' if adaptive else 'Non-adaptive'} cells, {current_pa} pA")
    for ax in axes:
        ax.set(xlabel="Time (ms)", ylabel="Rate (Hz)")
        ax.legend()


def _hierarchy(figure: Figure) -> None:
    axes = _panels(figure, "The nine levels: a grating at 0° turns to 45° at 200 ms", 3, 3, 3.8, 2.5)
    for ax, (letter, level) in zip(axes.flat, cortex.LEVELS.items(), strict=True):
        image = cortex.plot_activity(cortex.simulate(level), ax, max_hz=80)
        ax.set_title(f"{letter}: {level.title}")
        ax.label_outer()
    figure.colorbar(image, ax=axes, label="Rate (Hz)", extend="max", shrink=0.6)


def _sheet(figure: Figure) -> None:
    axes = _panels(figure, "Level A under a grating at 0°", 1, 4, 3.4, 2.7)
    response = cortex.simulate("A", [cortex.Epoch(200)])
    figure.colorbar(cortex.plot_sheet(response, axes[0]), label="Preferred orientation (°)")
    for ax, window_ms in zip(axes[1:3], ((8, 16), (150, 200)), strict=True):
        figure.colorbar(cortex.plot_sheet(response, ax, window_ms), label="Rate (Hz)")
        ax.set_title("{} to {} ms".format(*window_ms))
    cortex.plot_raster(response.neurons(100), axes[3])
    axes[3].set_title("Cells that prefer 0°")


def _tuning(figure: Figure) -> None:
    axes = _panels(figure, "Contrast invariance, and virtual rotation", 1, 4, 3.3, 3.6)
    for ax, letter in zip(axes[:3], "CHI", strict=True):
        for contrast_hz in (48, 96, 192):
            response = cortex.simulate(letter, [cortex.Epoch(200, 0, contrast_hz)])
            label = f"{contrast_hz} Hz: ±{response.half_width_deg(150, 200):.0f}°"
            cortex.plot_tuning(response, ax, 150, 200, label=label)
        ax.set_title(f"Level {letter}")
        ax.legend(title="Contrast: half-width", **_BELOW)
    ring = cortex.ClassicalRing(i0_hz=10, i1_hz=0.9, j0=-2, j1=3, tau_ms=10)
    cortex.plot_activity(cortex.simulate(ring, [cortex.Epoch(600, 0), cortex.Epoch(600, 45)], settle_ms=0), axes[3])
    axes[3].set_title("Classical ring, weakly tuned input")


def _rhythm(figure: Figure) -> None:
    axes = _panels(figure, "The ECI network: a module's rhythm, and the two reference systems", 1, 4, 3.2)
    run = eci.simulate(eci.Lattice(0), 400, output=True)
    for ax in axes[:2]:
        eci.plot_output(run, ax)
    axes[0].set_title("Theta")
    axes[1].set(title="One burst", xlim=(186, 202))
    for ax, system in zip(axes[2:], ("right", "left"), strict=True):
        eci.plot_lattice(eci.Lattice(), ax, system=system)


def _turns(figure: Figure) -> None:
    axes, lattice = _panels(figure, "Phase-response curves, and the paths they code", 2, 4, 3.3, 3.5), eci.Lattice()
    rows = (
        {"Context alone": [], **{f"{turn} gradient": eci.gradient(lattice, turn) for turn in ("CW", "CCW")}},
        {f"Last interval {last} tu": eci.episode(lattice, _EPISODE.format(last)) for last in (79, 73, 63)},
    )
    for row, inputs in zip(axes, rows, strict=True):
        for ax, (name, pulses) in zip(row[:3], inputs.items(), strict=True):
            response = eci.phase_response(lattice, pulses)
            eci.plot_phase_response(response, ax)
            ax.set_title(name)
            eci.plot_trajectory(response.trajectory(), row[3], label=name)
        row[3].legend(**_BELOW)


def _systems(figure: Figure) -> None:
    axes, lattice = _panels(figure, f"The episode {_EPISODE.format(100)}", 1, 3, 3.8, 3.5), eci.Lattice()
    response = eci.phase_response(lattice, _EPISODE.format(100))
    for ax, system, group in zip(axes[:2], ("right", "left"), "HV", strict=True):
        for contours in lattice.contour_sets():
            eci.plot_trajectory(response.trajectory(system, contours=contours), ax, linewidth=0.6)
        ax.set_title(f"31 sets of contours, {system} system")
        eci.plot_trajectory(response.trajectory(system, group=group), axes[2], label=f"{group}, {system} system")
    axes[2].set_title("Boundary groups")
    axes[2].legend(**_BELOW)


def _precession(figure: Figure) -> None:
    axes = _panels(figure, "Theta phase of ECI spikes on the outward runs along a track", 1, 4, 3.2)
    run = eci.spike_trains(4, 120, precessing=0.75, track_cm=200)
    for ax, cell in zip(axes, np.argsort(run.cells["beat_s"]), strict=True):
        places_cm, velocities_cm_s = (
            np.interp(run.trains_s[cell], run.stimulus["path_times_s"], run.stimulus[key])
            for key in ("path_cm", "path_velocity_cm_s")
        )
        phases, out = eci.theta_phase(run.trains_s[cell], run.stimulus["clock_edges_s"]), velocities_cm_s > 0
        dots = ax.scatter(places_cm[out], phases[out], 4, velocities_cm_s[out], vmin=0, vmax=80)
        title = f"Precessing, contour {run.cells['contour'][cell]}" if run.cells["beat_s"][cell] else "Locked"
        ax.set(title=title, xlabel="Position (cm)", ylabel="Phase (cycles)", ylim=(0, 1))
    figure.colorbar(dots, ax=axes, label="Speed (cm/s)")


def _retina(figure: Figure) -> None:
    axes = _panels(figure, "Colour-specific contacts in the retina", 2, 5, 2.3, 2.6)
    cases = (("Novelty filter", "novelty", 5), ("Hebbian", "hebbian", 5), ("Classical Hebb", "classical", 5))
    for column, (title, rule, square) in zip(axes.T[1:], (*cases, ("Hebbian, 1×1 squares", "hebbian", 1)), strict=True):
        network = retina.learn(rule, square=square)
        retina.plot_selectivity(network, column[0])
        retina.plot_contacts(network, column[1])
        column[0].set_title(f"{title}\n{column[0].get_title()}")
    retina.plot_mosaic(network, axes[0, 0])
    retina.plot_quilt(retina.quilts(1), axes[1, 0])


_FIGURES: dict[str, Callable[[Figure], None]] = {
    "cortex-cells": _cells,
    "cortex-populations": _populations,
    "cortex-hierarchy": _hierarchy,
    "cortex-sheet": _sheet,
    "cortex-tuning": _tuning,
    "eci-rhythm": _rhythm,
    "eci-turns": _turns,
    "eci-systems": _systems,
    "eci-precession": _precession,
    "retina-contacts": _retina,
}


def __dir__() -> list[str]:
    return list(__all__)
