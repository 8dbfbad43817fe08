"""The check that each entry gets noise of its own, and not one value for a tensor or a row.

It reads `StepRecord.broadcast`, and yields a ``shared_noise`` finding.
"""

from collections.abc import Iterator

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Code, Gap

# The kinds whose checks need `has_separate_noise`, and so pass over such a step.
_HIDDEN_KINDS = (
    "no_noise",
    "noise_scale",
    "noise_mean",
    "noise_shape",
    "noise_depends_on_data",
    "repeated_noise",
    "update",
)
HIDDEN_BY_SHARING = Gap.not_offered(
    "entries share their noise, which hides it; mend that first", Code.HIDDEN
)
_REMEDY = "Draw the noise in each tensor's full shape, as torch.randn_like does."


class BroadcastNoise(Check):
    """The difference of two entries that share their noise is released with none."""

    name = "broadcast_noise"
    needs = ("broadcast",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        broadcast = record.broadcast
        assert broadcast is not None
        shape = record.coordinates.shapes[broadcast.tensor]
        varying = [
            size for dimension, size in enumerate(shape) if dimension not in broadcast.dimensions
        ]
        if all(size == 1 for size in varying):
            how = "one value is added to the whole tensor"
        else:
            along = " and ".join(f"dimension {each}" for each in broadcast.dimensions)
            how = f"it is the same along {along} of the shape {shape}"
        message = (
            f"entries of {record.names[broadcast.tensor]} share their noise: {how}, as when noise "
            "of too small a shape is broadcast"
        )
        yield Finding("shared_noise", record.step, message, remedy=_REMEDY)
        for kind in _HIDDEN_KINDS:
            yield Untested(kind, HIDDEN_BY_SHARING)
