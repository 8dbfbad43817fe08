"""A logical step on its way through an Opacus optimizer, and its vectors once it has ended."""

import enum
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.adapters.opacus.own_step import added_noise, is_averaged
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import ClippingInput
from fdp_torch.monitor.wealth import Array


class Slot(enum.IntEnum):
    """The reader's rows, in the order in which a step fills them."""

    CLIPPED, NOISED, UNCLIPPED, APPLIED, BEFORE, AFTER = range(6)


class Phase(enum.Enum):
    """How far a step has come: its sum is noised, its update is under way, or that is made."""

    NOISED, UPDATING, UPDATED = range(3)


class Route(enum.Enum):
    """How a step came to its update."""

    STAGES = "through add_noise"
    OWN_NOISE = "with a known clipped sum, but not through add_noise"
    HIDDEN = "round both stages"
    NO_NOISING = "with no noising at all"


@dataclass(kw_only=True)
class Step:
    """What is known of a step beside its vectors.

    Attributes:
        coordinates: the entries at which it is read.
        parts: the rows of each physical batch; None if they were not seen.
        accumulated: the backward passes that Opacus counts as sampled batches of their own.
        divisor: what the optimizer says that it divides the noised sum by.
        unit: what the sums had been divided by when they were read.
        injected: whether the canaries were added to the real sum.
        sum_norm: the norm of this process's clipped sum, where the sample does not give it.
        unread: single numbers that wait on the device until the samples are read.
        kept_cause: why ghost clipping may keep too long a gradient, if that is measured.
    """

    coordinates: Coordinates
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
    scaler_skipped: bool = False
    sum_norm: float | None = None
    kept_norm: tuple[float, str] | None = None
    clipping_inputs: tuple[ClippingInput, ClippingInput] | None = None
    unread: dict[str, Tensor] = field(default_factory=dict)
    kept_cause: str | None = None

    def vectors(self, rows: Array, *, read_noise: bool) -> dict[str, Any]:
        """The step record's arrays, from the reader's ``rows``."""
        fields: dict[str, Any] = {}
        if self.phase is Phase.UPDATED:
            fields["applied"] = rows[Slot.APPLIED]
            if not self.coordinates.is_spot_check:
                fields["weights"] = rows[Slot.BEFORE], rows[Slot.AFTER]
        sums = rows[: Slot.UNCLIPPED]
        clipped, noised = sums if self.unit == 1 else sums * self.unit
        if self.route is Route.STAGES:
            variance = (self.noise_multiplier * self.max_grad_norm) ** 2
            unscaled = "applied" in fields and (fields["applied"] == noised).all()
            if unscaled and is_averaged(noised, clipped, variance, self.divisor):
                noised = noised * self.divisor
            fields["unclipped"] = rows[Slot.UNCLIPPED]
            return fields | {"clipped": clipped, "noised": noised}
        if self.route is Route.NO_NOISING:
            return {"applied": rows[Slot.APPLIED], "skipped_noising": True}
        if self.route is Route.HIDDEN:
            return {}
        noise = added_noise(rows[Slot.APPLIED] * self.divisor, clipped) if read_noise else None
        return {"clipped": clipped, "noised": None if noise is None else clipped + noise}
