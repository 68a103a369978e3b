"""spikekit as one of SpikeInterface's sorters. It has no plug-in API, so the class goes into its own lists."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from spikeinterface.sorters import BaseSorter, sorterlist

import spikekit  # `sort` and `load` are looked up when a sorter runs
from spikekit.core.errors import SpikekitError
from spikekit.core.parameters import Parameters

_RESULT = "result"


class SpikekitSorter(BaseSorter):
    sorter_name = "spikekit"
    sorter_description = "Spike sorting for wires, tetrodes and probes, with a predicted error for every unit."
    handle_multi_segment = True

    @classmethod
    def _dynamic_params(cls) -> tuple[dict[str, Any], dict[str, str]]:
        defaults = {"groups": None, "jobs": None, **asdict(Parameters())}
        return defaults, {name: f"As {name} of spikekit.sort." for name in defaults}

    @classmethod
    def is_installed(cls) -> bool:
        return True

    @classmethod
    def get_sorter_version(cls) -> str:
        return spikekit.__version__

    @classmethod
    def _setup_recording(cls, recording: Any, sorter_output_folder: Path, params: dict, verbose: bool) -> None:
        """spikekit reads the recording as it is, with no copy."""

    @classmethod
    def _run_from_folder(cls, sorter_output_folder: Path, params: dict, verbose: bool) -> None:
        recording = cls.load_recording_from_folder(sorter_output_folder.parent)
        sorting = spikekit.sort(recording, out=sorter_output_folder / _RESULT, **params)
        for group in sorting.groups:
            if group.error:  # SpikeInterface's result has no place for it, and would look complete
                raise SpikekitError(f"Group {group.name} failed: {group.error}")

    @classmethod
    def _get_result_from_folder(cls, sorter_output_folder: Path) -> Any:
        return spikekit.load(Path(sorter_output_folder) / _RESULT).to_spikeinterface()


def register() -> None:
    sorterlist.sorter_dict[SpikekitSorter.sorter_name] = SpikekitSorter
    if SpikekitSorter not in sorterlist.sorter_full_list:
        sorterlist.sorter_full_list.append(SpikekitSorter)
