"""How a cell's spikes differ from one another, beyond the noise. benchmarks/scatter.py measures it on real cells."""

from dataclasses import astuple, dataclass

import numpy as np

from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.waveforms import PHASES

_POOL = 2**18
_STRIDE = 162_013  # odd and near _POOL / φ, so that spikes close in time draw from far apart in the pool
_SHAPE_MS = 0.15  # the SD of the Gaussian autocorrelation of a change in shape


@dataclass(frozen=True, eq=False)
class Scatter:
    """One cell's `sds` of size, of size on each wire, of width and of shape, as shares.

    `white` and `smooth` are pools of noise of SD 1. A spike's position says where it draws from them, so that nothing
    is kept for each spike and wire.
    """

    sds: np.ndarray
    seed: tuple[int, ...]
    white: np.ndarray
    smooth: np.ndarray

    def vary(self, sizes: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(self.seed)
        return sizes * rng.lognormal(0, self.sds[0], len(sizes)), widths * rng.lognormal(0, self.sds[2], len(widths))

    def gains(self, positions: np.ndarray, n_samples: int, n_contacts: int) -> np.ndarray:
        """What multiplies the spikes at `positions`: (spikes, samples, contacts)."""
        firsts = np.rint(positions * PHASES).astype(np.int64)[:, None] * _STRIDE % _POOL
        wires = 1 + self.sds[1] * self.white[(firsts + np.arange(n_contacts)) % _POOL]
        shapes = 1 + self.sds[3] * self.smooth[(firsts + np.arange(n_samples)) % _POOL]
        return shapes[:, :, None] * wires[:, None, :]


def draw_scatters(recipe: Recipe, seed: tuple[int, ...]) -> list[Scatter | None]:
    """One for each unit of a group. Within a range, a cell's SDs are drawn with the small ones more likely."""
    (least, most), n = np.transpose(astuple(recipe.scatter)), recipe.units.count
    if not most.any():
        return [None] * n
    rng = np.random.default_rng(seed)
    white, rough = rng.standard_normal((2, _POOL))
    passed = np.exp(-((np.pi * np.fft.rfftfreq(_POOL, 1000 / recipe.rate_hz) * _SHAPE_MS) ** 2))
    smooth = np.fft.irfft(np.fft.rfft(rough) * passed)
    pools = white.astype(np.float32), (smooth / smooth.std()).astype(np.float32)
    sds = least + (most - least) * rng.random((n, len(least))) ** 2
    return [Scatter(row, (*seed, unit + 1), *pools) for unit, row in enumerate(sds)]
