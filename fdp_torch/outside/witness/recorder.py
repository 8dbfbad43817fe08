"""Cuts the witness's backward passes into steps, with no hook in the trainer.

Each pass shows its batch and the weights at that time. A step has ended when noise has reached the
idle rows, and its batch is all that was passed since the step before. So micro-batches, and the
local steps of federated clients, fall into the step that releases them.

The *witness* is the model that the audited trainer is given: an embedding table with one row for
each record. Its *idle* rows belong to no record, so only noise and decay change them.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.outside.witness.moves import Array, MoveFilter
from fdp_torch.outside.witness.observations import DrawTotals, Observations, Step, StepLog
from fdp_torch.outside.witness.rows import COLUMNS, WitnessRows
from fdp_torch.outside.witness.shared_noise import is_shared

# Weight decay alone points against the weights, with a cosine of -1 but for rounding. Fresh noise
# of 5% of the decay's length already brings the cosine above this.
_DECAY_COSINE = -(1 - 1e-3)
# An update is the difference of two weights, each of which was rounded to float32.
_ROUNDING = 2 * np.finfo(np.float32).eps


def _on_host(weights: Tensor) -> Array:
    return weights.detach().to("cpu", torch.float64, copy=True).numpy()


class StepRecorder:
    """Give `observe_pass` to a witness as its listener, and call `finish` after the training."""

    def __init__(self, rows: WitnessRows) -> None:
        self._rows = rows
        self._filter = MoveFilter(rows)
        self._log = StepLog(len(rows))
        self._totals = DrawTotals(len(rows))
        self._released_weights = np.zeros((len(rows), COLUMNS))
        # How often each row has come up in the open step; None until its first pass.
        self._counts: NDArray[np.int64] | None = None
        self._trains_locally = False
        # How often a record came up again within one step.
        self._repeats = 0
        # The first step in which several entries got the same noise value.
        self._shared_noise_step: int | None = None

    def observe_pass(self, weights: Tensor, rows: Tensor, logit_gradients: Tensor) -> None:
        """Take one backward pass.

        Args:
            weights: the table [rows, columns] that it began with.
            rows: its batch [..., 1].
            logit_gradients: the loss's gradient at the logits [..., 2].
        """
        if not self._rows.is_whole_table(weights):
            return
        self._observe_weights(_on_host(weights), is_final=False)
        # Padding that the loss leaves out has no gradient.
        has_gradient = logit_gradients.cpu().reshape(-1, 2).ne(0).any(dim=1)
        batch = rows.cpu().flatten()[has_gradient]
        counts = np.bincount(batch.numpy(), minlength=len(self._rows))
        self._counts = counts if self._counts is None else self._counts + counts

    def finish(self, weights: Tensor) -> Observations:
        """End the last step with the trained table [rows, columns], and give all that was seen."""
        final_weights = _on_host(weights)
        self._observe_weights(final_weights, is_final=True)
        # None unless the noise in a row's entries is correlated.
        mixing = self._filter.column_mixing()
        if mixing is not None:
            self._log.deviation = mixing.deviation
            self._totals.correct_for(mixing)
        return Observations(
            rows=self._rows,
            final_weights=final_weights,
            log=self._log,
            totals=self._totals,
            repeats=self._repeats,
            is_noise_correlated=self._filter.is_noise_correlated,
            repeated_noise_steps=self._filter.repeated_steps,
            shared_noise_step=self._shared_noise_step,
            has_mixed_columns=mixing is not None,
        )

    def _observe_weights(self, weights: Array, *, is_final: bool) -> None:
        """End the open step if these weights are a new release."""
        update = weights - self._released_weights
        if not update.any() or not np.isfinite(update).all():
            return
        had_pass = self._counts is not None
        # The final weights are released whether they have noise or not.
        if self._lacks_noise(update) and not (is_final and had_pass):
            self._trains_locally = True
            return
        self._released_weights = weights
        self._end_step(update)
        # An update without a pass may be a new initialisation, unless it is all that is seen.
        steps = len(self._totals.batch_sizes)
        is_training = had_pass or (is_final and not steps)
        if is_training and self._shared_noise_step is None:
            rounding = _ROUNDING * np.abs(weights[self._rows.idle]).max()
            if is_shared(update[self._rows.idle].ravel(), rounding):
                self._shared_noise_step = steps

    def _lacks_noise(self, update: Array) -> bool:
        """Whether the idle rows have at most decayed, as in a client's steps, which nobody sees."""
        change = update[self._rows.idle].ravel()
        if not change.any():
            return True
        if self._shared_noise_step is not None:
            # One value for all weights points along them, or against them as decay does.
            return False
        before = self._released_weights[self._rows.idle].ravel()
        lengths = np.linalg.norm(change) * np.linalg.norm(before)
        return bool(change @ before < _DECAY_COSINE * lengths)

    def _end_step(self, update: Array) -> None:
        # How far each half of each row went its record's way, in deviations of the noise [rows, 2].
        half_moves = self._filter.half_moves(update)
        if self._counts is None:
            self._log.append(Step(half_moves, np.zeros(len(update), np.uint16), had_pass=False))
            return
        counts = self._counts.clip(max=np.iinfo(np.uint16).max).astype(np.uint16)
        step = Step(half_moves, counts, had_pass=True)
        self._log.append(step)
        self._totals.add(step)
        if not self._trains_locally:
            self._repeats += int(self._counts.sum() - step.drawn.sum())
        self._counts = None
