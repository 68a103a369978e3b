"""An amplifier and a listener on Lab Streaming Layer: python lsl_rig.py TRACES.npy REPORT.json COMMAND...

It runs the command between the two. An outlet listens on every interface, so it only runs in a network namespace that
has none but its own loopback.
"""

import fcntl
import json
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pylsl

RATE_HZ, BLOCK, GAP_AT, GAP_S, PATIENCE_S = 30_000, 300, 60_000, 0.5, 600
SET_FLAGS, UP = 0x8914, 1

assert [name for _, name in socket.if_nameindex()] == ["lo"]
with socket.socket() as handle:
    fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))

traces_mv, report = np.load(sys.argv[1]) / np.float32(1000), Path(sys.argv[2])
info = pylsl.StreamInfo("amplifier", "EEG", traces_mv.shape[1], RATE_HZ, "float32", "test-rig")
channels = info.desc().append_child("channels")
for _ in range(traces_mv.shape[1]):
    channels.append_child("channel").append_child_value("unit", "millivolts")
outlet = pylsl.StreamOutlet(info)
with subprocess.Popen(sys.argv[3:]) as sorter:
    try:
        deadline_s = time.monotonic() + PATIENCE_S
        while not outlet.wait_for_consumers(0.2):
            assert sorter.poll() is None and time.monotonic() < deadline_s
        (found,) = pylsl.resolve_byprop("name", "units", timeout=30)
        listener = pylsl.StreamInlet(found)
        listener.open_stream(30)
        start_s, heard = pylsl.local_clock(), []
        for at in range(0, len(traces_mv), BLOCK):
            outlet.push_chunk(traces_mv[at : at + BLOCK], start_s + (at + BLOCK - 1) / RATE_HZ + GAP_S * (at >= GAP_AT))
            time.sleep(0.002)
        while sorter.poll() is None and time.monotonic() < deadline_s:
            unit, stamp_s = listener.pull_sample(0.1)
            heard += [] if unit is None else [(unit[0], stamp_s - start_s)]
    finally:
        sorter.kill()
report.write_text(json.dumps({"status": sorter.returncode, "heard": heard}), encoding="utf-8")
