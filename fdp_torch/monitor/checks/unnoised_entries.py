"""The check for entries of the clipped sum that are released with no noise at all.

In each full read it counts the entries that the noising stage left as they were, and bets that they
are more than rounding explains. It yields ``no_noise``, with the tensors or the share of entries.

A *full read* is a step of which a large sample of entries was copied from the device.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, Wealth
from fdp_torch.results.findings import Finding, Statement

# The bets are that unnoised entries are so many times as common as expected. Any choice keeps the
# level: for a Poisson count k of mean m, the factor r^k·exp(-m·(r - 1)) has the mean 1.
_RATIOS = np.array([2.0, 8.0, 100.0, 1e4])
# Box and Muller's method makes its zeros in pairs, so two entries count as one event.
_FOR_EACH_SEEN = np.log(_RATIOS) / 2
_FOR_EACH_EXPECTED = 1 - _RATIOS
# A float32 generator gives an exact 0 about once in 2²⁴ draws, whatever the gradient's precision.
_LEAST_PRECISION = 2.0**-23
# A normal of scale s lies within a small t of 0 with the chance t·√(2/π)/s, which is rounded up
# here. Its mean size is s·√(2/π) too.
_DENSITY_AT_ZERO = 0.8
_SCALE_OVER_MEAN_SIZE = 1.25
_MOST_NAMES = 3


class UnnoisedEntries(Check):
    """Counts entries that the noise left as they were, against the few that rounding explains."""

    name = "bare_entries"
    covers = spends = ("no_noise",)
    needs = ("noise", "has_separate_noise")
    takes_spot_checks = False
    _saved = (("_wealth", "evidence"),)

    def __init__(self, run: Run) -> None:
        self._wealth = Wealth(run.budget["no_noise"], run.tensors, [1] * len(_RATIOS), tallies=2)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.noise is not None
        assert record.clipped is not None
        total = record.coordinates.total_by_tensor
        counts = record.coordinates.counts * record.present
        precision = max(record.precision, _LEAST_PRECISION)
        rounding = precision * np.abs(record.clipped)
        sizes = np.abs(record.noise)
        is_unnoised = sizes <= rounding
        unnoised = np.zeros(len(counts))
        if np.count_nonzero(is_unnoised):
            unnoised = total(is_unnoised) * record.present

        # Noise that is merely too small is rounded away more often, and has a finding of its own.
        seen_scale = _SCALE_OVER_MEAN_SIZE * total(sizes) / np.maximum(counts - unnoised, 1)
        scale = np.where(seen_scale > 0, np.minimum(seen_scale, record.scale), record.scale)
        rounded_away = _DENSITY_AT_ZERO * total(rounding) / scale
        drawn_as_zero = 2 * precision * counts
        expected = rounded_away + drawn_as_zero

        log_factors = unnoised[:, None] * _FOR_EACH_SEEN + expected[:, None] * _FOR_EACH_EXPECTED
        if self._wealth.update(log_factors, np.array([unnoised, counts]).T):
            message = _whole_tensors(record, unnoised, counts)
            yield Finding("no_noise", record.step, message or self._share(record, is_unnoised))

    def _share(self, record: StepRecord, is_unnoised: NDArray[np.bool_]) -> str:
        """The words for a tensor that lacks noise in some of its entries."""
        assert record.clipped is not None
        tensor, _, (found, read) = self._wealth.strongest()
        message = f"{found / read:.2%} of the entries of {record.names[tensor]} get no noise"
        part = record.coordinates.parts[tensor]
        values = record.clipped[part][is_unnoised[part]]
        if record.present[tensor] and len(values) and not values.any():
            message += ": those that the batch did not touch, which shows what it held"
        return message


def _whole_tensors(record: StepRecord, unnoised: Array, counts: Array) -> str | None:
    """The words for the tensors that lack noise in every entry; None if none does."""
    tensors = np.flatnonzero((counts > 0) & (unnoised == counts))
    if len(tensors) == np.count_nonzero(counts):
        return "no noise is added to any parameter"
    if not len(tensors):
        return None
    names = ", ".join(record.names[tensor] for tensor in tensors[:_MOST_NAMES])
    if len(tensors) > _MOST_NAMES:
        names += f" and {len(tensors) - _MOST_NAMES} more"
    return f"no noise is added to {names}"
