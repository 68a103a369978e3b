"""Pictures of the cortex models. Each draws on the matplotlib axes it is given."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.cortex.geometry import QUADRANT_POINTS, QUADRANT_UM
from spikekit.synth.cortex.neurons import Raster
from spikekit.synth.cortex.response import Response

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage


def plot_activity(response: Response, ax: "Axes", *, max_hz: float | None = None) -> "AxesImage":
    """The rates around the ring over time, with the decoded orientation as a line. Returns the image."""
    rates_hz, orientations_deg = response.ring_hz(), response.orientations_deg
    margin = (orientations_deg[1] - orientations_deg[0]) / 2
    extent = (0, len(rates_hz), orientations_deg[0] - margin, orientations_deg[-1] + margin)
    image = ax.imshow(rates_hz.T, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=0, vmax=max_hz)
    tuned = np.ptp(rates_hz, axis=1) > 0.01 * rates_hz.max(axis=1)
    ax.plot(np.arange(len(rates_hz)) + 0.5, np.where(tuned, response.decoded_deg(), np.nan), "c", linewidth=0.8)
    ax.set(xlabel="Time (ms)", ylabel="Preferred orientation (°)", yticks=[-90, -45, 0, 45])
    return image


def plot_tuning(response: Response, ax: "Axes", start_ms: float, end_ms: float, **style: Any) -> None:
    """The mean rates around the ring between two times. `style` goes to `Axes.plot`."""
    ax.plot(response.orientations_deg, response.tuning_hz(start_ms, end_ms), **style)
    ax.set(xlabel="Preferred orientation (°)", ylabel="Rate (Hz)", xticks=[-90, -45, 0, 45, 90])


def plot_sheet(response: Response, ax: "Axes", window_ms: tuple[float, float] | None = None) -> "AxesImage":
    """The four pinwheels of level A: their mean rates in a window of time, or without one their orientation map."""
    if response.level.geometry != "sheet":
        raise SpikekitError("This response is of a ring: simulate level A, or use plot_activity.")
    values = np.degrees(response.geometry.angles) / 2 if window_ms is None else response.mean_hz(*window_ms)
    sheet = np.pad(values.reshape(QUADRANT_POINTS, -1), (0, QUADRANT_POINTS), "symmetric")
    image = ax.imshow(sheet, origin="lower", extent=(0, 2 * QUADRANT_UM, 0, 2 * QUADRANT_UM), cmap="magma")
    if window_ms is None:
        image.set(cmap="hsv", clim=(-90, 90))
    ax.set(xlabel="µm", ylabel="µm")
    return image


def plot_raster(raster: Raster, ax: "Axes") -> None:
    """A dot for each spike."""
    ax.plot(raster.times_ms, raster.neurons, "k.", markersize=1.5)
    ax.set(xlabel="Time (ms)", ylabel="Neuron", xlim=raster.span_ms)


def plot_voltage(raster: Raster, ax: "Axes", **style: Any) -> None:
    """The voltage of the first neuron. `style` goes to `Axes.plot`."""
    if not len(raster.states):
        raise SpikekitError("These neurons have no voltage: draw them with method='representative'.")
    ax.plot(np.linspace(*raster.span_ms, len(raster.states) + 1)[1:], raster.voltage_mv, **style)
    ax.set(xlabel="Time (ms)", ylabel="Voltage (mV)")
