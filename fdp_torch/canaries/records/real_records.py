"""How far the user's own records move the weights where the canaries do.

This goes into the forecast alone. The canaries, their number and their scores do not depend on it.
"""

import math

from torch.nn import functional

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.existing import can_be_scored, inputs_and_targets
from fdp_torch.canaries.records.gradients import Gradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.sample import Sample
from fdp_torch.canaries.records.visibility import USUAL_MU, unmixing

# The gradients of so many real records are compared with those of so many canaries.
_REAL = 24
_CANARIES = 96


def _as_batches(sample: Sample, layout: Layout) -> list[CanaryRecords]:
    """Some of the sample's records that the loss counts, each as a batch of its own."""
    records = [sample.dataset[index] for index in sample.indices[:_REAL]]
    rows = [inputs_and_targets(each, layout) for each in records if can_be_scored(each, layout)]
    return [
        CanaryRecords(layout.task, "held_out", inputs[None], targets[None])
        for inputs, targets in rows
    ]


def crowding_by(
    sample: Sample, layout: Layout, canaries: CanaryRecords, gradients: Gradients
) -> float:
    """The variance that all real records add to a canary's score, in units of the noise's.

    Each is taken to move them as far as a canary, in a direction of its own.
    """
    real = _as_batches(sample, layout)
    if not real:
        return 0.0
    cosines = []
    mixing = None
    # Sketches overlap by chance. The product of two independent ones has no such bias.
    for sketcher in [gradients] if gradients.is_exact else [gradients, gradients.redrawn()]:
        units = functional.normalize(sketcher.of_scores(canaries[:_CANARIES]))
        if mixing is None:
            mixing = unmixing(units @ units.T * len(canaries) / _CANARIES)
        best = functional.normalize(mixing @ units)
        cosines.append(best @ functional.normalize(sketcher.in_training(real)).T)
    squares = cosines[0] * cosines[-1]
    # In a large data set, the estimate's own error would count for much.
    shown = float(squares.mean() - squares.std() / math.sqrt(squares.numel()))
    return len(sample.dataset) * USUAL_MU**2 * max(shown, 0.0)
