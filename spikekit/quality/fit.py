"""What it means for a unit that the model which sorted it, and which was learnt elsewhere, no longer fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikekit.core.spikes import Group
from spikekit.core.unit import Unit

LEAST_FIT = 0.9
"""A unit with a lower `model_fit` is not single."""
UNFIT = "the model no longer fits"


def with_model_fit(row: Unit, groups: Sequence[Group]) -> Unit:
    """The row with its `model_fit`, and with no better a verdict than that allows."""
    spikes = groups[row.group].spikes
    if spikes.model is None or not len(spikes.model.fit):
        return row
    fit = float(np.nan_to_num(spikes.model.fit[spikes.components[spikes.clusters == row.unit]]).mean())
    if fit >= LEAST_FIT or row.label == "noise":
        return replace(row, model_fit=fit)
    accuracy, reason = min(row.predicted_accuracy, fit), f"{UNFIT} {1 - fit:.0%} of its spikes"
    return replace(row, model_fit=fit, label="multi", predicted_accuracy=accuracy, reason=reason, partner=-1)
