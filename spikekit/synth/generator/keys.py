"""The keys of a recipe, with their defaults and limits. docs/synthetic.md and docs/troubles.md explain each."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

FORMAT_VERSION = 1
MAX_CONTACTS = 384
MAX_DAYS = 10
# Neuropixels 1.0 has two sites in each row, 32 µm apart, and every other row is moved aside by half of that.
_NEUROPIXELS_X_UM = (16, 48, 0, 32)

Range = tuple[float, float]


def _key(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"limits": (low, high)})


@dataclass(frozen=True)
class ActivityKeys:
    model: Literal["poisson", "cortex", "eci", "retina"] = "poisson"
    rates_hz: tuple[float, float] = _key((3.0, 12.0), 0.001, 200)
    bursting: float = _key(0.0, 0, 1)
    burst_ms: tuple[float, float] = _key((3.0, 8.0), 1, 50)
    poisson_control: bool = False
    options: dict = field(default_factory=dict)


@dataclass(frozen=True)
class ElectrodeKeys:
    layout: Literal["tetrode", "wire", "stereotrode", "linear", "staggered", "neuropixels", "grid"] = "tetrode"
    contacts: int = _key(8, 1, MAX_CONTACTS)
    columns: int = _key(0, 0, MAX_CONTACTS)
    pitch_um: float = _key(20.0, 1, 1000)
    positions_um: Any = None
    groups: int = _key(1, 1, 256)
    dead: int = _key(0, 0, MAX_CONTACTS)
    noisy: int = _key(0, 0, MAX_CONTACTS)
    range_uv: float = _key(0.0, 0, 6389)


@dataclass(frozen=True)
class UnitKeys:
    count: int = _key(6, 0, 500)
    snr: tuple[float, float] = _key((8.0, 24.0), 1, 200)
    separation: float = _key(10.0, 0, 100)
    max_separation: float = _key(1e6, 1, 1e6)
    interneurons: float = _key(0.25, 0, 1)
    upward: float = _key(0.0, 0, 1)
    amplitude_sd: float = _key(0.04, 0, 0.3)
    shrink: float = _key(0.15, 0, 0.6)
    widen: float = _key(0.0, 0, 1)
    drift_um: float = _key(0.0, 0, 200)
    templates: Any = None
    templates_rate_hz: float = _key(0.0, 1000, 200_000)
    scale_templates: bool = False


@dataclass(frozen=True)
class ScatterKeys:
    size: tuple[float, float] = _key((0.0, 0.0), 0, 0.3)
    wire: tuple[float, float] = _key((0.0, 0.0), 0, 0.3)
    width: tuple[float, float] = _key((0.0, 0.0), 0, 0.2)
    shape: tuple[float, float] = _key((0.0, 0.0), 0, 0.3)


@dataclass(frozen=True)
class NoiseKeys:
    amplifier_uv: float = _key(9.0, 0.1, 1000)
    background_cells: int = _key(150, 0, 2000)
    background_uv: float = _key(20.0, 0, 1000)
    field_uv: float = _key(80.0, 0, 2000)
    model_field_uv: float = _key(80.0, 0, 2000)
    hum_uv: float = _key(10.0, 0, 2000)
    hum_hz: float = _key(50.0, 10, 400)
    artefacts_per_min: float = _key(0.0, 0, 600)
    artefact_uv: float = _key(1000.0, 0, 6000)
    common_uv: float = _key(0.0, 0, 1000)
    noisy_uv: float = _key(80.0, 0, 2000)


@dataclass(frozen=True)
class MovementKeys:
    jumps: int = _key(0, 0, 1000)
    jump_um: float = _key(5.0, 0, 200)
    running_um: float = _key(0.0, 0, 200)
    running_s: float = _key(5.0, 0.2, 3600)
    wander_um: float = _key(0.0, 0, 200)
    wander_s: float = _key(60.0, 1, 86_400)
    nonrigid: float = _key(0.0, 0, 1)


@dataclass(frozen=True)
class DayKeys:
    count: int = _key(1, 1, MAX_DAYS)
    shift_um: float = _key(0.0, 0, 200)
    gain: float = _key(1.0, 0.1, 10)
    lost: int = _key(0, 0, 500)
    new: int = _key(0, 0, 500)


@dataclass(frozen=True)
class MuscleKeys:
    size_uv: float = _key(0.0, 0, 2000)
    share: float = _key(0.3, 0.01, 1)
    own: float = _key(0.15, 0, 1)


@dataclass(frozen=True)
class LickKeys:
    size_uv: float = _key(0.0, 0, 6000)
    share: float = _key(0.3, 0.01, 1)
    jitter_ms: float = _key(10.0, 0, 50)


@dataclass(frozen=True)
class LightKeys:
    size_uv: float = _key(0.0, 0, 6000)
    share: float = _key(0.25, 0.01, 1)
    flash_hz: float = _key(20.0, 1, 100)
    flash_ms: float = _key(5.0, 0.1, 100)
    tagged: int = _key(0, 0, 500)
    latency_ms: float = _key(3.0, 0, 50)
    jitter_ms: float = _key(0.1, 0, 10)


@dataclass(frozen=True)
class CouplingKeys:
    pairs: int = _key(0, 0, 250)
    share: float = _key(0.4, 0, 1)
    lag_ms: tuple[float, float] = _key((0.6, 1.2), 0, 50)
    jitter_ms: float = _key(0.1, 0, 10)


@dataclass(frozen=True)
class RemappingKeys:
    pairs: int = _key(0, 0, 250)
    apart_um: float = _key(6.0, 1, 100)
    visits: int = _key(2, 2, 10_000)


@dataclass(frozen=True)
class PurkinjeKeys:
    count: int = _key(0, 0, 250)
    simple_hz: float = _key(70.0, 1, 200)
    complex_hz: float = _key(1.0, 0.01, 10)
    spikelets: float = _key(0.5, 0, 1)
    slow_wave: float = _key(0.3, 0, 2)


@dataclass(frozen=True)
class CopyKeys:
    count: int = _key(0, 0, 500)
    size: float = _key(0.6, 0.01, 1)


@dataclass(frozen=True)
class AxonKeys:
    count: int = _key(0, 0, 500)
    snr: float = _key(8.0, 1, 200)
    speed_m_s: float = _key(0.2, 0.05, 10)
    length_um: float = _key(400.0, 20, 2000)


@dataclass(frozen=True)
class FailureKeys:
    kind: Literal["noisy", "silent", "no_spikes", "railed"] = "noisy"
    count: int = _key(1, 1, 1024)
    channels: Any = None
    start: float = _key(0.5, 0, 1)
    stop: float = _key(1.0, 0, 1)
    noise: float = _key(None, 0, 1000)


@dataclass(frozen=True)
class TransientKeys:
    per_s: float = _key(0.0, 0, 100)
    size_uv: tuple[float, float] = _key((100.0, 300.0), 0, 6000)
    width_ms: tuple[float, float] = _key((0.25, 0.25), 0.1, 5)
    unequal: float = _key(0.1, 0, 1)


@dataclass(frozen=True)
class ToneKeys:
    size_uv: float = _key(0.0, 0, 2000)
    hz: float = _key(1030.0, 10, 20_000)
    harmonics: int = _key(2, 0, 20)
    unequal: float = _key(0.6, 0, 1)


@dataclass(frozen=True)
class CutKeys:
    threshold_sd: float = _key(0.0, 0, 50)
    before_ms: float = _key(0.4, 0.2, 2)
    after_ms: float = _key(1.0, 0.4, 4)
    range_uv: float = _key(0.0, 0, 6389)


@dataclass(frozen=True)
class Recipe:
    format_version: int = _key(FORMAT_VERSION, 1, FORMAT_VERSION)
    description: str = ""
    seconds: float = _key(120.0, 0.01, 86_400)
    seed: int = _key(0, 0, 2**32 - 1)
    rate_hz: float = _key(30_000.0, 5000, 100_000)
    activity: ActivityKeys = ActivityKeys()
    electrode: ElectrodeKeys = ElectrodeKeys()
    units: UnitKeys = UnitKeys()
    scatter: ScatterKeys = ScatterKeys()
    noise: NoiseKeys = NoiseKeys()
    movement: MovementKeys = MovementKeys()
    days: DayKeys = DayKeys()
    muscle: MuscleKeys = MuscleKeys()
    licks: LickKeys = LickKeys()
    light: LightKeys = LightKeys()
    coupling: CouplingKeys = CouplingKeys()
    remapping: RemappingKeys = RemappingKeys()
    purkinje: PurkinjeKeys = PurkinjeKeys()
    copies: CopyKeys = CopyKeys()
    axons: AxonKeys = AxonKeys()
    failures: tuple[FailureKeys, ...] = ()
    transients: TransientKeys = TransientKeys()
    tone: ToneKeys = ToneKeys()
    cut: CutKeys = CutKeys()

    @property
    def n_channels(self) -> int:
        return len(self.contacts_um) * self.electrode.groups

    @property
    def n_samples(self) -> int:
        return round(self.seconds * self.rate_hz)

    @property
    def day_edges(self) -> np.ndarray:
        """The first sample of each day's file, then the total: (days + 1,)."""
        return np.arange(self.days.count + 1) * self.n_samples // self.days.count

    @property
    def moves(self) -> bool:
        """Whether the cells do more than drift together at a steady speed."""
        keys = self.movement
        bends = keys.nonrigid * self.units.drift_um
        return any((keys.jumps * keys.jump_um, keys.running_um, keys.wander_um, self.days.shift_um, bends))

    @property
    def contacts_um(self) -> np.ndarray:
        """Where the contacts of one group lie, (contacts, 3)."""
        keys = self.electrode
        if keys.positions_um is not None:
            return np.pad(keys.positions_um, ((0, 0), (0, 3 - keys.positions_um.shape[1])))
        i = np.arange({"wire": 1, "stereotrode": 2, "tetrode": 4}.get(keys.layout, keys.contacts))
        if keys.layout == "neuropixels":
            return np.column_stack([np.take(_NEUROPIXELS_X_UM, i % 4), keys.pitch_um * (i // 2), 0 * i])
        columns = keys.columns or int(np.ceil(np.sqrt(keys.contacts)))
        places = {
            "tetrode": (i // 2, i % 2),
            "staggered": (i % 2 * 0.75**0.5, i / 2),
            "grid": (i % columns, i // columns),
        }
        x, y = places.get(keys.layout, (0 * i, i))
        return keys.pitch_um * np.column_stack([x, y, 0 * i])
