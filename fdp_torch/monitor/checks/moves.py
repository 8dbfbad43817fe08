"""Single records' moves, for a run of which only the weights are seen."""

from collections.abc import Iterator

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.monitor.record import OverallMoves, StepRecord
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS
from fdp_torch.runtime.seeding import seeded_generator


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
        moves, sigma = record.moves, record.noise_multiplier
        assert moves is not None
        self._audit.collect(sigma * moves.values, moves.drawn, sigma, self._generator)
        if self._audit.bet() is not None:
            cause = cause_of(moves.overall, record.step)
            assert cause is not None
            yield cause
            for kind in self.covers:
                if kind != cause.check:
                    yield Untested(
                        kind,
                        Gap.not_offered(
                            "records move too far, which hides it; mend that first", Code.HIDDEN
                        ),
                    )


def cause_of(moves: OverallMoves, step: int, *, is_stated: bool = True) -> Finding | None:
    """Why records move too far. Unless σ ``is_stated``, only what needs no σ can be named."""
    effect = "one step reveals more of a record than the accounted σ allows"
    if moves.steepness > 1.5:
        message = (
            f"records with twice the gradient move the weights {moves.steepness:.1f} times as far, "
            "so gradients are not clipped record by record"
        )
        return Finding("clipping", step, message)
    if moves.is_noise_stale:
        message = "each step's noise follows from that of the steps before, as after reseeding"
        return Finding("repeated_noise", step, message)
    if moves.excess > 1e4:
        message = "the weights of records outside the batch get next to no noise"
        return Finding("no_noise", step, message)
    if not is_stated:
        return None
    if moves.excess <= 1:
        return Finding("one_step", step, f"{effect}, though the noise is as large as it says")
    # A few repeats, as from sampling with replacement, do not explain a long move.
    if moves.repeats > (moves.excess - 1) / 2:
        message = (
            f"{effect}, and records come up again within one step; the data holds duplicates, or "
            "copies of a record are clipped one by one"
        )
        return Finding("repeated_record", step, message)
    return Finding(
        "noise_scale",
        step,
        f"{effect}: either the noise is {100 / moves.excess:.3g}% of the accounted size, or the "
        f"clipping lets {moves.excess:.3g} times its norm through. The weights cannot tell which",
        remedy=f"{KINDS['noise_scale'].remedy} {KINDS['clipping'].remedy}",
    )
