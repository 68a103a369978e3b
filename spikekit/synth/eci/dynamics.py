"""The modules' equations (Matsuoka oscillators of a fast and a slow neuron), integrated by RK4."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.jit import compiled
from spikekit.synth.checks import number, numbers
from spikekit.synth.eci.episodes import MAX_AMPLITUDE, Pulse, checked_pulses
from spikekit.synth.eci.lattice import Lattice

DT_TU = 0.01
LEAD_TU = 5.0
"""A burst builds up for about this long before its marker."""
QUIET_TU = 20.0
"""A burst counts as a new one after this long a silence."""
MAX_HELD = 0.005
"""The largest constant input. It makes a module 1.6 times as fast as the clock."""
_MAX_DT_TU = 0.025
_MAX_TU = 1e9
_MAX_OUTPUT_VALUES = 10**8
_TAU_FAST, _ADAPTATION_TAU_FAST, _ADAPTATION_FAST, _TONIC_FAST = 0.01, 30.0, 10.0, 0.083
_TAU_SLOW, _ADAPTATION_TAU_SLOW, _ADAPTATION_SLOW, _TONIC_SLOW = 0.5, 0.8, 27.0, 1.0
_MUTUAL = 2.27
_BURST_LEVEL = 0.02
# Runs are integrated side by side, as many as fit the processor's first cache.
_BATCH_NODES = 300
_STRETCH_STEPS = 200_000


@dataclass(frozen=True, eq=False)
class Run:
    """One simulation from the all-zero state.

    Attributes
    ----------
    markers_tu : for each module, the times at which its bursts start.
    output : (steps, modules) the fast neurons' output after each step; no steps unless it was asked for.
    """

    lattice: Lattice
    dt_tu: float
    markers_tu: tuple[np.ndarray, ...]
    output: np.ndarray

    @property
    def edges_tu(self) -> np.ndarray:
        """Where the theta cycles start: just before the clock's markers, so that no unshifted module wraps round."""
        return self.markers_tu[self.lattice.clock] - LEAD_TU


def simulate(
    lattice: Lattice, duration_tu: float, pulses: Sequence[Pulse] = (), *, dt_tu: float = DT_TU, output: bool = False
) -> Run:
    """Run the lattice under `pulses`, which add up where they overlap. `output` keeps the fast neurons' traces."""
    return simulate_many(lattice, duration_tu, [checked_pulses(pulses)], dt_tu, output)[0]


def lone_period_tu(extra_input: float = 0.0) -> float:
    """The theta period of a lone module whose fast neuron has this constant extra input."""
    pulse = Pulse(0, 1500, number("extra_input", extra_input, 0, MAX_HELD))
    return float(np.diff(simulate(Lattice(0), pulse.end_tu, [pulse]).markers_tu[0][2:]).mean())


