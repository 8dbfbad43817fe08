"""The checks that a batch which comes in several pieces counts each record once.

One fits the real clipped sum from what each piece brought, and so sees all that happens between
the pieces. The other takes a made-up gradient through the clipping as the first or the last of two
pieces, and so sees what happens within it. They yield ``sensitivity`` or ``clipping``.

A *piece* is a physical batch, as ``BatchMemoryManager`` makes them.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.checks.oversized_rows import MadeUpRows, row_limit
from fdp_torch.monitor.mixes import fit
from fdp_torch.monitor.record import CARRY_PERIOD, CLIPPING_TOLERANCE, Pieces, StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# A fit proves something only with so many entries more than it has coefficients.
_SPARE_ENTRIES = 2
# A made-up row of this length in units of C is fully clipped.
_ROW_SIZE = 10.0
_REMEDY = (
    "Add each piece's clipped sum once, to a tensor of its own and not to p.grad, and keep one "
    "clipping norm for all pieces of a batch."
)
_UNEXPLAINED = "the clipped sum of a batch is not the sum of what its pieces brought"


def _too_far(step: int, move: float, cause: str) -> Finding:
    message = f"a record can move the sum by {move:.2f} times the clipping norm: {cause}"
    return Finding("sensitivity", step, message, remedy=_REMEDY, reach=move)


class SumOfPieces(Check):
    """A record moves the sum by its piece's clipping norm, times how often that piece counts."""

    name = "sum_of_pieces"
    needs = ("pieces",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        pieces = record.pieces
        assert pieces is not None
        if not (np.isfinite(pieces.sums).all() and np.isfinite(pieces.total).all()):
            return
        rounding = record.rounding * len(pieces.sums) * float(norm(pieces.sums, axis=1).sum())
        if norm(pieces.total - pieces.sums.sum(axis=0)) > rounding:
            yield from _judge_other_sum(pieces, rounding, record.step)
        elif pieces.norms.max() > 1 + CLIPPING_TOLERANCE:
            cause = "the norm shrinks between the pieces of a batch, and the noise follows the last"
            yield _too_far(record.step, float(pieces.norms.max()), cause)


def _exact_mix(total: Array, vectors: Array, rounding: float) -> Array | None:
    """Coefficients that make ``total`` of the ``vectors``; None if the sample shows none."""
    if np.count_nonzero(vectors.any(axis=0)) < len(vectors) + _SPARE_ENTRIES:
        return None
    mix, rest = fit(total, list(vectors))
    return mix if norm(rest) <= rounding else None


def _errors_of_counts(sums: Array, rounding: float) -> Array:
    """How far ``rounding`` can move each piece's count, which only its own direction shows."""
    own_parts = [
        fit(row, list(np.delete(sums, place, axis=0)))[1] for place, row in enumerate(sums)
    ]
    errors: Array = rounding / np.maximum(norm(own_parts, axis=1), np.finfo(float).tiny ** 0.5)
    return errors


def _judge_other_sum(pieces: Pieces, rounding: float, step: int) -> Iterator[Statement]:
    counts = _exact_mix(pieces.total, pieces.sums, rounding)
    if counts is not None:
        errors = _errors_of_counts(pieces.sums, rounding)
        moves = np.abs(counts) * pieces.norms
        place = int(np.argmax(moves - errors))
        if moves[place] - errors[place] <= 1 + CLIPPING_TOLERANCE:
            return
        # One factor on all pieces may undo a division that the loss has made.
        if np.ptp(counts) > 2 * errors.max():
            piece = "the last piece" if place == len(counts) - 1 else "an earlier piece"
            cause = (
                f"{piece} of a batch counts {abs(counts[place]):.3g} times, as when the running "
                "sum shares its memory with p.grad"
            )
            yield _too_far(step, float(moves[place]), cause)
            return
    elif len(pieces.plain):
        vectors = np.vstack([pieces.sums, pieces.plain])
        if _exact_mix(pieces.total, vectors, rounding) is not None:
            message = (
                "between the pieces of a batch, their unclipped gradient gets into the clipped "
                "sum, as when that shares its memory with p.grad"
            )
            yield Finding("clipping", step, message, remedy=_REMEDY, reach=math.inf)
            return
    if np.count_nonzero(pieces.sums.any(axis=0)) < len(pieces.sums) + _SPARE_ENTRIES:
        text = f"{_UNEXPLAINED}, and the model has too few values to tell why"
        yield Untested("sensitivity", Gap.failed(text))
        return
    message = f"{_UNEXPLAINED}. That is safe only if no record counts for more than the norm."
    yield Remark("sum_of_pieces", message, warning=True)
    yield Untested("sensitivity", Gap.undecided(_UNEXPLAINED))


class RowsInPieces(Check):
    """No row may move the sum by more than C, in the first piece of a batch or in a later one."""

    name = "rows_in_pieces"
    needs = ("pieces", "clip_pieces")
    probes = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._passed_at: int | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clip_pieces = abilities.clip_pieces
        assert clip_pieces is not None
        # It is costly, so a set-up that has passed is tried again only now and then.
        passed_at = self._passed_at
        if passed_at is not None and passed_at >= max(record.setup, record.step - CARRY_PERIOD):
            return
        positions, unit = MadeUpRows.for_step(record, self._run.seed)
        row = _ROW_SIZE * unit
        empty = clip_pieces(positions, [0.0, 0.0])
        first = float(norm(clip_pieces(positions, [row, 0.0]) - empty))
        last = float(norm(clip_pieces(positions, [0.0, row]) - empty))
        move = max(first, last)
        if not move > row_limit(record):
            self._passed_at = record.step
            return
        # A row that is too long in a batch of one piece is another check's finding.
        alone = float(norm(clip_pieces(positions, [row]) - clip_pieces(positions, [0.0])))
        if move > alone * row_limit(record):
            piece = "first" if first > last else "second"
            yield _too_far(
                record.step, move, f"the {piece} of a batch's two pieces counts for more"
            )
