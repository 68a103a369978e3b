"""Stands for an acquisition program: python rig.py FINISHED GROWING RESULT FILE...

It copies the FILEs, which are named in their order, from one folder to the other. Those of samples go in steps that
end within a frame. After its first step it waits for the RESULT to appear, and after its last it dies.
"""

import os
import sys
import time
from pathlib import Path

STEP_BYTES, PAUSE_S, PATIENCE_S = 20_011, 0.004, 600

finished, growing, result = map(Path, sys.argv[1:4])
for name in sys.argv[4:]:
    data, target = (finished / name).read_bytes(), growing / name
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.suffix == ".meta":  # SpikeGLX adds the size when it closes the file
        data = b"".join(line for line in data.splitlines(True) if not line.startswith(b"fileSizeBytes"))
    step = STEP_BYTES if target.suffix in (".dat", ".bin", ".rhd", ".raw") else len(data)
    with target.open("wb", buffering=0) as file:
        for at in range(0, len(data), step):
            file.write(data[at : at + step])
            time.sleep(PAUSE_S)
            began_s = time.monotonic()
            while step == STEP_BYTES and not (result / "sorting.json").exists():
                if at == 0:
                    print("recording", flush=True)
                    at = -1
                if time.monotonic() - began_s > PATIENCE_S:
                    os._exit(2)
                time.sleep(0.01)
    if target.suffix == ".bin" and name != sys.argv[-1]:
        target.with_suffix(".meta").write_bytes((finished / name).with_suffix(".meta").read_bytes())
os._exit(1)
