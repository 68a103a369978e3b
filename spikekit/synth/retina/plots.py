"""Pictures of the retina. Each draws on the matplotlib axes it is given."""

from typing import TYPE_CHECKING

import numpy as np

from spikekit.synth.retina.learning import Network
from spikekit.synth.retina.stimulus import Frames

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RED, _GREEN = np.array([0.80, 0.22, 0.05]), np.array([0.35, 0.78, 0.62])


def plot_mosaic(network: Network, ax: "Axes") -> None:
    """The colour of each input."""
    _signed(np.where(network.red, 1.0, -1.0), ax, "Inputs")


def plot_selectivity(network: Network, ax: "Axes") -> None:
    """The colour that each neuron has come to contact; white for both alike."""
    _signed(network.selectivity.reshape(network.red.shape), ax, f"Selectivity {abs(network.selectivity).mean():.2f}")


def plot_contacts(network: Network, ax: "Axes", *, neuron: int | None = None) -> None:
    """The weights of one neuron (default: the middle one, marked +), in the colours of their inputs."""
    neuron = network.red.size // 2 if neuron is None else neuron
    weights = network.weights[neuron].reshape(network.red.shape)
    _signed(np.where(network.red, 1, -1) * weights / (weights.max() or 1), ax, "Contacts of one neuron")
    ax.plot(*divmod(neuron, len(weights))[::-1], "k+")


def plot_quilt(frames: Frames, ax: "Axes", *, frame: int = 0) -> None:
    """One frame of the stimulus."""
    pixels = np.array([[frames.at(row, column)[frame] for column in range(frames.size)] for row in range(frames.size)])
    ax.imshow(np.pad(pixels, ((0, 0), (0, 0), (0, 1))))
    ax.set(title="Stimulus", xticks=[], yticks=[])


def _signed(values: np.ndarray, ax: "Axes", title: str) -> None:
    values = values[..., None].clip(-1, 1)
    ax.imshow(1 - abs(values) * (1 - np.where(values > 0, _RED, _GREEN)))
    ax.set(title=title, xticks=[], yticks=[])
