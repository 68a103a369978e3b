"""A NIX file that holds the block of `Sorting.to_neo`."""

from pathlib import Path

from neo.io import NixIO

from spikekit.core.result import Sorting


def write(sorting: Sorting, path: Path) -> None:
    with NixIO(str(path), mode="ow") as io:
        io.write_block(sorting.to_neo())
