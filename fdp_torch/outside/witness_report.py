"""The evidence on a trainer, from the witness's final weights and the steps that it saw."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fdp_torch.accounting.ledger import Release, promise_as_held
from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.claims.promise import Promise
from fdp_torch.monitor.abilities import Abilities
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
from fdp_torch.results.claims import needs_no_amplification
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact, Suspect
from fdp_torch.results.findings import (
    RANK_OF_SCORES,
    RANK_OF_SUSPECT,
    Finding,
    Tested,
    Untested,
)
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import NOT_POISSON
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import Sees, View
from fdp_torch.sequential.notes import Note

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
_NOT_IN_THE_WEIGHTS = dict.fromkeys(_UNSEEN_NEEDS, Gap.not_offered(_WEIGHTS_ONLY))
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
        seen = self._seen
        if seen.shared_noise_step is not None:
            self._journal.enter(shared_noise(seen.shared_noise_step))
        evidence = self._of_the_steps() if seen.sizes else _without_steps(self._judge)
        weights = self._view("weights", pull(self._weights[seen.rows.canaries]))
        evidence = replace(
            evidence,
            views=(*evidence.views, weights),
            is_inferred=True,
            unseen=(Note(_OWN_MODEL),),
            steps=len(seen.sizes),
            delta=self._settings["delta"],
            significance=self._settings["significance"],
        )
        evidence = evidence.adding(
            Tested("whole_run"), *self._journal.statements(), *self._heavy_records()
        )
        # Without a fine measurement, a pass rests on the canaries alone.
        is_measured = any(release.measured.is_fine for release in evidence.releases)
        if not is_measured and (weakness := self._lack_of_power(evidence)):
            evidence = evidence.adding(Gap.failed(weakness, Code.NO_POWER))
        return decide(self._promise.with_claim(self._claim), evidence)

    def _of_the_steps(self) -> Evidence:
        """Run the checks on the steps that the witness saw, and measure the run from them."""
        journal = self._journal
        measurer = WitnessMeasurer(self._seen, self._promise.owners)
        records = self._judge_steps(measurer)
        is_refuted = any(map(journal.has_fired, NOT_POISSON))
        measured = measurer.measurement(self._budget["promise"], is_poisson_refuted=is_refuted)
        releases = (Release(measured=measured),)

        statements: list[Fact] = [*self._judge.coverage(_NOT_IN_THE_WEIGHTS | records.unmet)]
        if cause := evident_cause(records.symptoms, journal.step):
            suspect = replace(cause, rank=RANK_OF_SUSPECT)
            statements.append(Suspect(suspect, tuple(hidden_by(cause))))
        if records.doubt:
            statements.append(Gap.failed(records.doubt, Code.NO_POWER))

        run = measured.run
        neighbours = promise_as_held(self._promise, releases).neighbours
        if not run.is_textbook and needs_no_amplification(self._claim, neighbours, run):
            scores = torch.from_numpy(measurer.informed_scores())
        else:
            scores = self._seen.scores()
        return Evidence(
            releases=releases,
            statements=tuple(statements),
            views=(self._view("steps", scores),),
            accounted=() if run.correlated_noise else run.history,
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

    def _view(self, sees: Sees, scores: Tensor) -> View:
        settings = self._settings | {"significance": self._budget[sees]}
        return View(sees, "exact", audit_members(scores, self._seen.rows.member, settings))

    def _heavy_records(self) -> list[Finding]:
        level = self._budget.get("heavy_records")
        if not level:
            return []
        seen = self._seen
        found = heavy_records(self._weights, seen.rows, self._claim, level, len(seen.sizes))
        return [replace(finding, rank=2 * RANK_OF_SCORES) for finding in found]

    def _lack_of_power(self, evidence: Evidence) -> str | None:
        """Single steps may have power where the whole run has none."""
        seen = self._seen
        result = evidence.views[0].result
        has_steps = Tested("one_step") in evidence.all_of(Tested)
        # Half the records are steep, and a move twice as long would then be 8 standard errors off.
        if has_steps and 8 * (sum(seen.sizes) / 4) ** -0.5 < seen.mean_move() < 4:
            return None
        return lack_of_power(result) or (None if left_a_trace(result) else _NO_TRACE)


def _without_steps(judge: Judge) -> Evidence:
    gap = Gap.not_offered(_NO_STEP)
    unmet = _NOT_IN_THE_WEIGHTS | dict.fromkeys(("moves", "sizes", "draws", "accounted_steps"), gap)
    return Evidence(statements=(*judge.coverage(unmet), Untested("promise", gap)))
