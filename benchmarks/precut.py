"""Pre-cut spikes: accuracy on labelled public sets, and how many of the labs' own Axona cells come back.

    python benchmarks/precut.py DATA [--seed 0]

DATA is the folder of public recordings (datasets/README.md). The peers work on eight principal components: isosplit,
which is MountainSort5's clustering, and a Gaussian mixture whose size BIC chooses.
"""

from importlib.util import find_spec
from pathlib import Path

import common
import numpy as np
from scipy.io import loadmat
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

import spikekit

BACK = 0.8


def labelled_sets(data):
    """Each set's name, waveforms (spikes, channels, samples), rate, times in seconds, and labels: -1 for no cell."""
    hc1 = loadmat(data / "hc1-cut" / "d533101.mat")
    labels = np.where(hc1["label"].ravel() == 1, 1, -1)
    yield "hc1, the intracellular cell", hc1["ec_spikes"].transpose(2, 0, 1), 1e4, hc1["ec_st"].ravel() / 1e4, labels
    for folder in ("pedreira2012-cut", "martinez2009-cut"):
        for path in sorted((data / folder).glob("*_spikes.npy")):
            labels = np.load(path.with_name(path.name.replace("spikes", "labels"))).astype(int)
            name = f"{folder[:8].title()} {path.name[3:5]}"
            yield name, np.load(path)[:, None], 24e3, None, np.where(labels > 0, labels, -1)


def peer_labels(waveforms, seed):
    scores = PCA(8, random_state=seed).fit_transform(waveforms.reshape(len(waveforms), -1))
    fits = [GaussianMixture(n, random_state=seed).fit(scores) for n in range(1, 21)]
    yield "Gaussian mixture", min(fits, key=lambda fit: fit.bic(scores)).predict(scores)
    if find_spec("isosplit6"):
        from isosplit6 import isosplit6

        yield "isosplit", isosplit6(scores.astype(float))


def lab_cells(data, seed):
    """For each cut cell: its name and size, and the spikes of the unit that holds most of it, all and the cell's."""
    for folder in sorted(data.glob("axona-*")):
        sorting = spikekit.sort(folder, seed=seed)
        for group in sorting.groups:
            for path in folder.glob(f"*_{group.name}.cut"):
                text = path.read_text(encoding="latin-1")
                cut = np.array(text.split("Exact_cut_for")[1].split("\n", 1)[1].split(), int)
                for cell in np.unique(cut[cut > 0]):
                    units, counts = np.unique(group.spikes.clusters[cut == cell], return_counts=True)
                    name = f"{folder.name}, tetrode {group.name}, cell {cell}"
                    yield name, counts.sum(), np.sum(group.spikes.clusters == units[counts.argmax()]), counts.max()


def main():
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for index, (name, waveforms, rate_hz, times_s, labels) in enumerate(labelled_sets(given.data)):
        found = {"spikekit": spikekit.sort(waveforms, rate_hz, times_s=times_s, seed=given.seed).spike_clusters}
        found.update(peer_labels(waveforms, given.seed))
        if index == 0:
            common.header("set", *found)
        common.row(name, *(spikekit.score(each, labels).mean_accuracy for each in found.values()))

    print()
    common.header("the lab's cell", "spikes", "share in one unit", "share of that unit")
    shares = []
    for name, n_cell, n_unit, n_both in lab_cells(given.data, given.seed):
        common.row(name, n_cell, n_both / n_cell, n_both / n_unit)
        shares.append(n_both / n_cell)
    print(f"\n{np.sum(np.array(shares) >= BACK)} of {len(shares)} have {BACK:.0%} of their spikes in one unit.")


if __name__ == "__main__":
    main()
