"""The check for a step that one record has made NaN or infinite, which gives that record away.

It reads each step's clipped sum. Where that is not finite, it yields ``ruined_step`` if the model
itself was in order. A model that has diverged ruins a step with any batch, which shows nothing.
"""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Gap

# Weights beyond this have diverged: two layers of them overflow float16 for any ordinary input,
# while trained weights stay below about 100. Calibrated in
# test_a_nan_is_a_finding_unless_the_weights_have_diverged.
_DIVERGED_WEIGHT = 1e3
_RECORDS_TRIED = 3


class RuinedSteps(Check):
    """Clipping passes a NaN on, and no noise hides it."""

    name = "ruined_steps"
    covers = ("ruined_step",)
    needs = ("clipped",)
    probes = True
    _saved = ("_was_finite",)

    def __init__(self, run: Run) -> None:
        self._was_finite = False

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.clipped is not None
        was_finite = self._was_finite
        is_finite = bool(np.isfinite(record.clipped).all())
        self._was_finite = is_finite
        is_model_in_order = False
        if record.weights is not None:
            before, _ = record.weights
            is_model_in_order = bool(np.abs(before).max() < _DIVERGED_WEIGHT)
        self.wants_full_reads = record.weights is not None and not is_model_in_order
        if is_finite:
            return

        if record.is_spot_check and record.applied is not None:
            # It holds no weights, but there are no spot checks while those are in doubt.
            is_model_in_order = True
        elif record.weights is None and (was_finite or record.step == 1):
            is_model_in_order = _some_record_is_finite(abilities)
            was_finite = is_model_in_order
        if is_model_in_order and (was_finite or record.only_some_rows_finite):
            yield Finding(
                "ruined_step",
                record.step,
                "this batch made the clipped sum NaN or infinite, though the weights were sound "
                "and other records are not affected; a record that can ruin a step gives itself "
                "away, whatever the noise",
            )
        else:
            reason = (
                f"the clipped sum of step {record.step} is not finite, and whether one record or "
                "a diverged model is to blame cannot be told"
            )
            yield Untested("ruined_step", Gap.undecided(reason))


def _some_record_is_finite(abilities: Abilities) -> bool:
    """Whether some record still gives a finite sum. The weights must not have been updated yet."""
    clipper = abilities.record_clipper
    data = abilities.dataset
    if clipper is None or data is None:
        return False
    records = data.fetch(range(min(len(data), _RECORDS_TRIED)))
    # Twice each, since some models break on a batch of one.
    return any(np.isfinite(clipper.clipped_sum([each, each])).all() for each in records)
