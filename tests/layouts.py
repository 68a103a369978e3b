"""For each vendor, one sitting of a random drive with random gaps, and what a reader must find in it."""

import struct
from dataclasses import dataclass

import numpy as np
import vendor_files as vendor


@dataclass
class Drive:
    """What all sittings share: the tetrodes in use, from 1, of 32 or more, and a draw for each further choice."""

    n_tetrodes: int
    tetrodes: np.ndarray
    choice: int

    @classmethod
    def draw(cls, rng):
        n_tetrodes = int(rng.choice([32, 40]))
        used = rng.choice(n_tetrodes, rng.choice([1, 2, 3, 3, n_tetrodes - 2]), replace=False)
        return cls(n_tetrodes, np.sort(used) + 1, int(rng.integers(2**30)))

    @property
    def wires(self):
        """From 0."""
        return (4 * self.tetrodes[:, None] - 4 + np.arange(4)).ravel()

    def counts(self, rng, *shape):
        return rng.integers(-2000, 2000, (*shape, len(self.wires))).astype("<i2")


@dataclass
class Written:
    """One sitting. With `by_wire` there is a file for each channel, and any of them may be named."""

    files: list
    microvolts: np.ndarray
    names: list
    times_s: np.ndarray
    by_wire: bool = False
    groups: dict | None = None


def ticks(rng, n_records, size=1, gaps=True):
    """The tick of each record's first sample, and of every sample."""
    skipped = np.zeros(n_records, int)
    skipped[rng.integers(0, n_records, rng.integers(0, 3) * gaps)] = rng.choice([100, 3000, 10**6])
    starts = int(rng.choice([0, 12345, 10**8])) + size * np.arange(n_records) + skipped.cumsum()
    return starts, (starts[:, None] + np.arange(size)).ravel()


def swapped(rng, stamps):
    """Two neighbours in the wrong order, away from any gap."""
    even = np.flatnonzero(stamps[20:] - stamps[:-20] == 20) + 10
    stamps, at = stamps.copy(), rng.choice(even)
    stamps[[at, at + 1]] = stamps[[at + 1, at]]
    return stamps


def tetrodes_of(drive):
    return {str(tetrode): tuple(range(4 * i, 4 * i + 4)) for i, tetrode in enumerate(drive.tetrodes)}


def neuralynx(folder, drive, rng):
    (starts, every), samples = ticks(rng, 3, 512), drive.counts(rng, 3, 512)
    names = [f"CSC{wire + 1}" for wire in drive.wires]
    files = [vendor.write_ncs(folder / f"{n}.ncs", samples[..., c].copy(), starts * 31.25) for c, n in enumerate(names)]
    return Written(files, np.concatenate(samples), names, every / 32000, by_wire=True)


def openephys(folder, drive, rng):
    (starts, every), samples = ticks(rng, 2, 1024), drive.counts(rng, 2, 1024)
    names = [f"CH{wire + 1}" for wire in drive.wires]
    files = [
        vendor.write_continuous(folder / f"100_{n}.continuous", samples[..., c], starts) for c, n in enumerate(names)
    ]
    return Written(files, np.concatenate(samples) / 2, names, every / 30000, by_wire=True)


def openephys_binary(folder, drive, rng):
    (_, every), samples = ticks(rng, 300), drive.counts(rng, 300)
    names = [f"CH{wire + 1}" for wire in drive.wires]
    home = folder / ("Record Node 101/experiment2/recording3", "moved", ".")[rng.integers(3)]
    stored = np.c_[samples, samples[:, :2]]
    file = vendor.write_open_ephys_binary(home, stored, [*names, "AUX1", "ADC1"], swapped(rng, every))
    return Written([file, home / "structure.oebin"], samples / 2, names, every / 30000)


def spikeglx(folder, drive, rng):
    (starts, every), samples = ticks(rng, 3, 100), drive.counts(rng, 3, 100)
    gains = np.random.default_rng(drive.choice).choice([250, 500, 1000], 384)
    done = {"catGTCmdline0": "-ap", "gains": gains}  # CatGT has undone the delays, so the samples come back as they are
    files = [
        vendor.write_spikeglx(folder / f"m_g0_t{trigger}.imec0.ap.bin", part, drive.wires, first, **done)
        for trigger, first, part in zip((2, 9, 10), starts, samples, strict=True)
    ]
    microvolts = np.concatenate(samples) * 0.6e6 / 512 / gains[drive.wires]
    return Written(files, microvolts, [f"AP{wire}" for wire in drive.wires], every / 30000)


