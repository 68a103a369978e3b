"""A NIX file that holds the block of `Sorting.to_neo`."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import h5py
import nixio
from neo.io import NixIO

from spikekit.core.result import Sorting


def write(sorting: Sorting, path: Path) -> None:
    # HDF5 crashes the process when a disk fills up, so the file is made in memory. nixio has no option for that.
    memory, access = io.BytesIO(), h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_fileobj_driver(h5py.h5fd.fileobj_driver, memory)
    with patch("nixio.file.make_fapl", return_value=access):
        writer: Any = NixIO(str(path), mode="ow")
    with writer:
        writer.write_block(sorting.to_neo())
    path.write_bytes(memory.getbuffer())


def is_export(path: Path) -> bool:
    """Our block and nothing else: no signal was added to it since."""
    with suppress(Exception), nixio.File.open(str(path), nixio.FileMode.ReadOnly) as file:
        (block,) = file.blocks
        return block.metadata["neo_name"] == "spikekit" and not any("signal" in a.type for a in block.data_arrays)
    return False
