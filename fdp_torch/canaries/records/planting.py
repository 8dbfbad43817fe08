"""All that an audit of canary records needs to know from before the training."""

from dataclasses import dataclass

from torch import Tensor

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.overlap import Overlap


@dataclass(frozen=True, eq=False)
class Planting:
    """The ``records``, their coins ``member`` [canaries], and the ``seed`` of both.

    Attributes:
        initial_margins: their scores [canaries] in the initial model, if that was given.
        overlap: of their gradients there, if it was a module.
        visible: the share of its effect on the weights that each can show, by those gradients.
        training_norms: of some of their gradients, as training takes them.
        initial_weights: that module's trainable weights by name, unless they were too many.
    """

    records: CanaryRecords
    member: Tensor
    seed: int = 0
    initial_margins: Tensor | None = None
    overlap: Overlap | None = None
    visible: float | None = None
    training_norms: tuple[float, ...] = ()
    initial_weights: dict[str, Tensor] | None = None
