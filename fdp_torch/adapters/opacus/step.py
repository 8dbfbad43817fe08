"""What is known of one logical step while it goes through an Opacus optimizer.

The tracker fills in a `Step` stage by stage, and the recorder makes the checks' record of it.
"""

import enum
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.adapters.opacus.piece_samples import SampledPieces
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.monitor.coordinates import Coordinates


class Slot(enum.IntEnum):
    """The rows of a step's reader."""

    CLIPPED = 0
    NOISED = 1
    UNCLIPPED = 2
    APPLIED = 3
    WEIGHTS_BEFORE = 4
    WEIGHTS_AFTER = 5


class Phase(enum.Enum):
    """How far a step has come. `tracker` shows what leads from one to the next."""

    IDLE = "no step is under way"
    NOISING = "add_noise is running"
    NOISED = "the noised sum waits for the update"
    UPDATING = "the inner optimizer is stepping"
    UPDATED = "the weights have changed"


class Route(enum.Enum):
    """How a step came to its update."""

    STAGES = "through add_noise"
    OWN_NOISE = "with a known clipped sum, but not through add_noise"
    HIDDEN = "round both stages"
    NO_NOISING = "with no noising at all"


@dataclass(kw_only=True)
class Step:
    """One logical step. Its samples wait on the device, in its ``reader``.

    Attributes:
        number: its place in the audit, from 1.
        rate: the chance that a record is in it, as the loader has it.
        present: which tensors [tensors] train in it.
        took_part: which canaries [canaries] are in it.
        parts: the rows of each physical batch; None if they were not seen.
        accumulated: the backward passes that Opacus counts as sampled batches of their own.
        divisor: what the optimizer says that it divides the noised sum by.
        unit: what the sums had been divided by when they were read.
        injected: whether the canaries were added to the real sum.
        sum_norm: the norm of this process's clipped sum, where the sample does not give it.
        on_device: single numbers and small samples that wait there until the samples are read.
        kept_cause: why ghost clipping may keep too long a gradient, if that is measured.
        pieces: the samples of its physical batches, if it has several and they were read.
        count_std: the stated noise on the count of adaptive clipping, if it has one.
    """

    number: int
    reader: TensorReader
    route: Route
    phase: Phase
    noise_multiplier: float
    max_grad_norm: float
    rate: float
    present: NDArray[np.bool_]
    took_part: NDArray[np.bool_]
    parts: list[int] | None
    accumulated: int
    divisor: float
    unit: int
    injected: bool = False
    sum_norm: float | None = None
    on_device: dict[str, Tensor] = field(default_factory=dict)
    kept_cause: str | None = None
    pieces: SampledPieces | None = None
    count_std: float | None = None

    @property
    def coordinates(self) -> Coordinates:
        """The entries at which it is read."""
        return self.reader.coordinates

    @property
    def is_split(self) -> bool:
        """Whether it was seen to come in several physical batches."""
        return self.parts is not None and len(self.parts) > 1
