"""Wording what the search for a record that moves the clipped sum too far has found.

A `Pair` goes in: a batch with and without one record, and the distance between their clipped sums
in units of the clipping norm C. A finding or a warning comes out. A finding's ``reach`` is the
sensitivity that was seen, in the same units.
"""

from fdp_torch.monitor import half_precision
from fdp_torch.monitor.abilities import RowCount
from fdp_torch.monitor.half_precision import Format
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.results.findings import Finding, Remark
from fdp_torch.runtime.rounding import round_down

_PADDING = "a longer record changes the padding of the others, and with it their gradients"
_MEND_PADDING = (
    "Keep the padding from the model: mask it, and pad on the right or pass position_ids that are "
    "counted from the attention mask."
)


def _moves(pair: Pair) -> str:
    distance = round_down(pair.distance, decimals=2)
    return f"one record moves the clipped sum by {distance} times the clipping norm"


def _moves_because(pair: Pair, step: int, cause: str, remedy: str = "") -> Finding:
    message = f"{_moves(pair)}, because {cause} ({pair})"
    return Finding("sensitivity", step, message, pair.to_dict(), remedy, pair.distance)


def too_long_alone(pair: Pair, rows: RowCount | None, step: int) -> Finding:
    """The finding for a record whose clipped sum, with no other record, is longer than C.

    The fault is in the clipping, unless the record becomes several separately clipped rows.

    Args:
        rows: a batch has ``each`` such rows a record, and ``extra`` besides; None if unknown.
    """
    kind = "clipping"
    cause = "its gradient is not clipped to the norm that the noise is scaled to"
    sensitivity = pair.distance
    if rows is None:
        cause += ", or copies of it are clipped one by one"
    elif rows.each > 1:
        kind = "sensitivity"
        cause = f"its {rows.each} rows, such as augmented copies, are clipped one by one"
        sensitivity = max(sensitivity, rows.each)
    elif rows.each == 0 and rows.extra > 1:
        kind = "sensitivity"
        cause = (
            f"{rows.extra} rows are clipped for one record and as many for two, as when the layers "
            "take time steps for the batch"
        )
    message = f"{_moves(pair)}: {cause} ({pair})"
    return Finding(kind, step, message, pair.to_dict(), reach=sensitivity)


def too_far_by_coupling(pair: Pair, step: int, *, is_padding: bool) -> Finding:
    """The added record changes the gradients of the others."""
    if is_padding:
        return _moves_because(pair, step, _PADDING, _MEND_PADDING)
    return _moves_because(pair, step, "it changes the other records' gradients")


def too_far_by_rounding(pair: Pair, step: int, rounded_to: Format) -> Finding:
    """The added record changes how the others' sum is rounded."""
    cause = f"the sum is rounded to {rounded_to.name} and the record flips many roundings"
    return _moves_because(pair, step, cause, half_precision.REMEDY)


def coupled(farthest: Pair, *, is_padding: bool) -> Remark:
    """Records affect each other, but even the ``farthest`` pair that was found is within C."""
    cause = "as when a loss is divided by something that depends on the batch"
    if is_padding:
        cause = f"because {_PADDING}"
    return Remark(
        "coupled_records",
        f"the clipped sum is not the sum of its records' parts, {cause}. The farthest pair of "
        f"batches that was found is {farthest.distance:.2f} times the clipping norm apart, which "
        "is within it or within rounding; a farther one may exist.",
        warning=True,
    )
