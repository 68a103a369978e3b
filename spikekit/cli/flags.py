"""Flags that several commands share. A command's parameter has the name of the library's keyword."""

from pathlib import Path
from typing import Annotated, Any, get_args, get_type_hints

from typer import Argument, Context, Option

from spikekit.core.parameters import Parameters

_READING, _CHOOSING, _RUNNING = "Only where the file doesn't say", "What to sort", "Where to run"
_TUNING, _HINTS = "Parameters (the defaults serve every recording)", get_type_hints(Parameters)


def _flag(name: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _parameter(name: str, text: str, panel: str | None = _TUNING) -> Any:
    """The flag of a field of `Parameters`, which checks the value and holds the default."""
    choices, default = [word for word in get_args(_HINTS[name]) if isinstance(word, str)], getattr(Parameters, name)
    text += "" if default is None else f" Default: {default}."
    return _flag("--" + name.replace("_", "-"), "|".join(choices) or "N", text, panel)


def without_types(group: Any) -> Any:
    """The same commands. Newer Typers put `<bool>` after a switch and `<path>` after an argument, with no setting."""
    for command in (group, *group.commands.values()):
        for parameter in command.get_params(Context(command, **group.context_settings)):
            if parameter.param_type_name == "argument" or parameter.is_flag:
                parameter.display_type_rich = lambda ctx: None
    return group


Paths = Annotated[list[Path], Argument(metavar="PATH", help="A file or folder. Several are pooled as one recording.")]
Result = Annotated[Path, Argument(metavar="RESULT", help="A folder that spikekit sort wrote.")]
Out = Annotated[Path, Option("--out", "-o", metavar="OUT", help="Where to write.")]
MaybeOut = Annotated[Path | None, Option("--out", "-o", metavar="OUT", help="Where to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what spikekit wrote there before, and nothing else.")]
Each = Annotated[bool, Option("--each", help="Sort every recording under the folders by itself, into a like tree.")]
NoReport = Annotated[bool, Option("--no-report", help="Leave out report.html.")]
Json = Annotated[bool, Option("--json", help="Print the metrics as JSON.")]
Seconds = Annotated[float | None, _flag("--seconds", "S", "The length of the recording.")]

Rate = Annotated[float | None, _flag("--rate", "HZ", "The sampling rate.", _READING)]
NChannels = Annotated[int | None, _flag("--channels", "N", "The number of channels of raw binary.", _READING)]
Dtype = Annotated[str | None, _flag("--dtype", "TYPE", "The sample type of raw binary. Default: int16.", _READING)]
Gain = Annotated[float | None, _flag("--gain", "UV", "Microvolts per count.", _READING)]
Format = Annotated[str | None, _flag("--format", "NAME", "A format or a Neo reader, such as raw.", _READING)]
Stream = Annotated[str | None, _flag("--stream", "NAME", "The stream to read; info lists them.", _READING)]
Variable = Annotated[str | None, _flag("--variable", "NAME", "The array of a .mat or .npz file.", _READING)]
Snippets = Annotated[
    bool,
    Option(
        "--snippets", help="Take the file's pre-cut spikes, or a 2-D array's rows as spikes.", rich_help_panel=_READING
    ),
]

Groups = Annotated[
    str | None, _flag("--groups", "GROUPS", "Wires sorted together: a size (4), ranges (0-3,4-7) or a file.", _CHOOSING)
]
Probe = Annotated[
    Path | None, _flag("--probe", "FILE", "The sites' positions and wiring: JSON, .mat, .prb or .csv.", _CHOOSING)
]
Channels = Annotated[
    str | None, _flag("--use-channels", "LIST", "Only these channels: names, indexes from 0, or ranges.", _CHOOSING)
]
Start = Annotated[float | None, _flag("--start", "S", "Begin this many seconds into the recording.", _CHOOSING)]
Stop = Annotated[float | None, _flag("--stop", "S", "End this many seconds into the recording.", _CHOOSING)]
Artefacts = Annotated[
    Path | None,
    _flag("--artefacts", "FILE", "A table of times to skip, or the name of events that info lists.", _CHOOSING),
]
Like = Annotated[
    Path | None, _flag("--like", "RESULT", "An earlier result: cells that are still there keep their ids.", _CHOOSING)
]
Using = Annotated[
    Path | None,
    _flag("--using", "RESULT", "Sort with that result's model and curation, and learn no units.", _CHOOSING),
]
Reference = Annotated[
    bool,
    Option(
        "--reference", help="Subtract the median of the wires. Needs three or more groups.", rich_help_panel=_CHOOSING
    ),
]

Jobs = Annotated[int | None, _flag("--jobs", "N", "The number of cores to use. Default: all.", _RUNNING)]
Scheduler = Annotated[
    str | None, _flag("--scheduler", "ADDRESS", "Share the work out over this Dask cluster.", _RUNNING)
]

Method = Annotated[
    str | None, _parameter("method", "auto is the more accurate; patent is the published procedure.", None)
]
Polarity = Annotated[str | None, _parameter("polarity", "The sign of the spikes.")]
ThresholdSd = Annotated[float | None, _parameter("threshold_sd", "The detection threshold in noise SDs.")]
Wavelet = Annotated[str | None, _parameter("wavelet", "The Mexican hat, or a Gaussian's first derivative.")]
ThresholdRatio = Annotated[
    float | None, _parameter("threshold_ratio", "Patent: the threshold, as 0.3 to 0.5 of the largest spikes.")
]
WindowSamples = Annotated[
    int | None, _parameter("window_samples", "Patent: samples in a spike, 32 to 64. Default: 2 ms.")
]
Shapes = Annotated[str | None, _parameter("shapes", "Patent: where typical shapes come from.")]
Lowpass = Annotated[str | None, _parameter("lowpass", "Patent: what is done with the low-pass output.")]
ChunkS = Annotated[float | None, _parameter("chunk_s", "Seconds read at a time; never changes the result.")]
Seed = Annotated[int | None, _flag("--seed", "N", "The same seed gives the same result.")]
