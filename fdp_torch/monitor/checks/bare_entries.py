"""Entries of the clipped sum that are released with no noise at all."""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Wealth
from fdp_torch.results.findings import Finding, Statement

_RATIOS = np.array([2.0, 8.0, 100.0, 1e4])
# A float32 generator gives an exact 0 about once in 2²⁴ draws, whatever the gradient's precision.
_LEAST_PRECISION = 2.0**-23


class BareEntries(Check):
    """Counts entries that the noise left as they were, against the few that rounding explains."""

    name = "bare_entries"
    covers = spends = ("no_noise",)
    needs = ("noise", "has_separate_noise")
    takes_spot_checks = False
    _saved = ("_evidence",)

    def __init__(self, run: Run) -> None:
        self._evidence = Wealth(run.budget["no_noise"], run.tensors, [1] * len(_RATIOS), 2)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.noise is not None
        assert record.clipped is not None
        coordinates, precision = record.coordinates, max(record.precision, _LEAST_PRECISION)
        counts = coordinates.counts * record.present
        blur, size = precision * np.abs(record.clipped), np.abs(record.noise)
        bare = coordinates.total_by_tensor(size <= blur) * record.present
        # Noise that is merely too small is rounded away more often, and has a finding of its own.
        seen = coordinates.total_by_tensor(size) / np.maximum(counts - bare, 1) * 1.25
        scale = np.where(seen > 0, np.minimum(seen, record.scale), record.scale)
        expected = 0.8 * coordinates.total_by_tensor(blur) / scale + 2 * precision * counts
        # Box and Muller's method makes its zeros in pairs, so two entries count as one event.
        factor = bare[:, None] / 2 * np.log(_RATIOS) - expected[:, None] * (_RATIOS - 1)
        if not self._evidence.update(factor, np.column_stack([bare, counts])):
            return
        whole = [name for name, b, n in zip(record.names, bare, counts, strict=True) if 0 < n == b]
        if len(whole) == np.count_nonzero(counts):
            message = "no noise is added to any parameter"
        elif whole:
            more = f" and {len(whole) - 3} more" * (len(whole) > 3)
            message = f"no noise is added to {', '.join(whole[:3])}{more}"
        else:
            place, _, (found, read) = self._evidence.strongest()
            part = coordinates.parts[place]
            untouched = not record.clipped[part][size[part] <= blur[part]].any() and bare[place]
            message = (
                f"{found / read:.2%} of the entries of {record.names[place]} get no noise"
                + ": those that the batch did not touch, which shows what it held" * bool(untouched)
            )
        yield Finding("no_noise", record.step, message)
