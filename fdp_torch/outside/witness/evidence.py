"""Runs every test of a trainer on what the witness has observed, and gathers the results.

The observations and the trainer's promise go in, and the `Evidence` for `decide` comes out. The
final weights are always audited. If steps were seen, they are also checked, measured and audited.

The *witness* is the stand-in model that the trainer is given, with a row of weights for each
record. A *move* is how far a step takes a row, in deviations of the noise: 1/σ for a drawn record.
The *response* is the mean move at each step after a draw, and any move in later steps is an *echo*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fdp_torch.accounting.ledger import Release, promise_as_held
from fdp_torch.accounting.measured import MeasuredRun
from fdp_torch.accounting.samplers import Sampler
from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.claims.promise import Promise
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.checks.moves import hidden_by
from fdp_torch.monitor.direct_checks import DirectChecks
from fdp_torch.monitor.journal import Journal
from fdp_torch.outside.power import detectable_mu, lack_of_power, left_a_trace
from fdp_torch.outside.witness.batches import Batches, follow_batches
from fdp_torch.outside.witness.causes import Symptoms, evident_cause, shared_noise
from fdp_torch.outside.witness.heavy_records import heavy_records
from fdp_torch.outside.witness.measuring import measure
from fdp_torch.outside.witness.observations import Observations
from fdp_torch.outside.witness.padding import Padding, find_padding
from fdp_torch.outside.witness.response import Matches, fit_response, match, plain_response
from fdp_torch.outside.witness.scores import every_step_scores, final_weight_scores
from fdp_torch.outside.witness.stated import StatedRun
from fdp_torch.outside.witness.step_records import OFFERED, step_records, unmet_needs
from fdp_torch.results.arithmetic import Standing, standing_of
from fdp_torch.results.claims import needs_no_amplification
from fdp_torch.results.evidence import Evidence, Fact, Suspect
from fdp_torch.results.findings import RANK_OF_SCORES, RANK_OF_SUSPECT, Tested, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import NOT_POISSON
from fdp_torch.results.views import Sees, View
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.stored import audit

# Each test's share of the significance. Any split that adds up to 1 keeps the level; these favour
# the tests with the most power. A fault in the draws is plain within a few steps, and needs little.
_SHARES_WITH_STEPS = {
    "record_moves": 0.32,
    "steps": 0.3,
    "promise": 0.2,
    "weights": 0.1,
    "sampling_rate": 0.02,
    "not_poisson": 0.02,
    "unequal_rates": 0.02,
    "replayed_batches": 0.02,
}
_SHARES_WITHOUT_STEPS = {"weights": 0.9, "heavy_records": 0.1}

# The test of single steps has power if a move twice as long would lie so many standard errors off.
# Held from both sides by test_single_steps_catch_a_move_that_is_so_many_errors_too_long.
_DETECTABLE_ERRORS = 8
# Of two findings of one kind the lower rank is shown, which is to be the canaries' own.
_RANK_OF_HEAVY_RECORDS = 2 * RANK_OF_SCORES

_OWN_MODEL = Note(
    "Your own model, loss and data. The witness stands in for them, so it misses a layer or a "
    "loss that mixes records; fdp.attach watches the real run."
)
# What the monitor's other checks need.
_NEVER_OFFERED = dict.fromkeys(
    (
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
    ),
    Gap.not_offered(
        "the witness sees only the weights and the batches; fdp.attach sees the gradients"
    ),
)
_NO_STEP = Gap.not_offered(
    "the witness saw no step. It sees them only if the given model itself is differentiated in "
    "this process, with watch=True"
)
_PADDING_OR_NOT = Gap.failed(
    "the batches that go through the model are no Poisson batches, and the weights cannot tell "
    "whether padding makes the difference; mask any padding in the loss, or use less noise or "
    "more steps",
    Code.UNSETTLED,
)
_NO_TRACE = (
    "the records left no trace in the weights; train() may not minimise cross-entropy on the data "
    "set that it is given, or its noise is far larger than it claims or the same at every step"
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `audit_trainer` that govern its tests, and the promise's ``claim``."""

    claim: Claim
    method: Method
    significance: float
    delta: float
    seed: int


