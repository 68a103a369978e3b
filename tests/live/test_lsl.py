"""The real library, in a network namespace of its own, which nothing enters or leaves."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scenes import RATE_HZ
from streams import spikes_of, under_ids

import spikekit

CONFINED = ["unshare", "--map-root-user", "--net"]
SETTINGS = "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\n[lab]\nKnownPeers = {127.0.0.1}\n"


@pytest.mark.slow
def test_samples_come_in_with_a_gap_and_spikes_go_out_with_their_times(baseline, later, tmp_path):
    if find_spec("pylsl") is None:
        pytest.skip("pylsl is not installed")
    if not shutil.which("unshare") or subprocess.run([*CONFINED, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no network namespace to confine the streams to")
    traces, report, settings, out = (tmp_path / name for name in ("traces.npy", "heard.json", "lsl_api.cfg", "out"))
    np.save(traces, later.traces)
    settings.write_text(SETTINGS, encoding="utf-8")
    rig = [*CONFINED, sys.executable, Path(__file__).with_name("lsl_rig.py"), traces, report]
    live = [sys.executable, "-m", "spikekit", "live", "lsl:amplifier", "--using", baseline.folder, "-o", out]
    flags, env = ["--lsl-out", "units", "--wait", "5", "--no-report"], os.environ | {"LSLAPICFG": str(settings)}
    done = subprocess.run([*rig, *live, *flags], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seen = json.loads(report.read_bytes())
    assert seen["status"] == 0, done.stderr

    samples, units = spikes_of(sorting := spikekit.load(out))
    assert under_ids(samples, units, later.trains, baseline.ids).min() > 0.95
    assert [segment.n_samples for segment in sorting.segments] == [60_000, 60_000]
    assert sorting.groups[0].spikes.model.gain == 1  # the millivolts were understood
    assert [int(line.split()[0]) for line in done.stdout.splitlines()] == samples.tolist()
    heard_units, stamps_s = np.array(seen["heard"]).T
    assert heard_units.tolist() == units.tolist()
    np.testing.assert_allclose(stamps_s, samples / RATE_HZ + 0.5 * (samples >= 60_000), atol=0.02)
