"""All tests of a monitor's canaries: each step's scores go in, and evidence comes out.

Three tests read the scores. The one-step audit bets on every step, online looks test the summed
scores now and then, and a report's look tests them once more and gives the lower bounds.

A *look* is one sequential test of the canaries' scores so far, on its own share of the budget.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

from fdp_torch.canaries.mu_over_steps import central_mu_lower, is_measured_at
from fdp_torch.canaries.placement import Canaries
from fdp_torch.canaries.scoring import Scoreboard, StepScores
from fdp_torch.claims.promise import Promise, promised_delta
from fdp_torch.monitor.count_noise import uncharged_count
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.measuring import RunMeasurer
from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.promise_audit import NOT_SCORED, Look, PromiseAudit
from fdp_torch.monitor.record import OPENING, StepRecord
from fdp_torch.monitor.whole_run import WholeRunAudit
from fdp_torch.results.claims import large_delta
from fdp_torch.results.coverage import IN_THE_PROMISE
from fdp_torch.results.evidence import Evidence, Fact, MonitorLog
from fdp_torch.results.findings import RANK_OF_ONE_STEP, Departure, Remark, Tested, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.results.views import View
from fdp_torch.sequential.method import Method
from fdp_torch.storage.stateful import Stateful

_NO_SCORES = Gap.undecided("no step could be scored")
_ONE_STEP_IS_OFF = Gap.undecided("the one-step audit is off")
_NO_CANARIES = Gap.not_offered("no canaries ran")
_WITHOUT_CANARIES = Remark(
    "no_canaries",
    "No canaries ran, as the model is too small for them or none were asked for. The verdict rests "
    "on arithmetic and on the direct checks.",
)
# The timeline keeps every step up to 2^7, and then 2^6 for each doubling of the run's length.
_TIMELINE_BITS = 7
# What a report stores as the score of virtual canaries.
_VIRTUAL_SCORE = "followers"


class CanaryTests(Stateful):
    """Sums each canary's score over the steps, and runs the tests when they are due."""

    _saved = ("_scoreboard", "_whole_run", "_one_step", "_timeline")

    def __init__(
        self,
        options: Options,
        method: Method,
        budget: Mapping[str, float],
        canaries: Canaries,
        measurer: RunMeasurer,
        journal: Journal,
    ) -> None:
        """Begin with no scores.

        Args:
            method: the sequential test of each look.
            budget: each part's chance of a false alarm.
            measurer: knows the run's noise and sampler, and its virtual canaries.
            journal: gets the findings as they are made.
        """
        self._options = options
        self._budget = budget
        self._canaries = canaries
        self._measurer = measurer
        self._journal = journal
        self._scoreboard = Scoreboard(options.score, len(canaries.member))
        self._one_step = OneStepAudit(budget["one_step"]) if options.one_step else None
        self._timeline: list[dict[str, float]] = []
        settings = options.audit_settings() | {"method": method}
        self._whole_run = WholeRunAudit(settings, budget, options.look_every)
        self._promise = PromiseAudit(
            options.claim, options.delta, budget.get("promise"), measurer, self._whole_run, journal
        )

    @property
    def status(self) -> str:
        """A few words for a progress bar, while nothing has been found."""
        if self._whole_run.history and not self._scoreboard.steps:
            return "inconclusive: no step scored"
        if not self._options.canaries:
            return "no violation found, no canaries"
        looks = len(self._whole_run.looks)
        return f"no violation found, {looks} {'look' if looks == 1 else 'looks'}"

    def observe(self, record: StepRecord, scores: StepScores | None) -> None:
        """Take a step that was noised. It counts also if it could not be scored."""
        sigma = record.noise_multiplier
        self._whole_run.add_step(sigma, record.accounted_rate)
        if scores is None:
            return
        one_step = None if self._measurer.is_correlated or sigma <= 0 else self._one_step
        if one_step is not None:
            # A frozen tensor gets neither canaries nor noise, so it gives no pairs.
            live = record.present[record.coordinates.canary_tensor]
            residual = scores.residual.numpy()[live]
            one_step.collect(residual, record.took_part[live], sigma, self._canaries.generator)
            if self._is_bet_due(record, one_step):
                self._bet_on_steps()
        self._scoreboard.add(scores, noise_multiplier=sigma, rate=record.sample_rate)
        stride = 2 ** max(0, record.step.bit_length() - _TIMELINE_BITS)
        if record.step % stride == 0:
            self._timeline.append(self._timeline_entry(record, one_step))
        # From the second step on, the noise shows whether it is correlated.
        if record.step > 1:
            self._promise.weigh_departures()
        is_due = self._options.asks_accountant and self._whole_run.is_due(record.step)
        if is_due and not self._journal.has_found("whole_run"):
            self._promise.online_look(self._sides())

    def report_look(self, units: int, *, tests_canaries: bool = True) -> tuple[Promise, Evidence]:
        """Take a report's look, and return the promise as it stands with the evidence on it.

        Args:
            units: how many records or users there are; 0 if that is not known.
            tests_canaries: False to measure the run alone, which spends no significance.
        """
        options = self._options
        self._bet_on_steps()
        self._promise.weigh_departures()
        sides = self._sides() if self._scoreboard.steps else None
        look = self._promise.report_look(sides, tests_canaries=tests_canaries)
        delta = promised_delta(look.claim, options.delta) if look.claim else options.delta
        if remark := large_delta(delta, units):
            self._journal.enter(remark)
        score = _VIRTUAL_SCORE if look.has_virtual_canaries else options.score
        log = MonitorLog(
            settings=options.to_dict() | {"score": score},
            budget=dict(self._budget),
            looks=tuple(self._whole_run.looks),
            timeline=tuple(self._timeline),
            one_step_pairs=self._one_step.pairs if self._one_step else None,
        )
        return look.promise, Evidence(
            releases=look.releases,
            statements=(*self._coverage(look), *self._on_the_count(look)),
            views=(View.of_monitor(score, look.result),) if look.result else (),
            accounted=tuple(self._whole_run.history),
            steps=self._journal.step,
            delta=options.delta,
            significance=options.significance,
            log=log,
        )

    def _coverage(self, look: Look) -> Iterator[Fact]:
        """What the canaries and the measurement have tested, and what they have not."""
        if not self._scoreboard.steps:
            yield NOT_SCORED
        if look.gap is not None:
            yield Untested("promise", look.gap)
        if not self._options.canaries:
            yield _WITHOUT_CANARIES
            yield Untested("whole_run", _NO_CANARIES)
            yield Untested("one_step", _NO_CANARIES)
            return
        yield Tested("whole_run") if look.result else Untested("whole_run", look.gap or _NO_SCORES)
        if self._one_step is None:
            yield Untested("one_step", _ONE_STEP_IS_OFF)
        else:
            yield Tested("one_step") if self._one_step.pairs else Untested("one_step", _NO_SCORES)
        if self._measurer.is_correlated:
            for kind in "noise_scale", "one_step", "repeated_noise":
                yield Untested(kind, IN_THE_PROMISE)

    def _on_the_count(self, look: Look) -> Iterator[Fact]:
        for release in look.releases:
            sigma, _, _ = self._whole_run.history[-1]
            yield from uncharged_count(release.measured, sigma, self._journal.step)

    def _is_bet_due(self, record: StepRecord, one_step: OneStepAudit) -> bool:
        """A bet costs as much as a tiny step, so pairs may wait while direct checks keep watch."""
        if record.is_spot_check:
            return False
        is_opening = record.step - record.setup < OPENING
        may_wait = self._options.direct_checks and not (is_opening or record.is_thorough)
        return one_step.has_many_waiting or not may_wait

    def _bet_on_steps(self) -> None:
        if self._one_step is None:
            return
        rejected_sigma = self._one_step.bet()
        if rejected_sigma is not None:
            message = (
                f"a single step reveals more than σ = {rejected_sigma:.3g} allows "
                f"(rejected after {self._one_step.pairs:,} pairs)"
            )
            step = self._journal.step
            self._journal.enter(Departure("one_step", step, message, rank=RANK_OF_ONE_STEP))

    def _timeline_entry(
        self, record: StepRecord, one_step: OneStepAudit | None
    ) -> dict[str, float]:
        """The figures of this step that the report draws."""
        entry = {"step": float(record.step)}
        noise = record.noise
        if noise is not None and self._options.direct_checks:
            entries_read = record.coordinates.counts @ record.present
            entry["noise_ratio"] = float(np.sqrt(noise @ noise / entries_read) / record.scale)
        if one_step is not None:
            entry["one_step_log_wealth"] = one_step.wealth.log_wealth
        is_measured = bool(self._options.canaries) and is_measured_at(record.step)
        if is_measured and self._scoreboard.scores().isfinite().all():
            entry["mu_lower"] = central_mu_lower(*self._sides(), self._options.seed)
        return entry

    def _sides(self) -> tuple[Tensor, Tensor]:
        """The summed scores of the members, and those of the other canaries."""
        scores = self._scoreboard.scores()
        member = self._canaries.member
        return scores[member], scores[~member]