def gather_evidence(seen: Observations, promise: Promise, settings: Settings) -> Evidence:
    """Test one training.

    Args:
        seen: what the witness has observed of it.
        promise: what the trainer returned, for its neighbours and its users.
        settings: the claim, and how to test it.
    """
    shares = _SHARES_WITH_STEPS if seen.steps else _SHARES_WITHOUT_STEPS
    levels = {test: settings.significance * share for test, share in shares.items()}
    run = Run(tensors=1, processes=1, budget=levels, delta=settings.delta, seed=settings.seed)

    if seen.steps:
        evidence = _of_the_steps(seen, promise, settings, run)
    else:
        journal = _new_journal(seen)
        unmet = _NEVER_OFFERED | dict.fromkeys(OFFERED, _NO_STEP)
        coverage = DirectChecks(run).coverage(unmet, journal.untested)
        statements = (*coverage, Untested("promise", _NO_STEP), *journal.statements())
        evidence = Evidence(statements=statements)
    evidence = evidence.adding(Tested("whole_run"))
    if not seen.steps and (found := heavy_records(seen, settings.claim, levels["heavy_records"])):
        evidence = evidence.adding(replace(found, rank=_RANK_OF_HEAVY_RECORDS))

    weights = _view("weights", final_weight_scores(seen), seen, settings, levels["weights"])
    evidence = replace(
        evidence,
        views=(*evidence.views, weights),
        is_inferred=True,
        unseen=(_OWN_MODEL,),
        steps=seen.steps,
        delta=settings.delta,
        significance=settings.significance,
    )
    if weakness := _lack_of_power(seen, evidence):
        evidence = evidence.adding(Gap.failed(weakness, Code.NO_POWER))
    return evidence


@dataclass(frozen=True, kw_only=True)
class _Reading:
    """What the checks and the measurement make of the steps, on one view of their batches."""

    stated: StatedRun
    matches: Matches
    sampler: Sampler
    releases: tuple[Release]
    statements: tuple[Fact, ...]


def _read_steps(
    seen: Observations,
    batches: Batches,
    promise: Promise,
    claim: Claim,
    run: Run,
    *,
    may_be_padded: bool,
) -> _Reading:
    """Check the steps, and measure the mechanism."""
    rows = claim.history if isinstance(claim, AccountantClaim) else None
    # For users or a replaced record, rows promise only their curve. Their σ may still name a cause.
    may_bind = promise.owners is None and promise.neighbours != "replace"
    stated = StatedRun(seen, rows, may_bind=may_bind, may_be_padded=may_be_padded)
    # Padding that is taken from some records more than from others would pass for an echo.
    response = plain_response(seen) if stated.is_padded else fit_response(seen)
    if response.has_echo:
        stated = StatedRun(seen, rows, may_bind=False)
    symptoms = Symptoms.of(seen, stated, response)

    checks = DirectChecks(run)
    journal = _new_journal(seen)
    # Where no stated σ and rate bind each step, to depart from textbook DP-SGD is no fault yet.
    journal.holds_departures = not stated.is_binding
    for record in step_records(seen, stated, symptoms, with_replacement=batches.with_replacement):
        journal.step = record.step
        journal.enter(*checks.examine(record, Abilities()))
    coverage = checks.coverage(_NEVER_OFFERED | unmet_needs(seen, stated), journal.untested)

    is_poisson_refuted = any(journal.has_fired(kind) for kind in NOT_POISSON)
    matches = match(seen, response)
    measured = measure(
        seen,
        batches,
        matches if response.has_echo else None,
        level=run.budget["promise"],
        is_poisson_refuted=is_poisson_refuted,
        is_padded=stated.is_padded,
    )
    about_the_moves = _about_the_moves(stated, symptoms, journal.step)
    return _Reading(
        stated=stated,
        matches=matches,
        sampler=batches.participation.sampler(is_poisson_refuted=is_poisson_refuted),
        releases=(Release(measured=measured),),
        statements=(*coverage, *about_the_moves, *journal.statements()),
    )


