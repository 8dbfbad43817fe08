"""The check that a step's real clipped sum is not rounded to half precision.

It needs no probe, and sees the sum of a whole logical batch, however many passes that took. It
yields a ``sensitivity`` finding where the sum is so long that a clipped gradient can move it by
more than C, and otherwise a warning.

A *thorough* step is one of the few at which the costly checks run; see `record.is_thorough`.
"""

import math
from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor import half_precision
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.half_precision import Format
from fdp_torch.monitor.record import CLIPPING_TOLERANCE, StepRecord
from fdp_torch.results.findings import Finding, Statement
from fdp_torch.runtime.rounding import round_down

# A float32 sum of very few unclipped half-precision rows fits half precision without any rounding.
# Of 8 such rows only half of the entries do, so 16 entries all fit once in 20,000 times.
_LEAST_ROWS = 8


class RoundedSum(Check):
    """Looks at thorough steps, and at every step while records move the sum too far."""

    name = "rounded_sum"
    needs = ("clipped",)
    takes_spot_checks = False

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        if not (record.is_thorough or self.wants_full_reads):
            return
        self.wants_full_reads = False
        if record.rows is not None and record.rows < _LEAST_ROWS:
            return
        rounded = _rounded_part(record)
        if rounded is None:
            return
        rounded_to, spacing = rounded
        # A gradient of length 1 along the spacings u has a mean square move ≥ Σ|g|·u = |u|.
        move = math.sqrt(spacing)
        if move <= 1 + CLIPPING_TOLERANCE:
            yield from half_precision.undermined(rounded_to)
            return

        self.wants_full_reads = True
        message = (
            f"the clipped sum is rounded to {rounded_to.name}, and is so long that one clipped "
            "gradient flips many roundings: it can move this step's sum by at least "
            f"{round_down(move, decimals=2)} times the clipping norm"
        )
        yield Finding("sensitivity", record.step, message, remedy=half_precision.REMEDY, reach=move)


def _rounded_part(record: StepRecord) -> tuple[Format, float] | None:
    """The finest format among the rounded tensors, and the norm of their entries' spacings.

    That norm is in units of C. It can be too low, since not every entry is sampled.
    """
    assert record.clipped is not None
    coordinates = record.coordinates
    sampled = record.clipped.copy()
    sampled[coordinates.canary_at] = 0

    formats = []
    spacings = []
    for part, is_trained in zip(coordinates.parts, record.present, strict=True):
        if is_trained and (rounded_to := half_precision.format_of_tensor(sampled[part])):
            formats.append(rounded_to)
            spacings.append(rounded_to.spacing(sampled[part]))
    if not formats:
        return None

    finest = max(formats, key=lambda each: each.bits)
    spacing = float(np.linalg.norm(np.concatenate(spacings)))
    if record.measured_sum is not None and finest.holds(sampled).all():
        # Every tensor is rounded, and no entry's spacing is below 2^-bits of its size.
        whole_length, _ = record.measured_sum
        spacing = max(spacing, whole_length / 2**finest.bits)
    return (finest, spacing / record.max_grad_norm) if math.isfinite(spacing) else None
