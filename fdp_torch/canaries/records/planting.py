"""All that an audit of canary records needs to know from before the training."""

from dataclasses import dataclass

from torch import Tensor

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.existing import Origin, Relabelling
from fdp_torch.canaries.records.overlap import Overlap


@dataclass(frozen=True, eq=False)
class Planting:
    """The ``records``, their coins ``member`` [canaries], and the ``seed`` of both.

    Attributes:
        origin: where they were read, unless they are made up.
        relabelling: how mislabelled ones got their labels.
        initial_margins: their scores [canaries] in the initial model, if that was given.
        initial_logits: its logits on them [canaries, classes], if their score is "whitened".
        overlap: of made-up canaries' gradients there, if it was a module.
        visible: the share of its effect on the weights that each can show, by those gradients.
        training_norms: of some of their gradients, as training takes them.
        initial_weights: that module's trainable weights by name, unless they were too many.
    """

    records: CanaryRecords
    member: Tensor
    seed: int = 0
    origin: Origin | None = None
    relabelling: Relabelling | None = None
    initial_margins: Tensor | None = None
    initial_logits: Tensor | None = None
    overlap: Overlap | None = None
    visible: float | None = None
    training_norms: tuple[float, ...] = ()
    initial_weights: dict[str, Tensor] | None = None

    @property
    def saw_a_module(self) -> bool:
        """Whether the initial model's weights or gradients were looked at."""
        return bool(self.initial_weights or self.training_norms) or self.overlap is not None

    @property
    def held_out(self) -> Tensor | None:
        """Where the canaries are in the user's data set [canaries], if they are records of it."""
        if self.origin is None or self.records.kind != "held_out":
            return None
        return self.origin.indices
