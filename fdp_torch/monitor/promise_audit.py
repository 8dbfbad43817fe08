"""Holding a watched run to its promise, by arithmetic and by canaries."""

import torch
from torch import Tensor

from fdp_torch.accounting.measured import Measurement
from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.claims.forms import is_accountant
from fdp_torch.claims.promise import Promise, as_claim, promised_delta
from fdp_torch.errors import InputError
from fdp_torch.monitor.arithmetic import (
    AsRun,
    as_run,
    hold_to_promise,
    large_delta,
    promises_nothing,
    takes_no_credit,
)
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.measuring import RunMeasurer
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.whole_run import WholeRunAudit
from fdp_torch.sequential.result import AuditResult

Sides = tuple[Tensor, Tensor]

_UNKNOWN_DRAWS = (
    "the noise is correlated over steps, so what it hides depends on when each record took part; "
    "give observe the indices, or pass them to monitor.note_batch"
)
# Where the budget has no share for a measurement, it is made at a level that none would notice.
_NEGLIGIBLE = 1e-7
_LEAST_A_SIDE = 60


class PromiseAudit:
    """Decides which departures from the textbook the promise rests on, and takes the looks.

    Attributes:
        claim: the curve of the latest look.
        result: that look's audit of the canaries; None if they could not be scored.
        as_run: the ε of the run at the latest report.
        unsettled: why that report's arithmetic showed neither that the promise holds nor that it
            does not.
    """

    def __init__(
        self,
        promise: Promise,
        delta: float,
        level: float | None,
        measurer: RunMeasurer,
        whole_run: WholeRunAudit,
        journal: Journal,
    ) -> None:
        self._promise, self._delta, self._level = promise, delta, level
        self._measurer, self._whole_run, self._journal = measurer, whole_run, journal
        self.claim: Claim | None = None
        self.result: AuditResult | None = None
        self.as_run: AsRun | None = None
        self.unsettled: str | None = None
        self.used_virtual_canaries = False

    def weigh_departures(self, record: StepRecord) -> None:
        """Call after the checks. From the second step on, noise shows whether it is correlated."""
        journal, virtual, claim = (
            self._journal,
            self._measurer.virtual_canaries,
            self._promise.claim,
        )
        if virtual is not None and journal.has_heard_of("repeated_noise"):
            virtual.predictor.is_correlated = True
        if self._measurer.is_correlated or record.step < 2:
            return
        # Whatever was promised was worked out from the σ that the loop states.
        journal.blame_departures("noise_scale", "one_step")
        rows = claim.history if isinstance(claim, AccountantClaim) else ()
        if any(rate < 1 and abs(rate / record.accounted_rate - 1) < 1e-3 for _, rate, _ in rows):
            journal.blame_departures()

    def look(self, kind: str, coins: Sides | None) -> None:
        """``coins`` are the scores of the canaries that join each step by a coin."""
        journal, history, promise = self._journal, tuple(self._whole_run.history), self._promise
        is_report = kind == "reports"
        self.result, self.unsettled = None, None
        # An accountant may hear of a step later than the monitor does.
        if not history or (is_accountant(promise.claim) and not is_report):
            self._whole_run.pass_over(kind)
            return
        try:
            self.claim = claim = as_claim(promise, self._delta) or AccountantClaim(history)
        except InputError as error:
            self.unsettled = f"no claim was tested, because {error}"
            return
        share = nth_share(self._whole_run.looks_before(kind) + 1) / 2
        seen = self._measurer.measurement(history, journal, (self._level or _NEGLIGIBLE) * share)
        if not (is_report or journal.findings) and seen and seen.run.may_yet_show_its_sampler:
            self._whole_run.pass_over(kind)
            return
        is_own = promise.claim is None and self._measurer.virtual_canaries is None
        # A departure that is to blame goes before the scores that it has caused.
        first = bool(journal.departures)
        if first:
            self._hold(claim, seen)
        if (sides := self._sides(claim, seen, coins)) is None:
            self._whole_run.pass_over(kind)
        else:
            self.result = self._whole_run.look(*sides, claim, kind)
        if not first and (is_report or not (is_own or journal.findings)):
            self._hold(claim, seen)
        if is_report:
            delta = promised_delta(claim, self._delta) or self._delta
            self.as_run = (
                as_run(seen, journal, delta, promise.neighbours) if seen and delta else None
            )

    def _hold(self, claim: Claim, seen: Measurement | None) -> None:
        if seen is None:
            self.unsettled = _UNKNOWN_DRAWS
        elif not promises_nothing(claim, self._delta):
            stated = tuple(self._whole_run.history)
            reason = hold_to_promise(
                claim, self._promise.neighbours, seen, self._delta, self._journal, stated
            )
            self.unsettled = reason and f"the promise could not be settled: {reason}"

    def _sides(self, claim: Claim, seen: Measurement | None, coins: Sides | None) -> Sides | None:
        """The scores of the canaries that take part as this run's records do."""
        promise, self.used_virtual_canaries = self._promise, False
        if seen is None:
            return None
        sampler, is_plain = seen.run.sampler, promise.neighbours != "replace"
        is_plain &= sampler.is_textbook
        if is_plain and seen.run.correlated_noise is None:
            return coins
        informed = takes_no_credit(claim, promise.neighbours, seen.run)
        sides = self._measurer.virtual_scores(informed=informed, has_bins=sampler.has_fixed_bins)
        if sides is None or min(map(len, sides)) < _LEAST_A_SIDE:
            return coins if seen.run.correlated_noise is None else None
        self.used_virtual_canaries = True
        return torch.from_numpy(sides[0]), torch.from_numpy(sides[1])

    def remark_on_delta(self, units: int) -> None:
        for remark in large_delta(self.claim, self._delta, units) if units else ():
            self._journal.enter(remark)
