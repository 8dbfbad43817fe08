"""How far the user's own records move the weights where the canaries do.

This goes into the forecast alone. The canaries, their number and their scores do not depend on it.
"""

import math

from torch import Tensor
from torch.nn import functional

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.gradients import Gradients, NoGradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.sample import Sample
from fdp_torch.canaries.records.tasks import IGNORED
from fdp_torch.canaries.records.visibility import USUAL_MU, unmixing

_REAL, _CANARIES = 24, 96


def _as_batch(sample: Sample, layout: Layout, place: int, like: CanaryRecords) -> CanaryRecords:
    """The sample's record at ``place``, in the form that canaries have."""
    mask = sample.masks[place] if sample.is_tokens else ...
    inputs = sample.input_of(sample.dataset[sample.indices[place]])[mask]
    labels = (sample.labels or sample.inputs)[place].long()
    if layout.task == "classification":
        targets = labels.reshape(())
    elif layout.task == "seq2seq":
        targets = labels[labels != IGNORED]
    elif layout.task == "causal_lm" and not layout.is_shifted:
        targets = functional.pad(labels[mask][1:], (0, 1), value=IGNORED)
    else:
        targets = labels[mask]
    return CanaryRecords(layout.task, like.kind, inputs[None], targets[None])


def _real_gradients(real: list[CanaryRecords], gradients: Gradients) -> Tensor:
    try:
        return functional.normalize(gradients.in_training(real))
    except NoGradients:
        # The model's own message might quote a record.
        raise NoGradients("the model's gradients failed on the real records") from None


def crowding_by(
    sample: Sample, layout: Layout, canaries: CanaryRecords, gradients: Gradients
) -> float:
    """The variance that all real records add to a canary's score, in units of the noise's.

    Each is taken to move them as far as a canary, in a direction of its own.
    """
    places = range(min(_REAL, len(sample.indices)))
    batches = [_as_batch(sample, layout, place, canaries) for place in places]
    if not (real := [batch for batch in batches if (batch.targets != IGNORED).any()]):
        return 0.0
    cosines, mixing = [], None
    # Sketches overlap by chance. The product of two independent ones has no such bias.
    for sketcher in [gradients] if gradients.is_exact else [gradients, gradients.redrawn()]:
        units = functional.normalize(sketcher.of_scores(canaries[:_CANARIES]))
        if mixing is None:
            mixing = unmixing(units @ units.T * len(canaries) / _CANARIES)
        best = functional.normalize(mixing @ units)
        cosines.append(best @ _real_gradients(real, sketcher).T)
    squares = cosines[0] * cosines[-1]
    # In a large data set, the estimate's own error would count for much.
    shown = float(squares.mean() - squares.std() / math.sqrt(squares.numel()))
    return len(sample.dataset) * USUAL_MU**2 * max(shown, 0.0)
