"""How version-1/ was made. It stands for users' old results, so it is never made again: a new format gets its own.

From tests/: python -m run.stored.make FOLDER
"""

import sys

import numpy as np
import scenes

folder, scene = sys.argv[1], scenes.scene([(14, 7), (10, 11)], seconds=5)
scene.traces[60_000:60_100] = np.nan
scene.sort(out=folder, report=False)
rows = sorted((sample, cell) for cell, train in enumerate(scene.trains) for sample in train)
np.savetxt(f"{folder}-truth.csv", rows, fmt="%d", delimiter=",", header="sample,unit", comments="")
