"""Damages small valid files at random. Each must then give a result or a SpikekitError, soon and in little memory.

    python tests/fuzzing.py [CPU seconds for each kind] [first seed]

prints the kind and seed of each input that does not. `outcome` repeats one. The caps need Linux.
"""

import logging
import random
import re
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import layouts
import numpy as np

import spikekit
from spikekit.core.clock import Segment
from spikekit.io.checks import doubts
from spikekit.io.groups import resolve_groups
from spikekit.io.phy_labels import read_phy_labels
from spikekit.run.times import artefact_spans
from spikekit.synth.generator.recipe import load_recipe

ROOT = Path(__file__).parents[1]
MOST_BYTES, MOST_CPU_S = 2 * 2**30, 5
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
        "labels.tsv": "cluster_id\tgroup\n0\tgood\n1\tnoise\n",
    },
    "groups": {
        "rows.csv": "TT1,0,1,2,3\nTT2,4-7\n",
        "columns.csv": "channel;group;note\n0;left;a\n1;left;\n2;right;b\n",
        "names.json": '{"TT1": [0, 1, 2, 3], "TT2": "4-7"}',
        "probe.json": PROBE,
    },
}
KINDS = ("tables", "groups", "recipes", "vendors", "load")


def make(kind, folder):
    """Valid inputs, each in a folder of its own."""
    folder.mkdir()
    texts = TEXTS.get(kind, {})
    if kind == "recipes":
        texts = {path.name: path.read_text(encoding="utf-8") for path in sorted((ROOT / "datasets").glob("*.toml"))}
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
        shutil.rmtree(folder / "nwb0")  # its parser is HDF5's
    return sorted(folder.iterdir())


def use(kind, folder):
    path = min(folder.iterdir())
    if kind == "recipes":
        load_recipe(path)
    elif kind == "groups":
        resolve_groups(spikekit.read(np.zeros((99, 8)), 30000, probe=path if "probe" in path.name else None), path)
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
        data = spikekit.read(path if folder.name == "cut_axona" else folder)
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


def outcome(kind, folders, seed):
    """None, or the error of a damaged input that is not a plain refusal."""
    rng = random.Random(seed)
    folder = rng.choice(folders)
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    path = rng.choice(files + 8 * [file for file in files if file.suffix in (".json", ".meta", ".oebin")])
    path.write_bytes(damaged(whole := path.read_bytes(), rng))
    try:
        with warnings.catch_warnings(action="ignore"):
            use(kind, folder)
    except spikekit.SpikekitError as error:
        return error.__cause__ if isinstance(error.__cause__, MemoryError) else None
    except (Exception, TooSlow) as error:
        return error
    finally:
        path.write_bytes(whole)


class TooSlow(BaseException):
    pass


def main(seconds=120, seed=0):
    import resource

    def stop(*_):
        raise TooSlow

    logging.disable()
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGPROF, stop)
    with tempfile.TemporaryDirectory() as scratch:
        folders = {kind: make(kind, Path(scratch, kind)) for kind in KINDS}
        spent, counts, seen = dict.fromkeys(KINDS, 0.0), dict.fromkeys(KINDS, 0), set()
        while spent[kind := min(spent, key=spent.get)] < seconds:
            start = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S)
            error = outcome(kind, folders[kind], seed + counts[kind])
            signal.setitimer(signal.ITIMER_PROF, 0)
            if error is not None:
                place = [
                    f
                    for f in traceback.extract_tb(error.__traceback__)
                    if f.filename != __file__ and "spikekit" in f.filename
                ][-1:]
                if (key := (type(error).__name__, *(f"{Path(f.filename).name}:{f.lineno}" for f in place))) not in seen:
                    print(kind, seed + counts[kind], *key, str(error)[:100], flush=True)
                seen.add(key)
            spent[kind], counts[kind] = spent[kind] + time.process_time() - start, counts[kind] + 1
            if sum(counts.values()) % 1000 == 0:
                print(f"{sum(spent.values()):.0f} s: {counts}", flush=True)
    print(f"{len(seen)} faults in {counts} inputs")
    return bool(seen)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
