"""All that the witness has recorded of one training: each step's moves and batch, and their sums.

`recorder.py` writes it, and the estimates and tests read it.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
A *half move* is the same for one half of the row's columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdp_torch.outside.witness.moves import Array, ColumnMixing, whole_moves
from fdp_torch.outside.witness.rows import WitnessRows
from fdp_torch.storage.spool import Spool

Mask = NDArray[np.bool_]

# With λ draws a record, a share e^-λ of the records is never drawn. From 2.5 draws on, that is
# below 9%, and a part that was held out stands apart from it.
_LEAST_DRAWS_TO_TELL = 2.5
# A Poisson count exceeds twice its mean plus 20 with a chance below 1e-10, whatever that mean.
_UNDRAWN_FACTOR = 2
_UNDRAWN_ALLOWANCE = 20


@dataclass(frozen=True, eq=False)
class Step:
    """One release of the weights.

    Attributes:
        half_moves: those of each row [rows, 2].
        counts: how often each row's record [rows] was in the passes before the release.
        had_pass: whether any pass was seen. If not, the counts are unknown, and stand at 0.
    """

    half_moves: Array
    counts: NDArray[np.uint16]
    had_pass: bool

    @property
    def moves(self) -> Array:
        return whole_moves(self.half_moves)

    @property
    def drawn(self) -> Mask:
        return self.counts > 0

    @property
    def times_drawn(self) -> NDArray[np.uint16]:
        """A further pass over the whole batch multiplies all counts, and is no further draw."""
        return self.counts // max(np.gcd.reduce(self.counts), 1)


class StepLog:
    """Keeps the steps, on disk once they are many, since the promise comes only at the end.

    Attributes:
        deviation: what the moves are divided by as they are read.
    """

    def __init__(self, rows: int) -> None:
        fields = [("half_moves", "f4", (rows, 2)), ("counts", "u2", rows), ("had_pass", "?")]
        self._spool = Spool(np.dtype(fields))
        self.deviation = 1.0

    def append(self, step: Step) -> None:
        self._spool.append(step.half_moves, step.counts, step.had_pass)

    def __iter__(self) -> Iterator[Step]:
        for stored in self._spool:
            half_moves = stored["half_moves"].astype(np.float64) / self.deviation
            yield Step(half_moves, stored["counts"], bool(stored["had_pass"]))


class DrawTotals:
    """Sums over the draws. A *draw* is a record in a step, however often it came up there.

    Attributes:
        batch_sizes: the number of draws in each step.
        batch_moves: the sum of their moves, in each step.
        draws: in how many steps each row [rows] was drawn.
        half_moves: the sums [rows, 2] of each row's half moves over those steps.
        half_products: the sum, over all draws, of the product of the two half moves.
    """

    def __init__(self, rows: int) -> None:
        self.batch_sizes: list[int] = []
        self.batch_moves: list[float] = []
        self.draws = np.zeros(rows)
        self.half_moves = np.zeros((rows, 2))
        self.half_products = 0.0

    def add(self, step: Step) -> None:
        drawn = step.drawn
        half_moves = step.half_moves[drawn]
        self.batch_sizes.append(len(half_moves))
        self.batch_moves.append(float(half_moves.sum()) / 2**0.5)
        self.draws += drawn
        self.half_moves[drawn] += half_moves
        self.half_products += float(half_moves.prod(axis=1).sum())

    def correct_for(self, mixing: ColumnMixing) -> None:
        """Make the sums those of moves with variance 1 and independent halves."""
        self.batch_moves = [total / mixing.deviation for total in self.batch_moves]
        self.half_moves /= mixing.deviation
        self.half_products -= float(mixing.half_covariance * self.draws.sum())
        self.half_products /= mixing.deviation**2


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations:
    """One training, as the witness saw it.

    Attributes:
        final_weights: the table [rows, columns] that the trainer left.
        repeats: how often a record came up again within a step, but for clients' local steps.
        is_noise_correlated: whether earlier updates predict later noise, as momentum makes them.
        repeated_noise_steps: the steps whose noise they predict exactly.
        shared_noise_step: the first step in which several weights had the same noise.
        has_mixed_columns: whether the noise in the two halves of a row is correlated.
    """

    rows: WitnessRows
    final_weights: Array
    log: StepLog
    totals: DrawTotals
    repeats: int
    is_noise_correlated: bool
    repeated_noise_steps: int
    shared_noise_step: int | None
    has_mixed_columns: bool

    @property
    def steps(self) -> int:
        """The number of steps whose batch was seen."""
        return len(self.totals.batch_sizes)

    @property
    def draws(self) -> int:
        return sum(self.totals.batch_sizes)

    @property
    def noise_samples(self) -> int:
        """How many values of pure noise the moves were scaled by, over all steps."""
        if self.has_mixed_columns:
            return self.steps * (len(self.rows) - self.rows.idle.start)
        return self.steps * self.rows.idle_entries

    def steps_with_batches(self) -> Iterator[Step]:
        return (step for step in self.log if step.had_pass)

    def mean_move(self, rows: slice = slice(None)) -> float:
        """The mean move of these rows when they were drawn. Under DP-SGD it is 1/σ.

        Its standard error is 1 / √draws.
        """
        total = self.totals.half_moves[rows].sum() / 2**0.5
        return float(total / max(self.totals.draws[rows].sum(), 1))

    def in_use(self) -> Mask:
        """The data set's rows [rows], less any part that the trainer held out of training."""
        in_dataset = self.rows.in_dataset
        drawn = in_dataset & (self.totals.draws > 0)
        draws_each = self.totals.draws[drawn].sum() / max(drawn.sum(), 1)
        if draws_each < _LEAST_DRAWS_TO_TELL:
            return in_dataset
        most_undrawn = _UNDRAWN_FACTOR * in_dataset.sum() * np.exp(-draws_each) + _UNDRAWN_ALLOWANCE
        return drawn if (in_dataset & ~drawn).sum() > most_undrawn else in_dataset
