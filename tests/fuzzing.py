"""Damages small valid files at random. Each must then give a result or a SpikekitError, soon and in little memory.

    python tests/fuzzing.py [CPU seconds for each input] [first seed] [names of inputs]

prints the input and seed of each case that does not, and of each refusal that names no field. `outcome` repeats one.
The caps need Linux.
"""

import json
import logging
import random
import re
import shutil
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import layouts
import numpy as np
import vendor_files as vendor
from scipy.io import savemat

import spikekit
from spikekit.core.clock import Segment
from spikekit.io.checks import doubts
from spikekit.io.groups import resolve_groups
from spikekit.io.phy_labels import read_phy_labels
from spikekit.run.times import artefact_spans
from spikekit.synth.generator.recipe import load_recipe

ROOT, PACKAGE = Path(__file__).parents[1], Path(spikekit.__file__).parent
MOST_BYTES, MOST_CPU_S = 300 * 10**6, 2
WORDS = [
    *(b"0 -1 1 2 4097 1e308 -1e308 1e-320 nan inf NaN Infinity 99999999999999999999 2147483648 0.5 1,5 n/a".split()),
    *(b'null true [] {} "" "x" [[0]] [0,1e9] {"a":1} - # = , ; " ( ) sample time_ms duration'.split()),
    *(b"", b"\t", b"\n", b"\r", b"\0", b"\xff\xfe", b"9" * 5000, b"[" * 2000, "²".encode(), "٣".encode()),
]
FIELDS = [b"\0" * 8, b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\x01\0\0\0", b"\0\0\xc0\x7f", b"\0\0\x80\x7f"]
PROBE = (
    '{"probes": [{"contact_positions": [[0, 0], [0, 20]], "device_channel_indices": [1, 0], "shank_ids": ["a", "b"]}]}'
)
TEXTS = {
    "tables": {
        "traces.csv": "time (ms),a (uV),b (mV)\n" + "".join(f"{i / 30:.4f},{i % 7},{i % 3}\n" for i in range(40)),
        "truth.csv": "Channel,Unit,time_s\n1,1,0.1\n2,1,0.25\n1,2,0.5\n",
        "truth.txt": "A title\nsample;unit\n3000;a\n7500;b\n9000;a\n",
        "events.tsv": "onset\tduration\tkind\n0.1\t0.01\tlick\n0.5\t0.02\tlick\n",
        "events.txt": "0.100000\t0.200000\tlick\n\\\t10.0\t90.0\n0.500000\t0.500000\t\n",
        "events.csv": "time,stop,led_on\nhh:mm:ss,ms,-\n00:00:00.1,200,1\n00:00:00.5,600,0\n",
        "labels.tsv": "cluster_id\tgroup\n0\tgood\n1\tnoise\n",
    },
    "groups": {
        "rows.csv": "TT1,0,1,2,3\nTT2,4-7\n",
        "columns.csv": "channel;group;note\n0;left;a\n1;left;\n2;right;b\n",
        "names.json": '{"TT1": [0, 1, 2, 3], "TT2": "4-7"}',
        "probe.json": PROBE,
        "probe4.json": '{"chanMap": [1, 0, 2], "xc": [0, 0, 9], "yc": [0, 20, 9], "kcoords": [0, 0, 1], "n_chan": 3}',
        "probe.csv": "x (um),y (um),z,channel,shank\n0,0,0,1,a\n0,20,9,0,a\n9,9,9,2,b\n",
        "probe.prb": "n = 4\nchannel_groups = {1: {'channels': list(range(n)), 'graph': [(0, 1)] * 2,\n"
        "    'geometry': {c: (c % 2 * 16, -20.5 * c) for c in range(n) if c != 7}}}\n",
    },
}
KINDS = ("tables", "groups", "recipes", "vendors", "arrays", "load")


def make(kind, folder):
    """Valid inputs, each in a folder of its own."""
    folder.mkdir()
    texts = TEXTS.get(kind, {})
    if kind == "recipes":
        texts = {
            path.name: path.read_text(encoding="utf-8") for path in sorted((ROOT / "datasets").glob("*.toml"))[::6]
        }
    for name, text in texts.items():
        (folder / name).mkdir()
        (folder / name / name).write_text(text, encoding="utf-8")
    if kind == "load":
        shutil.copytree(ROOT / "tests" / "run" / "stored" / "version-1", folder / "old")
        spikekit.load(folder / "old").save(folder / "new")
    if kind == "vendors":
        rng = np.random.default_rng(0)
        for write in layouts.CONTINUOUS:
            for choice in range(3 if write in (layouts.intan, layouts.blackrock, layouts.tdt) else 1):
                (own := folder / f"{write.__name__}{choice}").mkdir()
                write(own, layouts.Drive(8, np.array([2]), choice), rng)
        for write in layouts.PRECUT:
            (own := folder / write.__name__).mkdir()
            write(own, {2: (np.arange(12) / 2, rng.integers(-100, 100, (12, 4, 50)).astype("<i2"))})
        _more_vendors(folder)
    if kind == "arrays":
        _arrays(folder)
    if kind == "groups":
        fields = {"chanMap": [2.0, 1, 3], "connected": [True, True, False], "xcoords": [0, 9, 0], "ycoords": [0, 9, 20]}
        savemat(_own(folder, "probe.mat"), fields)
    return sorted(folder.iterdir())


def _own(folder, name):
    (folder / name).mkdir()
    return folder / name / name


def _more_vendors(folder):
    samples, waveforms = vendor.counts(200, 4), vendor.counts(12, 4, 32)
    vendor.write_early_open_ephys_spikes(_own(folder, "early.spikes"), waveforms, 3000 * np.arange(12))
    marks = b"".join(struct.pack("<ii", 4000 * i, 0) + x.T.tobytes() for i, x in enumerate(waveforms))
    vendor.write_smr(_own(folder, "marks.smr"), [("TT", 6, 0.5, 4, 12, marks)])
    events = [(0x8201, b"eNeu", 1, i / 10, x[0] * 1e-6) for i, x in enumerate(waveforms)]
    vendor.write_tdt(folder / "cut_tdt", events)
    vendor.write_spikeglx(
        folder / "spikeglx_old" / "m_g0_t0.imec0.ap.bin", samples, geometry=False, catGTCmdline0="-ap"
    )
    node, names = folder / "openephys_probe", ["AP2", "AP1", "AP4", "AP3"]
    vendor.write_open_ephys_binary(node, samples, names, np.arange(200), "Neuropix-PXI-100.ProbeA-LFP")
    probe = vendor.open_ephys_probe("NP1000", [27, 59, 11, 43], [0, 0, 20, 20])
    vendor.write_open_ephys_settings(node / "settings.xml", "0.6.7", [probe], ["ProbeA-AP", "ProbeA-LFP"])
    vendor.write_abf(_own(folder, "neo.abf"), samples[:, 0].copy(), 0)


def _arrays(folder):
    import h5py
    import mtscomp

    samples = vendor.counts(200, 4)
    np.save(_own(folder, "a.npy"), samples)
    np.savez(_own(folder, "a.npz"), data=samples, fs=30000)
    np.savez_compressed(_own(folder, "packed.npz"), data=samples, fs=30000)
    variables = {"notes": np.array(["ab", [1.0]], object), "wire": {"fs": 30000.0, "title": "a", "values": samples}}
    savemat(_own(folder, "a.mat"), variables)
    savemat(_own(folder, "packed.mat"), variables, do_compression=True)
    savemat(_own(folder, "version4.mat"), {"fs": 30000.0, "data": samples}, format="4")
    with h5py.File(_own(folder, "version7.3.mat"), "w") as file:
        file["fs"] = [[30000.0]]
        file.create_dataset("data", data=samples.T, compression="gzip")
    vendor.write_wav(_own(folder, "a.wav"), samples)
    (path := _own(folder, "a.mda")).write_bytes(struct.pack("<5i", -4, 2, 2, 4, 200) + samples.tobytes())
    path.with_name("params.json").write_text('{"samplerate": 30000}', encoding="utf-8")
    samples.tofile(raw := _own(folder, "synthetic").with_name("recording.raw"))
    meta = {"sampling_rate": 30000, "n_channels": 4, "dtype": "int16", "gain_uv": 0.2, "day_samples": [100, 100]}
    meta |= {"groups": [[0, 1, 2, 3]], "channel_positions_um": [[0, 20 * c] for c in range(4)]}
    raw.with_name("meta.json").write_text(json.dumps(meta), encoding="utf-8")
    path, layout = _own(folder, "a.cbin"), {"sample_rate": 30000, "n_channels": 4, "dtype": "int16"}
    mtscomp.compress(
        raw,
        path,
        path.with_suffix(".ch"),
        n_threads=1,
        check_after_compress=False,
        quiet=True,
        chunk_duration=0.003,
        **layout,
    )


def use(kind, folder):
    path = min(folder.iterdir())
    if kind == "recipes":
        load_recipe(path)
    elif kind == "groups":
        probe = path if "probe" in path.name else None
        resolve_groups(spikekit.read(np.zeros((99, 8)), 30000, probe=probe), None if path.name == "probe.csv" else path)
    elif kind == "load":
        sorting = spikekit.load(folder)
        _ = (
            sorting.summary,
            sorting.spike_times,
            [(sorting.spike_train(u), sorting.template(u)) for u in sorting.unit_ids],
        )
    elif path.stem == "truth":
        spikekit.score(([0.1, 0.5], [0, 1]), path, time_unit="s", rate_hz=30000)
    elif path.stem == "events":
        artefact_spans(path, [Segment(30000, 0.0, 30000.0)], 30000.0)
    elif path.stem == "labels":
        read_phy_labels(path)
    else:
        named = folder.name in ("cut_axona", "neo.abf") or kind == "arrays"
        data = spikekit.read(path if named else folder, 30000 if path.suffix == ".npy" else None)
        if continuous := isinstance(data, spikekit.Recording):
            data.read(0, 3000), data.read(-3000)
        doubts(data, {"": range(data.n_channels)} if continuous else {})


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, how = rng.randrange(min(len(data), rng.choice([64, 512, 2048, 10**9])) or 1), rng.randrange(8)
        if how < 4 and (words := list(re.finditer(rb"[\w.+-]+" if how else rb'-?[\d.]+|"\w*"', data[: 2**16]))):
            start, stop = rng.choice(words).span()
            data[start:stop] = rng.choice(WORDS)
        elif how < 6:
            field = rng.choice([*FIELDS, rng.randbytes(4)])[: rng.choice([1, 2, 4, 8])]
            data[at : at + len(field)] = field
        elif how == 6:
            del data[at : at + rng.choice([1, 10, 10**9])]
        else:
            data[at:at] = data[at : at + rng.choice([1, 20, 200])] * rng.choice([1, 50])
    return bytes(data)


def outcome(kind, folders, seed, *, named=False):
    """None, or the error of a damaged input that is not a plain refusal; with `named`, one that names its cause."""
    rng = random.Random(seed)
    folder = rng.choice(folders)
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    path = rng.choice(
        files + 8 * [file for file in files if file.suffix in (".json", ".meta", ".oebin", ".xml", ".ch")]
    )
    path.write_bytes(damaged(whole := path.read_bytes(), rng))
    try:
        with warnings.catch_warnings(action="ignore"):
            use(kind, folder)
    except spikekit.SpikekitError as error:
        return error if isinstance(error.__cause__, MemoryError) or (named and error.__cause__) else None
    except (Exception, TooSlow) as error:
        return error
    finally:
        path.write_bytes(whole)


class TooSlow(BaseException):
    pass


def main(seconds=20, seed=0, *names):
    import resource

    def stop(*_):
        raise TooSlow

    logging.disable()
    signal.signal(signal.SIGPROF, stop)
    with tempfile.TemporaryDirectory() as scratch:
        inputs = {f"{kind}/{own.name}": (kind, own) for kind in KINDS for own in make(kind, Path(scratch, kind))}
        inputs = {key: pair for key, pair in inputs.items() if not names or any(name in key for name in names)}
        for kind, folder in inputs.values():
            use(kind, folder)  # loads the libraries, which the caps do not count
        in_use = int(Path("/proc/self/statm").read_bytes().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + MOST_BYTES, in_use + MOST_BYTES))
        spent, counts, seen = dict.fromkeys(inputs, 0.0), dict.fromkeys(inputs, 0), set()
        while spent[name := min(spent, key=spent.get)] < float(seconds):
            start, (kind, folder), case = time.process_time(), inputs[name], int(seed) + counts[name]
            Path(scratch, "case").write_text(f"{name} {case}", encoding="utf-8")  # stays if a library crashes
            signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S)
            error = outcome(kind, [folder], case, named=kind not in ("load", "recipes"))
            signal.setitimer(signal.ITIMER_PROF, 0)
            if error is not None:
                refused = isinstance(error, spikekit.SpikekitError) and not isinstance(error.__cause__, MemoryError)
                error = error.__cause__ if isinstance(error, spikekit.SpikekitError) else error
                frames = [f for f in traceback.extract_tb(error.__traceback__) if str(PACKAGE) in f.filename]
                key = (
                    "unnamed" if refused else "FAULT",
                    type(error).__name__,
                    *(f"{Path(f.filename).name}:{f.lineno}" for f in frames[-1:]),
                )
                if key not in seen:
                    print(name, case, *key, " ".join(str(error).split())[:100], flush=True)
                seen.add(key)
            before = sum(spent.values()) // 20
            spent[name], counts[name] = spent[name] + time.process_time() - start, counts[name] + 1
            if sum(spent.values()) // 20 > before:
                print(f"{min(spent.values()):.1f} s each: {counts}", flush=True)
    print(f"{(n_faults := sum(key[0] == 'FAULT' for key in seen))} faults in {counts} cases")
    return bool(n_faults)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
