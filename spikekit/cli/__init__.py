"""The command line: a thin layer over the library."""

import ctypes
import gc
import logging
import os
import sys
from contextlib import suppress

import typer

from spikekit.cli.commands import app
from spikekit.cli.console import Warnings, complain, tolerate_any_text
from spikekit.cli.flags import without_types
from spikekit.core.errors import SpikekitError, one_line

__all__ = ["main"]

FAILED, INTERRUPTED = 1, 130
_M_ARENA_MAX = -8


def main() -> None:
    """Run the command that the process was started with, and exit with its status."""
    # The sorter uses one BLAS thread. Saying so before NumPy loads saves starting the others.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _share_one_heap()
    tolerate_any_text()
    # Loading numba makes objects that never die. Searching them for garbage, again and again and once more on exit,
    # would take a quarter of a short sort.
    gc.set_threshold(50_000)
    status = run(None if sys.argv[1:] else ["--help"])
    gc.freeze()
    sys.exit(status)


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and what one frees lies idle while another grows: a fifth of a probe's memory."""
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def run(arguments: list[str] | None) -> int:
    """The exit status of a command. Whatever goes wrong becomes one line, unless SPIKEKIT_DEBUG is set.

    None takes the arguments of the process, in which Typer then expands wildcards, as shells on Windows do not.
    """
    logger, handler, debug = logging.getLogger("spikekit"), Warnings(), bool(os.environ.get("SPIKEKIT_DEBUG"))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if debug else logging.NOTSET)
    try:
        status = without_types(typer.main.get_command(app)).main(arguments, "spikekit", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        status = INTERRUPTED
    except Exception as error:
        if debug:
            raise
        status = getattr(error, "exit_code", FAILED)
        complain(f"Error: {_message(error)}")
    finally:
        logger.removeHandler(handler)
    if status == INTERRUPTED:
        complain("Stopped. Earlier results are untouched, and the same sort command resumes from its finished groups.")
    return status


def _message(error: Exception) -> str:
    if hasattr(error, "format_message"):  # a usage error, whose class Typer does not export
        command = getattr(getattr(error, "ctx", None), "command_path", "spikekit")
        return f"{' '.join(error.format_message().split())} See {command} --help."
    if isinstance(error, SpikekitError):
        return one_line(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory: lower --jobs, or sort a part with --start, --stop or --use-channels."
    if isinstance(error, OSError):
        return f"{one_line(error)}: check the path, its permissions and the room on its disk."
    return f"{one_line(error)} (a fault in spikekit: set SPIKEKIT_DEBUG=1 for the traceback, and please report it)."
