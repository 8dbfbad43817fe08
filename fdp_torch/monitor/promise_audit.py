"""A monitor's looks at a run's promise, during the run and for a report.

A *look* measures the run, and tests the scores of the canaries that take part as its records do.
A *departure* is a difference from textbook DP-SGD, which is a fault only if the promise forbids it.
What follows from the measurement is for `decide` to say; during the run its `alarms` are entered.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fdp_torch.accounting.ledger import Release, promise_as_held
from fdp_torch.accounting.measured import Measurement
from fdp_torch.claims import Claim
from fdp_torch.claims.forms import is_accountant
from fdp_torch.claims.promise import Neighbours, Promise
from fdp_torch.errors import InputError
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.measuring import RunMeasurer
from fdp_torch.monitor.whole_run import ONLINE, REPORT, WholeRunAudit
from fdp_torch.results.claims import as_it_stands, claim_to_hold, needs_no_amplification
from fdp_torch.results.decide import alarms, unreadable_claim
from fdp_torch.results.departures import forbidden_departures
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.sequential.result import AuditResult

Sides = tuple[Tensor, Tensor]

NOT_SCORED = Gap.failed("no step could be scored, so the claim was not tested", Code.NOT_SCORED)
_UNKNOWN_DRAWS = Gap.failed(
    "the noise is correlated over steps, so what it hides depends on when each record took part; "
    "give observe the indices, or pass them to monitor.note_batch",
    Code.UNSETTLED,
)
_UNMEASURED_CORRELATION = Gap.failed(
    "the noise is correlated over steps, and what such noise hides is measured only with canaries",
    Code.UNSETTLED,
)
# Where the budget has no share for a measurement, it is made at a level that none would notice.
_NEGLIGIBLE = 1e-7
# With fewer virtual canaries, a test would hardly get past APT's burn-in of 50 pairs.
_LEAST_A_SIDE = 60


@dataclass(frozen=True, kw_only=True)
class Look:
    """What a look has gathered.

    Attributes:
        promise: as it stood at that time.
        claim: the curve that the canaries were tested against.
        releases: the run as it was measured; empty if it could not be.
        gap: why not.
        result: the test of the canaries; None if they could not be scored.
        has_virtual_canaries: whether that test was of the virtual canaries.
    """

    promise: Promise
    claim: Claim | None = None
    releases: tuple[Release, ...] = ()
    gap: Gap | None = None
    result: AuditResult | None = None
    has_virtual_canaries: bool = False


class PromiseAudit:
    """Takes the looks, each on its own part of the error budget."""

    def __init__(
        self,
        promise: Promise,
        delta: float,
        level: float | None,
        measurer: RunMeasurer,
        whole_run: WholeRunAudit,
        journal: Journal,
    ) -> None:
        """All measurements together are wrong with a chance of at most ``level``."""
        self._promise = promise
        self._delta = delta
        self._level = level or _NEGLIGIBLE
        self._measurer = measurer
        self._whole_run = whole_run
        self._journal = journal

    def weigh_departures(self) -> None:
        """Make findings of the departures that the promise forbids. Call it after the checks."""
        journal = self._journal
        virtual_canaries = self._measurer.virtual_canaries
        if virtual_canaries is not None and journal.has_fired("repeated_noise"):
            virtual_canaries.predictor.is_correlated = True
        if not journal.departures or not self._whole_run.history:
            return
        _, rate, _ = self._whole_run.history[-1]
        findings = forbidden_departures(
            journal.departures.values(),
            self._promise.claim,
            rate,
            is_correlated=self._measurer.is_correlated,
        )
        journal.enter(*findings)

    def online_look(self, coins: Sides) -> None:
        """``coins`` are the scores of the canaries that join each step by a coin."""
        journal = self._journal
        # An accountant may learn of a step later than the monitor does.
        if is_accountant(self._promise.claim):
            self._whole_run.pass_over(ONLINE, journal.step)
            return
        look = self._look(ONLINE, coins)
        # A run that is held to its own accounting can break that only by a fault that checks find.
        is_promised = self._promise.claim is not None or self._measurer.virtual_canaries is not None
        if look.releases and (journal.departures or (is_promised and not journal.findings)):
            evidence = Evidence(
                releases=look.releases,
                statements=tuple(journal.departures.values()),
                accounted=tuple(self._whole_run.history),
                steps=journal.step,
                delta=self._delta,
            )
            journal.enter(*alarms(look.promise, evidence))

    def report_look(self, coins: Sides | None, *, tests_canaries: bool) -> Look:
        """``coins`` is None if no step could be scored."""
        return self._look(REPORT, coins, tests_canaries=tests_canaries)

    def _look(self, kind: str, coins: Sides | None, *, tests_canaries: bool = True) -> Look:
        step = self._journal.step
        history = tuple(self._whole_run.history)
        try:
            promise = as_it_stands(self._promise, self._delta)
            claim = claim_to_hold(promise, history, self._delta)
        except InputError as error:
            self._whole_run.pass_over(kind, step)
            return Look(promise=self._promise.with_claim(None), gap=unreadable_claim(error))
        if coins is None or claim is None:
            return Look(promise=promise, claim=claim, gap=NOT_SCORED)

        is_correlated = "repeated_noise" in self._journal.departures
        if is_correlated and self._measurer.virtual_canaries is None:
            self._whole_run.pass_over(kind, step)
            return Look(promise=promise, claim=claim, gap=_UNMEASURED_CORRELATION)

        # The two kinds of look each get half of the level.
        level = self._level * nth_share(self._whole_run.looks_before(kind, step) + 1) / 2
        measured = self._measurer.measurement(history, self._journal, level)
        if measured is None:
            self._whole_run.pass_over(kind, step)
            return Look(promise=promise, claim=claim, gap=_UNKNOWN_DRAWS)
        may_wait = kind == ONLINE and not self._journal.findings
        if may_wait and measured.run.may_yet_show_its_sampler:
            self._whole_run.pass_over(kind, step)
            return Look(promise=promise, claim=claim)

        releases = (Release(measured=measured),)
        if not tests_canaries:
            return Look(promise=promise, claim=claim, releases=releases)
        neighbours = promise_as_held(promise, releases).neighbours
        virtual = self._virtual_scores(claim, neighbours, measured)
        result = None
        has_coins = len(coins[0]) > 0 and measured.run.correlated_noise is None
        if virtual is None and not has_coins:
            self._whole_run.pass_over(kind, step)
        else:
            result, statements = self._whole_run.look(virtual or coins, claim, kind, step)
            self._journal.enter(*statements)
        return Look(
            promise=promise,
            claim=claim,
            releases=releases,
            result=result,
            has_virtual_canaries=virtual is not None,
        )

    def _virtual_scores(
        self, claim: Claim, neighbours: Neighbours, measured: Measurement
    ) -> Sides | None:
        """None if coins stand for this run's records, or there are too few virtual canaries."""
        run = measured.run
        if run.is_textbook and neighbours != "replace":
            return None
        sides = self._measurer.virtual_scores(
            informed=needs_no_amplification(claim, neighbours, run),
            has_bins=run.sampler.has_fixed_bins,
        )
        if sides is None or min(map(len, sides)) < _LEAST_A_SIDE:
            return None
        return torch.from_numpy(sides[0]), torch.from_numpy(sides[1])
