"""Tests single steps of a run of which only the weights are seen, as by the witness model.

Each step brings every record's move: how far its own weights went, in deviations of the noise.
Drawn records are paired with others, and a betting test holds the pairs to μ = 1/σ. If that fails,
the check makes the finding that came with the moves.
"""

from collections.abc import Iterator

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.runtime.seeding import seeded_generator

_HIDDEN = Gap.not_offered("records move too far, which hides it; mend that first", Code.HIDDEN)


class RecordMoves(Check):
    """The one-step audit on real records. The weights show only their move over the noise."""

    name = "record_moves"
    covers = ("one_step", "clipping", "noise_scale")
    spends = ("record_moves",)
    needs = ("moves",)

    def __init__(self, run: Run) -> None:
        self._audit = OneStepAudit(run.budget["record_moves"])
        self._generator = seeded_generator(run.seed, "record moves")

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        moves = record.moves
        assert moves is not None
        sigma = record.noise_multiplier
        # The test takes its values in units of C, in which the noise has the deviation σ.
        self._audit.collect(sigma * moves.values, moves.drawn, sigma, self._generator)
        if self._audit.bet() is not None:
            yield moves.if_too_long
            yield from hidden_by(moves.if_too_long)


def hidden_by(cause: Finding) -> Iterator[Untested]:
    """A move is a ratio of signal to noise, so one that is too long clears neither of them."""
    for kind in RecordMoves.covers:
        if kind != cause.check:
            yield Untested(kind, _HIDDEN)
