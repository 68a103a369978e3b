"""What the benchmarks share: their command line, their recordings and their tables."""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

from spikekit import synth

RECIPES = ["wire", "demo", "dense", "bursts", "drift", "messy"]


def parser(description):
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)


def add_folders(parser):
    words = "folders of cases, one folder for each draw; by default, three draws of spikekit's own recipes"
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER", help=words)


def cases(folders):
    """Pairs of a name and its draws. A case is a folder with recording.raw, meta.json and truth.npz."""
    if not folders:
        for name in RECIPES:
            with tempfile.TemporaryDirectory() as scratch:
                yield name, [synth.generate(name, Path(scratch, str(seed)), seed=seed) for seed in (1, 2, 3)]
        return
    draws = defaultdict(list)
    for folder in folders:
        for truth in sorted(folder.glob("*/truth.npz")):
            draws[truth.parent.name].append(truth.parent)
    if not draws:
        raise SystemExit("No case was found: give folders whose subfolders hold a truth.npz.")
    yield from draws.items()


def header(*titles):
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells):
    """A line of a Markdown table. Floats get three decimals."""
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)
