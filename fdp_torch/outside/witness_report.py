"""The verdict on a trainer, from the witness's final weights and the steps that it saw."""

from typing import Any

import torch
from torch import Tensor

from fdp_torch.accounting.measured import Measurement
from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.claims.promise import Promise, promised_delta
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.arithmetic import (
    as_run,
    hold_to_promise,
    promises_nothing,
    takes_no_credit,
)
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.checks.moves import hidden_by
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.judge import Judge
from fdp_torch.outside.power import lack_of_power, left_a_trace
from fdp_torch.outside.trained import audit_members
from fdp_torch.outside.witness.causes import evident_cause, shared_noise
from fdp_torch.outside.witness.heavy_records import heavy_records
from fdp_torch.outside.witness.measuring import WitnessMeasurer
from fdp_torch.outside.witness.model import pull
from fdp_torch.outside.witness.step_records import WitnessRecords
from fdp_torch.outside.witness.steps import WitnessSteps
from fdp_torch.report.run_report import RunReport
from fdp_torch.results.coverage import Coverage
from fdp_torch.results.findings import Finding
from fdp_torch.results.gaps import Gap
from fdp_torch.results.kinds import NOT_POISSON
from fdp_torch.results.outcome import Sees, View

# The split of the significance where the steps were seen, and where they were not.
_WATCHED = {"steps": 0.3, "weights": 0.1, "promise": 0.2, "record_moves": 0.32} | dict.fromkeys(
    ("sampling_rate", "not_poisson", "unequal_rates", "replayed_batches"), 0.02
)
_UNWATCHED = {"weights": 0.9, "heavy_records": 0.1}

_OWN_MODEL = (
    "Your own model, loss and data. The witness stands in for them, so it misses a layer or a "
    "loss that mixes records; fdp.attach watches the real run."
)
_WEIGHTS_ONLY = "the witness sees only the weights and the batches; fdp.attach sees the gradients"
_UNSEEN_NEEDS = (
    "noise",
    "clipped",
    "applied",
    "weights",
    "model",
    "dataset",
    "accountant",
    "kept_norm",
    "row_clipper",
    "record_clipper",
)
_NO_STEP = (
    "the witness saw no step. It sees them only if the given model itself is differentiated in "
    "this process, with watch=True"
)
_NO_TRACE = (
    "the records left no trace in the weights; train() may not minimise cross-entropy on the data "
    "set that it is given, or its noise is far larger than it claims or the same at every step"
)


