"""The time and memory of a whole process."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil


def measure(*arguments):
    """Wall seconds and peak megabytes of Python run with these arguments, its children included."""
    return measure_command([sys.executable, *map(str, arguments)])


def measure_command(line):
    """The same for any program, given as a list of words."""
    with tempfile.TemporaryFile() as log:
        start_s, peak_bytes = time.perf_counter(), 0
        process = psutil.Popen(line, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
            time.sleep(0.04)
        seconds = time.perf_counter() - start_s
        if process.returncode:
            log.seek(0)
            sys.exit(f"{log.read().decode(errors='replace')}\nThis failed: {subprocess.list2cmdline(line)}")
    return seconds, peak_bytes / 1e6


def measure_sort(recording, out, *flags):
    return measure("-m", "spikekit", "sort", recording, "-o", out, "--overwrite", "--no-report", *flags)
