"""The learning rules that wire a secondary layer to a mosaic of red and green inputs."""

from dataclasses import dataclass

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.jit import compiled
from spikekit.synth.activity import seeded
from spikekit.synth.checks import choice, number, whole
from spikekit.synth.retina.stimulus import MAX_SIZE, Frames, quilts

RULES = ("novelty", "hebbian", "classical", "oja")
_NOVELTY, _HEBBIAN, _CLASSICAL, _OJA = range(4)
FIELD_RADIUS = 2
_BLOCK_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Network:
    """A mosaic and the contacts on it. Inputs and neurons are both numbered row by row.

    Attributes
    ----------
    red : (size, size), true for a red input and false for a green one.
    weights : (neurons, inputs), never negative.
    """

    red: np.ndarray
    weights: np.ndarray

    @property
    def distances(self) -> np.ndarray:
        """(neurons, inputs) the larger of the row and the column difference."""
        return _distances(len(self.red))

    @property
    def selectivity(self) -> np.ndarray:
        """(neurons,) from -1, only green contacts, to 1, only red ones."""
        return self._shares() @ np.where(self.red.ravel(), 1.0, -1.0)

    @property
    def effective_inputs(self) -> np.ndarray:
        """(neurons,) how many equal contacts would be as concentrated. A lone contact is trivially selective."""
        squares = (self._shares() ** 2).sum(axis=1)
        return np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)

    def _shares(self) -> np.ndarray:
        totals = self.weights.sum(axis=1, keepdims=True)
        return self.weights / np.where(totals > 0, totals, 1)


def learn(
    rule: str = "hebbian",
    *,
    steps: int = 10_000,
    learning_rate: float = 0.001,
    size: int = 15,
    square: int = 5,
    seed: int | np.random.Generator = 0,
) -> Network:
    """Draw a mosaic, and train its secondary layer on one fresh quilt per step.

    Parameters
    ----------
    rule : "novelty" (all other inputs, Δw = εx(x_own − y)), "hebbian" (5×5 inputs, Δw = ε(x − y)y), or one of the
        two that fail: "classical" (Δw = εxy) and "oja" (Δw = ε(x − yw)y).
    steps, learning_rate : keep their product near 10. With no steps the weights are the equal initial ones.
    size : the side of the mosaic.
    square : the side of the quilts' squares; 1 is the control, from which nothing can be learned.
    """
    code = RULES.index(choice("rule", rule, RULES))
    steps, learning_rate = whole("steps", steps, 0, 10**6), number("learning_rate", learning_rate, 0, 1)
    size, rng = whole("size", size, 2, MAX_SIZE), seeded(seed)
    red = rng.random((size, size)) < 0.5
    contacts = _distances(size) > 0 if code == _NOVELTY else _distances(size) <= FIELD_RADIUS
    counts = contacts.sum(axis=1)
    values, inputs = np.repeat(1 / counts, counts), np.nonzero(contacts)[1].astype(np.uint32)
    starts = np.append(0, counts.cumsum()).astype(np.uint32)
    for done in range(0, steps, _BLOCK_STEPS):
        frames = quilts(_BLOCK_STEPS, size=size, square=square, seed=rng)
        _train(_signals(frames, red)[: steps - done], starts, inputs, values, code, learning_rate)
    if not np.isfinite(values.sum()):
        raise SpikekitError(f"The weights of the {rule} rule overflowed: lower steps or learning_rate.")
    weights = np.zeros(contacts.shape)
    weights[contacts] = values
    return Network(red, weights)


def _distances(size: int) -> np.ndarray:
    rows, columns = np.divmod(np.arange(size * size, dtype=np.int16), size)
    return np.maximum(abs(rows[:, None] - rows), abs(columns[:, None] - columns))


def _signals(frames: Frames, red: np.ndarray) -> np.ndarray:
    return np.column_stack([frames.seen_by(red, index) for index in range(red.size)])


@compiled()
def _train(
    signals: np.ndarray, starts: np.ndarray, inputs: np.ndarray, weights: np.ndarray, rule: int, rate: float
) -> None:
    """One step for each row of `signals`. Neuron i owns `inputs` and `weights` from starts[i] to starts[i + 1]."""
    for x in signals:
        for i in range(len(starts) - 1):
            y = 0.0
            for k in range(starts[i], starts[i + 1]):
                y += weights[k] * x[inputs[k]]
            # Every rule has the form Δw = ε(gain·x − loss − decay·w).
            gain = x[i] - y if rule == _NOVELTY else y
            loss = y * y if rule == _HEBBIAN else 0.0
            decay = y * y if rule == _OJA else 0.0
            for k in range(starts[i], starts[i + 1]):
                weight = weights[k] + rate * (gain * x[inputs[k]] - loss - decay * weights[k])
                weights[k] = 0.0 if weight < 0 else weight