class WitnessAudit:
    """Takes a finished training through the judge, the arithmetic and the canaries' tests."""

    def __init__(
        self, weights: Tensor, seen: WitnessSteps, promise: Promise, settings: dict[str, Any]
    ) -> None:
        self._weights, self._seen, self._promise, self._settings = weights, seen, promise, settings
        self._claim: Claim = settings["claim"]
        shares = _WATCHED if seen.sizes else _UNWATCHED
        self._budget = {name: settings["significance"] * share for name, share in shares.items()}
        self._journal, options = Journal(is_live=False), {k: settings[k] for k in ("delta", "seed")}
        run = Run(tensors=1, processes=1, budget=self._budget, **options)
        self._judge = Judge(run, self._journal)

    def report(self) -> RunReport:
        seen, claim, journal = self._seen, self._claim, self._journal
        delta = self._settings["delta"]
        unmet = dict.fromkeys(
            ("moves", "sizes", "draws", "accounted_steps"), Gap.not_offered(_NO_STEP)
        )
        scores: dict[Sees, Tensor] = {}
        measured, doubt = None, promises_nothing(claim, delta)
        unsettled: str | None = _NO_STEP
        cause: Finding | None = None
        if seen.shared_noise_step is not None:
            journal.enter(shared_noise(seen.shared_noise_step))
        if seen.sizes:
            measurer = WitnessMeasurer(seen, self._promise.owners)
            records = self._judge_steps(measurer)
            cause = evident_cause(records.symptoms, journal.step)
            is_refuted = any(map(journal.has_heard_of, NOT_POISSON))
            measured = measurer.measurement(self._budget["promise"], is_poisson_refuted=is_refuted)
            if doubt is None:
                unsettled = self._hold(measured, cause)
            is_informed = not measured.run.is_textbook
            is_informed &= takes_no_credit(claim, self._promise.neighbours, measured.run)
            scores["steps"] = (
                torch.from_numpy(measurer.informed_scores()) if is_informed else seen.scores()
            )
            unmet, doubt = records.unmet, doubt or records.doubt
        views = self._views(scores | {"weights": pull(self._weights[seen.rows.canaries])}, cause)
        if cause is not None and journal.has_found(cause.check):
            for untested in hidden_by(cause):
                journal.enter(untested)
        others = {"whole_run": None, "promise": Gap.undecided(unsettled) if unsettled else None}
        coverage = self._judge.coverage(
            dict.fromkeys(_UNSEEN_NEEDS, Gap.not_offered(_WEIGHTS_ONLY)) | unmet, others
        )
        if doubt is None and unsettled and not journal.findings:
            is_open = measured is not None and measured.is_fine
            doubt = unsettled if is_open else self._lack_of_power(views[0], coverage)
        at = promised_delta(claim, delta) or delta
        if seen.shared_noise_step is not None:
            # The moves were scaled as if each weight had noise of its own.
            measured = None
        return RunReport(
            findings=journal.findings,
            views=views,
            doubt=None if journal.findings else doubt,
            warnings=journal.remarks(warning=True),
            notes=journal.remarks(warning=False),
            coverage=coverage,
            unseen=(_OWN_MODEL,),
            steps=len(seen.sizes),
            significance=self._settings["significance"],
            promise=self._promise,
            as_run=as_run(measured, None, at, self._promise.neighbours)
            if measured and at
            else None,
        )

    def _judge_steps(self, measurer: WitnessMeasurer) -> WitnessRecords:
        """Rows of Poisson steps on independent noise are the textbook, and are held to it."""
        claim, promise = self._claim, self._promise
        is_plain = promise.owners is None and promise.neighbours != "replace"
        history = claim.history if is_plain and isinstance(claim, AccountantClaim) else None
        records = WitnessRecords(self._seen, history, measurer)
        self._journal.holds_departures = history is None or measurer.is_correlated
        for record in records:
            self._journal.step = record.step
            self._judge.examine(record, Abilities())
        return records

    def _hold(self, measured: Measurement, cause: Finding | None) -> str | None:
        journal, neighbours = self._journal, self._promise.neighbours
        textbook = () if measured.run.correlated_noise else measured.run.history
        reason = hold_to_promise(
            self._claim, neighbours, measured, self._settings["delta"], journal, textbook, cause
        )
        return reason and f"the promise could not be settled: {reason}"

    def _views(self, scores: dict[Sees, Tensor], cause: Finding | None) -> tuple[View, ...]:
        rows, steps, views = self._seen.rows, len(self._seen.sizes), []
        for sees, values in scores.items():
            settings = self._settings | {"significance": self._budget[sees]}
            views.append(View(sees, "exact", audit_members(values, rows.member, settings)))
        findings = [found for view in views for found in view.findings(steps)]
        if level := self._budget.get("heavy_records"):
            findings += heavy_records(self._weights, rows, self._claim, level, steps)
        if findings and cause is not None:
            findings.insert(0, cause)
        for finding in findings:
            self._journal.enter(finding)
        return tuple(views)

    def _lack_of_power(self, view: View, coverage: tuple[Coverage, ...]) -> str | None:
        """Single steps may have power where the whole run has none."""
        seen = self._seen
        has_steps = any(e.check == "one_step" and e.status == "passed" for e in coverage)
        # Half the records are steep, and a move twice as long would then be 8 standard errors off.
        if has_steps and 8 * (sum(seen.sizes) / 4) ** -0.5 < seen.mean_move() < 4:
            return None
        return lack_of_power(view.result) or (None if left_a_trace(view.result) else _NO_TRACE)
