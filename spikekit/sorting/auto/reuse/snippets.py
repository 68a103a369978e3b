"""Sort pre-cut spikes with a stored model: find the gain, assign every snippet, and follow the drift."""

from dataclasses import replace

import numpy as np

from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.precut.classifier import Classifier, misfit
from spikekit.sorting.auto.precut.frame import flat
from spikekit.sorting.auto.precut.model import SnippetModel
from spikekit.sorting.auto.precut.sorting import epochs_of, spikes_of, without_baseline
from spikekit.sorting.auto.preprocessing.windows import EPOCHS
from spikekit.sorting.auto.reuse.adaptation import step_towards
from spikekit.sorting.auto.reuse.state import LEAST_GAIN
from spikekit.sorting.auto.stored import Cut
from spikekit.sorting.sampling import sample_rows

_GAINS = np.exp(np.arange(-56, 57) * 0.04)  # from a tenth to tenfold
_TRIED, _FEWEST = 200, 30  # snippets that measure the gain


def _gain_of(model: SnippetModel, waveforms_uv: np.ndarray) -> float:
    """The factor at which the model's shapes leave least of these snippets, if their noise has changed with it."""
    if len(waveforms_uv) < _FEWEST:
        return 1.0
    stage = model.cleaner.stages(np.array([EPOCHS - 1]), _last_bin(model, 1))[0]
    explain, y = model.cleaner.at(int(stage)), flat(model.frame.whiten(waveforms_uv))
    left = np.array([explain.alone(y / np.float32(gain))[1] * gain**2 for gain in _GAINS])
    best = int(np.log(left + 1e-9).mean(axis=1).argmin())
    gain, noise = np.log(_GAINS[best]), np.log(np.median(left[best]) / explain.typical + 1e-9) / 2
    return float(f"{_GAINS[best]:.3g}") if abs(gain) > 1.1 * LEAST_GAIN and abs(noise - gain) < abs(noise) else 1.0


def _last_bin(model: SnippetModel, n: int) -> np.ndarray:
    motion = model.basis.motion
    return np.full(n, 0 if motion is None else motion.guesses[-1])


def _expected(classifier: Classifier, labels: np.ndarray, epochs: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The features that each snippet's component expects of it."""
    out = np.zeros((len(labels), len(classifier.components[0].mean)), np.float32)
    for label, component in enumerate(classifier.components):
        own = labels == label
        out[own] = -component.paths.removed(out[own] - component.mean, epochs[own], bins[own])
    return out


def _with_paths(classifier: Classifier, paths: np.ndarray) -> Classifier:
    pairs = zip(classifier.components, paths, strict=True)
    components = (c._replace(paths=c.paths._replace(by_epoch=path if path.any() else None)) for c, path in pairs)
    return replace(classifier, components=tuple(components))


def _followed(model: SnippetModel, x: np.ndarray, epochs: np.ndarray, bins: np.ndarray) -> Classifier:
    """The classifier with the path that each component takes through these features, from where it was last."""
    components = model.classifier.components
    paths = np.zeros((len(components), EPOCHS, x.shape[1]), np.float32)
    for path, component in zip(paths, components, strict=True):
        path[:] = 0 if component.paths.by_epoch is None else component.paths.by_epoch[-1]
    sums, counts = np.zeros_like(paths[:, 0]), np.zeros(len(components))
    for epoch in np.unique(epochs).tolist():
        classifier, own = _with_paths(model.classifier, paths), epochs == epoch
        labels = classifier(x[own], epochs[own], bins[own])
        expected = _expected(classifier, labels, epochs[own], bins[own])
        good = ~misfit(x[own], expected) & (labels >= 0) & (labels < len(components))
        np.add.at(sums, labels[good], (x[own] - expected)[good])
        np.add.at(counts, labels[good], 1)
        for label, (component, course) in enumerate(zip(components, model.cleaner.courses, strict=False)):
            shape, n = component.mean + paths[label, epoch], counts[label]
            if (change := step_towards(shape, sums[label] / max(n, 1), n, course.shape.spread)) is not None:
                paths[label, epoch:] += change
                sums[label], counts[label] = 0, 0
    return _with_paths(model.classifier, paths)


def apply_model(cut: Cut, group: SnippetGroup) -> tuple[Spikes, np.ndarray, np.ndarray, np.ndarray, Cut, float]:
    """The spikes by component, the features that each had and that its component expected, which of them are misfits,
    the model as it followed them, and their gain.
    """
    model, epochs, n = cut.model, epochs_of(group), len(group.waveforms_uv)
    gain = _gain_of(model, without_baseline(group)(sample_rows(np.arange(n), limit=_TRIED)))
    group = group if gain == 1 else replace(group, waveforms_uv=group.waveforms_uv / np.float32(gain))
    assigned = model(without_baseline(group), np.full(n, EPOCHS - 1), _last_bin(model, n))
    x, bins = assigned.features, assigned.motion_bins
    model = replace(model, classifier=_followed(model, x, epochs, bins))
    assigned = assigned._replace(components=model.classifier(x, epochs, bins))
    expected = _expected(model.classifier, assigned.components, epochs, bins)
    cut = cut._replace(model=model)
    return spikes_of(group, cut, assigned, assigned.components), x, expected, misfit(x, expected), cut, gain