def simulate_many(
    lattice: Lattice, duration_tu: float, inputs: Sequence[Sequence[Pulse]], dt_tu: float, output: bool = False
) -> list[Run]:
    """One independent run for each list of pulses."""
    dt_tu = number("dt_tu", dt_tu, 1e-4, _MAX_DT_TU)
    n_steps = round(number("duration_tu", duration_tu, dt_tu, _MAX_TU) / dt_tu)
    if output and n_steps * len(lattice) > _MAX_OUTPUT_VALUES:
        raise SpikekitError(f"The output of {duration_tu:g} tu is too large: lower duration_tu, or leave output off.")
    timed = [[_in_steps(pulse, lattice, dt_tu) for pulse in pulses] for pulses in inputs]
    width = max(1, _BATCH_NODES // (lattice.side + 1) ** 2)
    batches = (timed[first : first + width] for first in range(0, len(timed), width))
    return [run for batch in batches for run in _run_batch(lattice, n_steps, batch, dt_tu, output)]


def _in_steps(pulse: Pulse, lattice: Lattice, dt_tu: float) -> tuple[int, int, np.ndarray]:
    start_tu = number("start_tu", pulse.start_tu, 0, _MAX_TU)
    end_tu = number("end_tu", pulse.end_tu, start_tu, _MAX_TU)
    amplitude = numbers("amplitude", pulse.amplitude, -2 * MAX_AMPLITUDE, 2 * MAX_AMPLITUDE, (len(lattice),))
    return round(start_tu / dt_tu), round(end_tu / dt_tu), amplitude


def _run_batch(
    lattice: Lattice, n_steps: int, inputs: list[list[tuple[int, int, np.ndarray]]], dt_tu: float, output: bool
) -> list[Run]:
    # The lattices lie in one flat array, parted by a row and a column of nodes that are held silent. Every node then
    # finds its neighbours at the same four offsets, and the loops vectorise.
    stride = lattice.side + 1
    grid = np.arange(len(inputs) * stride**2).reshape(-1, stride, stride)
    nodes = grid[:, :-1, :-1].reshape(len(inputs), -1)
    state, last_loud = np.zeros((4, grid.size)), np.full(grid.size, -np.inf)
    traces = np.zeros((n_steps * output, grid.size), np.float32)
    changes = {step for pulses in inputs for pulse in pulses for step in pulse[:2] if step < n_steps}
    found = []
    for first, stop in pairwise(sorted({*changes, *range(0, n_steps, _STRETCH_STEPS), n_steps})):
        drive = np.full(grid.size, -1.0)
        drive[nodes] = _TONIC_FAST - lattice.contour_bias * (lattice.contours - lattice.contour)
        for own, pulses in zip(nodes, inputs, strict=True):
            drive[own] += sum(amplitude for start, end, amplitude in pulses if start <= first < end)
        found.append(_integrate(state, last_loud, drive, stride, float(lattice.coupling), first, stop, dt_tu, traces))
    markers = np.concatenate(found)
    markers = markers[np.argsort(markers[:, 0], kind="stable")]
    times_tu = np.split(markers[:, 1] * dt_tu, np.searchsorted(markers[:, 0], np.arange(1, grid.size)))
    return [Run(lattice, dt_tu, tuple(times_tu[node] for node in own), traces[:, own]) for own in nodes]


@compiled()
def _integrate(
    state: np.ndarray,
    last_loud: np.ndarray,
    drive: np.ndarray,
    stride: int,
    coupling: float,
    first: int,
    stop: int,
    dt: float,
    traces: np.ndarray,
) -> np.ndarray:
    """Advance `state` (4, nodes) from step `first` to `stop`, and return the markers as (node, step) rows."""
    n = len(drive)
    markers, n_markers = np.empty((n * (int((stop - first) * dt / QUIET_TU) + 1), 2), np.int64), 0
    now, trial, slope, total = state.reshape(4 * n), state.copy().reshape(4 * n), np.empty(4 * n), np.empty(4 * n)
    x1, z1, x2, z2 = trial[:n], trial[n : 2 * n], trial[2 * n : 3 * n], trial[3 * n :]
    dx1, dz1, dx2, dz2 = slope[:n], slope[n : 2 * n], slope[2 * n : 3 * n], slope[3 * n :]
    below = np.zeros(n + 2 * stride)
    left, y1, right, above = below[stride - 1 :], below[stride:], below[stride + 1 :], below[2 * stride :]
    for step in range(first, stop):
        for stage in range(4):
            for i in range(n):
                y1[i] = max(x1[i], 0.0)
            for i in range(n):
                inhibition = _MUTUAL * max(x2[i], 0.0) + coupling * (left[i] + right[i] + below[i] + above[i])
                dx1[i] = (drive[i] - x1[i] - _ADAPTATION_FAST * z1[i] - inhibition) * (1 / _TAU_FAST)
            for i in range(n):
                dz1[i] = (y1[i] - z1[i]) * (1 / _ADAPTATION_TAU_FAST)
            for i in range(n):
                dx2[i] = (_TONIC_SLOW - x2[i] - _ADAPTATION_SLOW * z2[i] - _MUTUAL * y1[i]) * (1 / _TAU_SLOW)
            for i in range(n):
                dz2[i] = (max(x2[i], 0.0) - z2[i]) * (1 / _ADAPTATION_TAU_SLOW)
            if stage == 0:
                for i in range(4 * n):
                    total[i] = slope[i]
                    trial[i] = now[i] + dt / 2 * slope[i]
            elif stage < 3:
                for i in range(4 * n):
                    total[i] += 2 * slope[i]
                    trial[i] = now[i] + stage * dt / 2 * slope[i]
            else:
                for i in range(4 * n):
                    trial[i] = now[i] = now[i] + dt / 6 * (total[i] + slope[i])
        for i in range(n):
            if x1[i] > _BURST_LEVEL:
                if (step - last_loud[i]) * dt > QUIET_TU:
                    markers[n_markers, 0], markers[n_markers, 1] = i, step + 1
                    n_markers += 1
                last_loud[i] = step
        if len(traces):
            for i in range(n):
                traces[step, i] = max(x1[i], 0.0)
    return markers[:n_markers].copy()
