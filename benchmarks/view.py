"""How quickly the page answers, with a million spikes in the result.

A short sort is repeated in time until it is that large, over a recording of zeros. Each time runs from the key in
Chromium until the page is drawn again. The CPU times of the server and the browser say more on a busy machine.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
import psutil
from playwright.sync_api import sync_playwright

import spikekit
from spikekit.core.clock import Segment
from spikekit.core.recording import Source
from spikekit.quality import judge

ANSWER = """(key) => new Promise((resolve) => {
    document.body.dispatchEvent(new KeyboardEvent("keydown", {...key, bubbles: true}))
    const watch = new MutationObserver(() => {
        if (document.body.classList.contains("busy")) return
        watch.disconnect()
        requestAnimationFrame(() => setTimeout(resolve))
    })
    watch.observe(document.body, {attributeFilter: ["class"]})
})"""
STEPS = ("open", "suggestions and trace", "choose", "clean", "merge")


def enlarged(sorting, n_spikes, raw):
    repeats, length = -(-n_spikes // len(sorting.spike_times)), sum(s.n_samples for s in sorting.segments)
    groups, by_spike = [], ("clusters", "amplitudes_uv", "features", "components", "clipped")
    for group in sorting.groups:
        own = group.spikes
        rows = np.tile(np.arange(len(own.times)), repeats)
        spikes = replace(
            own,
            times=(own.times + length * np.arange(repeats)[:, None]).ravel(),
            frames=own.frames and replace(own.frames, homes=own.frames.homes[rows]),
            **{name: getattr(own, name)[rows] for name in by_spike if len(getattr(own, name))},
        )
        groups.append(replace(group, spikes=spikes, duration_s=repeats * group.duration_s))
    n_channels = 1 + max(channel for group in groups for channel in group.channels)
    with raw.open("wb") as file:
        file.truncate(2 * n_channels * length * repeats)
    source = Source("raw", (str(raw),), {"rate_hz": sorting.rate_hz, "n_channels": n_channels, "dtype": "int16"})
    segments = (Segment(length * repeats, 0.0, sorting.rate_hz),)
    units = judge(groups, segments, sorting.rate_hz)
    return replace(sorting, groups=tuple(groups), segments=segments, source=source, units=units)


def clocks(server):
    """Seconds on the wall, and of CPU in the server and in the browser."""
    browser = 0.0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            browser += sum(child.cpu_times()[:2]) * ("chrom" in child.name())
    return np.array([time.perf_counter(), sum(psutil.Process(server.pid).cpu_times()[:2]), browser])


def measured(folder, browser):
    """The clocks for each of `STEPS`: from the start of the command for the first two, and then medians."""
    words = [sys.executable, "-m", "spikekit", "view", folder, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server, browser.new_page() as page:

        def settled():
            page.locator("#flags").get_by_text("Looking…").wait_for(state="detached", timeout=0)
            page.locator("#traces[hidden], #amplitudes h2 span:not(:empty)").first.wait_for(state="attached", timeout=0)

        def timed(key, shift=False):
            settled()
            before = clocks(server)
            page.evaluate(ANSWER, {"key": key, "shiftKey": shift})
            return clocks(server) - before

        try:
            start = clocks(server)
            page.set_viewport_size({"width": 1536, "height": 860})
            page.goto(server.stdout.readline().split()[-1], timeout=0)
            page.locator("body[data-drawn]").wait_for(timeout=0)
            opening, choices, cleanings, merges = clocks(server) - start, [], [], []
            settled()
            whole = clocks(server) - start
            for _ in range(5):
                choices.append(timed("ArrowDown"))
                cleanings.append(timed("c"))
                timed("ArrowDown", shift=True)
                merges.append(timed("g"))
                timed("z")
                timed("ArrowUp")
                timed("ArrowUp")
        finally:
            server.kill()
    return opening, whole, *(np.median(step, axis=0) for step in (choices, cleanings, merges))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=["dense", "drive", "pixels"], help="recipes or result folders")
    parser.add_argument("--spikes", type=int, default=1_000_000)
    arguments = parser.parse_args()
    common.header("case", "units", "spikes", *(f"{step}: wall, server, browser (s)" for step in STEPS))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        for case in arguments.cases:
            with tempfile.TemporaryDirectory() as scratch:
                if Path(case).is_dir():
                    short = spikekit.load(case)
                else:
                    short = spikekit.sort(spikekit.synth.generate(case, Path(scratch, "made"), seconds=30))
                large = enlarged(short, arguments.spikes, Path(scratch, "zeros.raw"))
                steps = measured(large.save(Path(scratch, "result")), browser)
                cells = (", ".join(f"{seconds:.2f}" for seconds in step) for step in steps)
                common.row(Path(case).name, len(large.units), f"{len(large.spike_times):,}", *cells)


if __name__ == "__main__":
    main()