def intan(folder, drive, rng):
    (_, every), samples = ticks(rng, 240), drive.counts(rng, 240)
    names, stamps, kind = [f"A-{c:03}" for c in range(samples.shape[1])], swapped(rng, every), drive.choice % 3
    files = [vendor.write_rhd(folder / "info.rhd", samples, None if kind else stamps)]
    if kind:
        stamps.astype("<i4").tofile(folder / "time.dat")
        parts = {"amplifier": samples} if kind == 1 else {f"amp-{n}": samples[:, c] for c, n in enumerate(names)}
        files = [folder / f"{name}.dat" for name in parts]
        for file, part in zip(files, parts.values(), strict=True):
            part.tofile(file)
    return Written(files, 0.195 * samples, names, every / 20000, by_wire=kind == 2)


def axona(folder, drive, rng):
    from neo.rawio import AxonaRawIO

    drive = Drive(16, np.unique((drive.tetrodes - 1) % 16 + 1), 0)
    numbers, samples = ticks(rng, 50)[1], drive.counts(rng, 50, 3)
    numbers[0] = numbers[1] - 1
    frames = np.zeros((50, 3, 64), "<i2")
    frames[..., np.take(AxonaRawIO.channel_memory_offset, drive.wires)] = samples
    packets = (struct.pack("<4sI24x384s16x", b"ADU1", n, x.tobytes()) for n, x in zip(numbers, frames, strict=True))
    (folder / "a.bin").write_bytes(b"".join(packets))
    vendor.write_axona_set(folder / "a.set", drive.tetrodes)
    microvolts = np.concatenate(samples) * 1.5e6 / (1000 * (drive.wires + 1) * 32768)
    names = [f"{tetrode}{letter}" for tetrode in drive.tetrodes for letter in "abcd"]
    times_s = (3 * (numbers[:, None] - numbers[0]) + np.arange(3)).ravel() / 48000
    return Written([folder / "a.bin", folder / "a.set"], microvolts, names, times_s, groups=tetrodes_of(drive))


def blackrock(folder, drive, rng):
    ptp, names = drive.choice % 2, [f"elec{wire + 1}" for wire in drive.wires]
    (starts, every), samples = ticks(rng, 3, 200), drive.counts(rng, 3, 200)
    packets = zip(starts, samples, strict=True)
    if ptp:
        packets = zip(np.rint(swapped(rng, every) * 1e5 / 3).astype(int), np.concatenate(samples)[:, None], strict=True)
    files = [vendor.write_nsx(folder / "a.ns6", packets, names, ptp=ptp)]
    files.append(vendor.write_nsx(folder / "a.ns2", [(0, samples[0])], names, period=30))
    return Written(files, np.concatenate(samples) / 4, names, every / 30000)


def plexon(folder, drive, rng):
    (starts, every), samples = ticks(rng, 3, 80), drive.counts(rng, 3, 80)
    blocks = [
        (5, int(start), drive.wires[c], part[:, c])
        for start, part in zip(starts, samples, strict=True)
        for c in rng.permutation(part.shape[1])
    ]
    vendor.write_plx(folder / "a.plx", blocks, 4, 4 * drive.n_tetrodes)
    names = [f"WB{wire + 1:02}" for wire in drive.wires]
    return Written([folder / "a.plx"], np.concatenate(samples) / 2, names, every / 40000, groups=tetrodes_of(drive))


def spike2(folder, drive, rng):
    samples, names = drive.counts(rng, 100), [f"w{wire}" for wire in drive.wires]
    gains = rng.choice([0.5, 1, 2], len(names))
    vendor.write_smr(folder / "a.smr", [(n, 1, gains[c], 1, 100, samples[:, c].tobytes()) for c, n in enumerate(names)])
    return Written([folder / "a.smr"], samples * gains, names, 1e-3 + np.arange(100) / 25000)


def tdt(folder, drive, rng):
    rate_hz, samples, names = 24414.0625, drive.counts(rng, 4, 64), [f"RSn1 {wire + 1}" for wire in drive.wires]
    if drive.choice % 2:
        wires = zip(drive.wires, np.concatenate(samples).T, strict=True)
        files = [vendor.write_sev(folder / f"tank_block_RSn1_Ch{wire + 1}.sev", own) for wire, own in wires]
        return Written(files, np.concatenate(samples), names, np.arange(256) / rate_hz, by_wire=True)
    starts, every = ticks(rng, 4, 64)
    events = [
        (0x8101, b"RSn1", drive.wires[c] + 1, start / rate_hz, 1e-6 * part[:, c])
        for start, part in zip(starts, samples, strict=True)
        for c in rng.permutation(part.shape[1])
    ]
    vendor.write_tdt(folder, events)
    return Written([folder / "block.tsq", folder / "block.tev"], np.concatenate(samples), names, every / rate_hz)


