"""The command `spikekit live`. Spikes go to standard output, and all else to standard error."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import spikekit
from spikekit.cli import flags
from spikekit.cli.console import complain

_READING = ("rate_hz", "n_channels", "dtype", "gain_uv", "format", "stream")
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def _stopping() -> Iterator[threading.Event]:
    """An event that the first Ctrl-C sets, so that no block is left half done. A second one interrupts as usual."""
    stop = threading.Event()
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    before = before if threading.current_thread() is threading.main_thread() else {}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def on_signal(*_: object) -> None:
        stop.set()
        restore()

    for number in before:
        signal.signal(number, on_signal)
    try:
        yield stop
    finally:
        restore()


def _printer(stop: threading.Event) -> Callable[[Sequence[int], Sequence[int], Sequence[float]], None]:
    def emit(samples: Sequence[int], units: Sequence[int], times_s: Sequence[float]) -> None:
        try:
            sys.stdout.write("".join(map("{}\t{}\t{:.6f}\n".format, samples, units, times_s)))
            sys.stdout.flush()
        except OSError:  # the program that read them has gone
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            complain("Standard output was closed, so the run ends.")
            stop.set()

    return emit


def live(
    context: Context,
    source: Annotated[str, Argument(metavar="SOURCE", help="A recording that is being written, or lsl:NAME.")],
    using: Annotated[Path, Option(metavar="RESULT", help="The result whose model and curation sort the spikes.")],
    out: flags.Out,
    replay: Annotated[bool, Option("--replay", help="Play a finished recording at its own pace.")] = False,
    from_now: Annotated[bool, Option("--from-now", help="Pass over what the file holds already.")] = False,
    wait_s: Annotated[
        float | None, Option("--wait", metavar="S", help="End after so long without new samples. Default: 10.")
    ] = None,
    lsl_out: Annotated[
        str | None, Option(metavar="NAME", help="Send the spikes as an LSL stream too, which the local network sees.")
    ] = None,
    no_report: flags.NoReport = False,
    overwrite: flags.Overwrite = False,
    start_s: flags.Start = None,
    stop_s: flags.Stop = None,
    rate_hz: flags.Rate = None,
    n_channels: flags.NChannels = None,
    dtype: flags.Dtype = None,
    gain_uv: flags.Gain = None,
    format: flags.Format = None,
    stream: flags.Stream = None,
) -> None:
    """Sort while the rig records. Each spike is a line: its sample, its unit, and its time in seconds."""
    from spikekit.cli.summaries import describe_sorting
    from spikekit.live.session import Choices, run

    choices = Choices(
        replay=replay,
        start_s=start_s,
        stop_s=stop_s,
        from_now=from_now,
        wait_s=wait_s,
        lsl_out=lsl_out,
        overwrite=overwrite,
        reading={name: context.params[name] for name in _READING if context.params[name] is not None},
    )
    with _stopping() as stop:
        sorting = run(source, using, out, choices, _printer(stop), complain, stop.is_set)
    for line in (*describe_sorting(sorting), f"The result is in {out}"):
        complain(line)
    if not no_report:
        complain(f"The report is {spikekit.report.write_report(sorting, out.expanduser())}")