def _allowing_for_padding(
    seen: Observations, promise: Promise, settings: Settings, run: Run
) -> _Reading:
    """Take the batches as they were seen, unless that may blame the trainer for its padding."""
    level = run.budget["promise"]
    batches = follow_batches(seen, promise.owners, level)
    as_seen = _read_steps(seen, batches, promise, settings.claim, run, may_be_padded=False)
    if as_seen.stated.is_padded:
        return as_seen
    (release,) = as_seen.releases
    neighbours = promise_as_held(promise, as_seen.releases).neighbours

    def keeps_promise(measured: MeasuredRun) -> bool:
        if as_seen.stated.is_binding:
            # Rows promise plain Poisson batches.
            return False
        releases = [Release(measured=replace(release.measured, run=measured))]
        return standing_of(settings.claim, neighbours, releases, settings.delta) is Standing.KEPT

    room = as_seen.stated.room_for_padding
    padding = find_padding(
        seen, as_seen.sampler, room=room, keeps_promise=keeps_promise, level=level
    )
    if padding is Padding.RULED_OUT:
        return as_seen
    if padding is Padding.POSSIBLE and keeps_promise(release.measured.run):
        return as_seen
    padded = _read_steps(seen, batches, promise, settings.claim, run, may_be_padded=True)
    if padding is Padding.SHOWN:
        return padded
    return replace(padded, statements=(*padded.statements, _PADDING_OR_NOT))


def _of_the_steps(seen: Observations, promise: Promise, settings: Settings, run: Run) -> Evidence:
    """Read the steps, and audit the canaries from every step."""
    reading = _allowing_for_padding(seen, promise, settings, run)
    (release,) = reading.releases

    # An attacker may be told the batches only if the promise takes no credit for their secrecy.
    measured = release.measured.run
    neighbours = promise_as_held(promise, reading.releases).neighbours
    if not measured.is_textbook and needs_no_amplification(settings.claim, neighbours, measured):
        scores = torch.from_numpy(reading.matches.log_likelihood_ratios[seen.rows.canaries])
    else:
        scores = every_step_scores(seen)
    return Evidence(
        releases=reading.releases,
        statements=reading.statements,
        views=(_view("steps", scores, seen, settings, run.budget["steps"]),),
        accounted=() if measured.correlated_noise else measured.history,
    )


def _new_journal(seen: Observations) -> Journal:
    """It starts with what the weights show by themselves."""
    journal = Journal(is_live=False)
    if seen.shared_noise_step is not None:
        journal.enter(shared_noise(seen.shared_noise_step))
    return journal


def _about_the_moves(stated: StatedRun, symptoms: Symptoms, step: int) -> Iterator[Fact]:
    """What to blame if they break the promise, and whether they are too faint to test it."""
    if cause := evident_cause(symptoms, step):
        yield Suspect(replace(cause, rank=RANK_OF_SUSPECT), tuple(hidden_by(cause)))
    if stated.has_faint_moves:
        reason = (
            f"a step moves a record only {max(stated.excess, 0):.0%} as far as "
            f"σ = {stated.least_sigma:.3g} allows; the trainer may clip whole batches in place of "
            "records, minimise another loss than cross-entropy, or add far more noise than it "
            "accounts"
        )
        yield Gap.failed(reason, Code.NO_POWER)


def _view(sees: Sees, scores: Tensor, seen: Observations, settings: Settings, level: float) -> View:
    """The sequential test of one attacker's scores [canaries]."""
    member = seen.rows.member
    result = audit(
        scores[member],
        scores[~member],
        claim=settings.claim,
        method=settings.method,
        significance=level,
        delta=settings.delta,
        seed=settings.seed,
    )
    return View(sees, "exact", replace(result, members_score_higher=True))


def _can_test_move(move: float, pairs: int, level: float) -> bool:
    """Whether so many pairs from single steps would show a move that is twice as long."""
    is_long_enough = move * (pairs / 2) ** 0.5 > _DETECTABLE_ERRORS
    # A long move lets an attacker err so seldom that it takes many pairs to see fewer errors.
    # Only half of the pairs are counted, since the bet must be learnt and is cautious at first.
    # Held from both sides by test_a_long_move_is_testable_only_with_enough_pairs.
    return is_long_enough and math.isfinite(detectable_mu(move, pairs // 2, level))


def _lack_of_power(seen: Observations, evidence: Evidence) -> str | None:
    """Why finding nothing would mean nothing; None if any of the three kinds of test has power."""
    # A measurement that is whole and precise shows by itself whether the promise holds.
    if any(release.measured.is_fine for release in evidence.releases):
        return None
    if Tested("one_step") in evidence.all_of(Tested):
        # Half of the draws are tested, each against one record that was not drawn.
        level = evidence.significance * _SHARES_WITH_STEPS["record_moves"]
        if _can_test_move(seen.mean_move(), seen.draws // 2, level):
            return None
    result = evidence.views[0].result
    if weakness := lack_of_power(result):
        return weakness
    return None if left_a_trace(result) else _NO_TRACE