def spikegadgets(folder, drive, rng):
    (_, every), samples = ticks(rng, 200), rng.integers(-2000, 2000, (200, 4 * drive.n_tetrodes)).astype("<i2")
    wiring = np.sort(np.random.default_rng(drive.choice).permutation(samples.shape[1]).reshape(-1, 4))
    trodes = {tetrode: wiring[tetrode - 1] for tetrode in drive.tetrodes}
    file = vendor.write_rec(folder / "a.rec", samples, swapped(rng, every), trodes, everything=rng.integers(2))
    names = [f"trode{tetrode}chan{wire}" for tetrode, wires in trodes.items() for wire in wires]
    microvolts = samples[:, wiring[drive.tetrodes - 1].ravel()] / 4
    return Written([file], microvolts, names, every / 30000, groups=tetrodes_of(drive))


def neuroscope(folder, drive, rng):
    samples, groups = rng.integers(-2000, 2000, (100, 4 * drive.n_tetrodes)).astype("<i2"), drive.wires.reshape(-1, 4)
    files = [vendor.write_neuroscope(folder / "a.xml", samples.shape[1], groups), folder / "a.dat", folder / "a.lfp"]
    samples.tofile(files[1])
    samples[::16].tofile(files[2])
    names, groups = [*map(str, range(samples.shape[1]))], {str(i + 1): tuple(own) for i, own in enumerate(groups)}
    return Written(files, samples * (20e3 / 65536), names, np.arange(100) / 20000, groups=groups)


def nwb(folder, drive, rng):
    (_, every), samples = ticks(rng, 300), drive.counts(rng, 300)
    columns = {"id": drive.wires, "group_name": np.repeat(drive.tetrodes, 4).astype("S")}
    file = vendor.write_nwb(folder / "a.nwb", samples, swapped(rng, every) / 30000, **columns)
    groups = tetrodes_of(drive) if len(drive.tetrodes) > 1 else None
    return Written([file], samples, [*map(str, drive.wires)], every / 30000, groups=groups)


CONTINUOUS = [neuralynx, openephys, openephys_binary, spikeglx, intan, axona, blackrock, plexon, spike2, tdt]
CONTINUOUS += [spikegadgets, neuroscope, nwb]


def cut_neuralynx(folder, spikes):
    files = [
        vendor.write_neuralynx_spikes(folder / f"TT{n}.ntt", x[..., :32], np.rint(t * 1e6).astype(int))
        for n, (t, x) in spikes.items()
    ]
    return files, [x[..., :32] * np.c_[1:5] for _, x in spikes.values()]


def cut_openephys(folder, spikes):
    files = [folder / f"TT{n}.spikes" for n in spikes]
    for file, (t, x) in zip(files, spikes.values(), strict=True):
        vendor.write_open_ephys_spikes(file, x[..., :40], np.rint(t * 30000).astype(int))
    return files, [x[..., :40] / 2 for _, x in spikes.values()]


def cut_axona(folder, spikes):
    files = [folder / f"a.{n}" for n in spikes]
    for file, (t, x) in zip(files, spikes.values(), strict=True):
        vendor.write_axona_tetrode(file, x, np.rint(t * 96000).astype(int))
    return files, [x for _, x in spikes.values()]


def interleaved(spikes, tick_hz, n_samples):
    """A packet for each wire of each spike, nearly in order of time."""
    rows = [
        (i, round(t[i] * tick_hz), 4 * n - 3 + c, x[i, c, :n_samples])
        for n, (t, x) in spikes.items()
        for i, c in np.ndindex(len(t), 4)
    ]
    return [row[1:] for row in sorted(rows, key=lambda row: row[0])]


def cut_blackrock(folder, spikes):
    return [vendor.write_nev(folder / "a.nev", interleaved(spikes, 30000, 48))], [
        x[..., :48] / 4 for _, x in spikes.values()
    ]


def cut_plexon(folder, spikes):
    vendor.write_plx(folder / "a.plx", [(1, *row) for row in interleaved(spikes, 40000, 32)], 4, 160)
    return [folder / "a.plx"], [x[..., :32] for _, x in spikes.values()]


PRECUT = [cut_neuralynx, cut_openephys, cut_axona, cut_blackrock, cut_plexon]
