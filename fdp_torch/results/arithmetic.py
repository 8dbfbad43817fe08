"""Holding a claim to the releases as they were measured, by arithmetic.

The ε of the releases is known from both sides. The claim is broken only if even the lower bound,
for the most private run that the measurement allows, exceeds it. It is kept only if the upper
bound is within it. The accountant refines its grid in between, and what is left is a gap.

A *release* is a series of noised values, such as one training's gradients. A *departure* is a way
in which a run is not textbook DP-SGD. A claim and the evidence go in, and statements come out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from fdp_torch.accounting.ledger import Release, ledger_epsilon, ledger_rho, unsettled
from fdp_torch.accounting.measured import Measurement
from fdp_torch.accounting.samplers.base import LEAST_SIGMA
from fdp_torch.claims import AccountantClaim, ApproxDP, Claim, ConcentratedDP, GaussianDP
from fdp_torch.claims.promise import Neighbours, Promise, Source, promised_delta
from fdp_torch.claims.two_sided import Bounds
from fdp_torch.results.evidence import Evidence, FurtherClaim
from fdp_torch.results.findings import (
    RANK_OF_SCORES,
    Departure,
    Finding,
    Remark,
    Statement,
    Tested,
    Untested,
)
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.releases import in_words, most_added_up
from fdp_torch.runtime.rounding import round_down, round_nearest, round_up

# Accountants differ by this share through their grids, and an ε that was typed with two decimals
# by half the last one. test_a_true_promise_passes_and_one_that_is_5_percent_short_is_caught
# holds both from both sides.
_TOLERANCE = 0.01
_LEAST_DIFFERENCE = 0.005
# A promise within this factor of DP-SGD's ε was worked out for DP-SGD, perhaps by the loose RDP
# accountant. This only names the cause, and is held from both sides by
# test_a_departure_is_blamed_if_an_accountant_could_have_made_the_promise.
_RDP_LOOSENESS = 1.35
# The central-limit approximation gets a warning, and not just a note, if it is this far off.
_WORTH_A_WARNING = 1.1
# Beyond this, e^(1/σ²) is larger than any claim's μ, and would soon overflow.
_MOST_EXPONENT = 100.0
# Adaptive clipping's count is charged for a sensitivity of ½, and may have twice that.
_COUNT_AT_MOST = 2.0
# The factors by which that may raise a step's μ. The first is within what accountants differ by.
# Beyond the second a pass would mislead. Both are held from both sides by
# test_a_count_that_is_too_exact_for_the_worst_case_is_no_pass.
_NEGLIGIBLE_RISE = 1.005
_TOLERABLE_RISE = 1.1

_NO_DELTA = "No Gaussian noise gives δ = 0. State the δ of your promise too."
_NOT_DP_SGD = (
    "If the promise was worked out for Poisson batches and independent noise, use those, "
    "or account for what the run does. Otherwise add noise, or take fewer steps."
)
_ROUNDS_ADD_UP = (
    "Rounds, resumes and averaged models add up on the same records. Calibrate the noise for all "
    "of their steps, and keep one accountant for each client over all rounds. If this ε was meant "
    "for one round, give the audit the total as its promise."
)
_EARLIER_STEPS_ADD_UP = (
    "The steps that the accountant held before this run count too. Calibrate the noise for all "
    "steps, and stop when they are spent. Give a new model a new accountant."
)
_COUNT_ADDS_UP = (
    "Adaptive clipping releases a noisy count beside the gradient. Account for both, with the σ of "
    "this message, or give the count more noise."
)
_ONE_BATCH = (
    "Optimizers that step on the same batch make one step together, whose σ⁻² is the sum of "
    "theirs. Account for that σ, once a batch, or give one optimizer all of the parameters."
)
_STATED_AS: dict[Source, str] = {
    "given": "is promised",
    "target": "is the target of its noise",
    "asked": "is what the script read from its accountant",
    "accounted": "is accounted",
}


class Standing(Enum):
    """How a claim stands against the bounds on a run."""

    KEPT = auto()
    KEPT_BY_CENTRAL_LIMIT = auto()
    OPEN = auto()
    BROKEN = auto()


def standing_of(
    claim: Claim, neighbours: Neighbours, releases: Sequence[Release], delta: float
) -> Standing:
    """Compare ``claim`` with the most private releases that the measurements allow."""
    delta = promised_delta(claim, delta)
    kindest = [release.kindest() for release in releases]
    if isinstance(claim, ConcentratedDP):
        limit = claim.rho * (1 + _TOLERANCE)
        bounds = ledger_rho(kindest, neighbours)
    else:
        limit = _most_epsilon(claim, delta)
        bounds = ledger_epsilon(kindest, delta, neighbours, settle=limit)
    if bounds.upper <= limit:
        return Standing.KEPT
    if _is_central_limit(claim, neighbours, kindest):
        return Standing.KEPT_BY_CENTRAL_LIMIT
    return Standing.BROKEN if bounds.lower > limit else Standing.OPEN


def hold_to_claim(claim: Claim, promise: Promise, evidence: Evidence) -> list[Statement]:
    """What the arithmetic says on the kind "promise". The ``evidence`` must hold a release."""
    neighbours = promise.neighbours
    delta = promised_delta(claim, evidence.delta)
    if not delta and not math.isfinite(claim.epsilon_at(0)):
        return [_unsettled("an ε needs a δ above 0", evidence)]
    standing = standing_of(claim, neighbours, evidence.releases, delta)
    if standing is Standing.KEPT:
        return _kept(claim, neighbours, evidence)

    run = in_words(evidence.releases)
    if standing is Standing.BROKEN:
        figures = _figures(
            claim, delta, _accusing_bounds(claim, neighbours, evidence), promise.source
        )
        return _broken(claim, f"the run ({run}) has {figures}", evidence)
    bounds = _bounds(claim, neighbours, evidence.releases, delta)
    upper = _figures(claim, delta, Bounds(bounds.upper, bounds.upper), promise.source)
    if standing is Standing.OPEN:
        why = unsettled(evidence.releases) or "a better one may exist"
        reason = f"for {run}, the best known bound is {upper}, but {why}"
        samplers = [release.measured.run.sampler for release in evidence.releases]
        if not all(sampler.supports(neighbours) for sampler in samplers):
            reason += '. Such batches are usually accounted with neighbours="zero_out"'
        return [_unsettled(reason, evidence)]
    message = f"{claim} holds only by the central-limit approximation: the run has {upper}."
    is_far_off = bounds.upper > _WORTH_A_WARNING * claim.epsilon_at(delta)
    return [Tested("promise"), Remark("central_limit", message, warning=is_far_off)]


def hold_to_further_claim(
    further: FurtherClaim, neighbours: Neighbours, evidence: Evidence
) -> list[Statement]:
    """What the arithmetic says against a claim that was stated beside the promise."""
    claim = further.claim
    delta = promised_delta(claim, evidence.delta)
    standing = standing_of(claim, neighbours, evidence.releases, delta)
    if standing in (Standing.KEPT, Standing.KEPT_BY_CENTRAL_LIMIT):
        return []
    stated = f"{further.source} {_symbol(claim)} = {_promised(claim, delta)}"
    if standing is Standing.OPEN:
        text = f"{stated}, and the bounds on the run lie on both sides of that"
        return [Untested(further.kind, Gap.failed(text, Code.UNSETTLED))]
    shown = _shown(claim, delta, _accusing_bounds(claim, neighbours, evidence))
    message = f"the run's {evidence.steps:,} steps have {shown}, and {stated}"
    return [Finding(further.kind, evidence.steps, message)]


def _most_epsilon(claim: Claim, delta: float) -> float:
    """The largest ε that keeps the claim."""
    return claim.epsilon_at(delta) * (1 + _TOLERANCE) + _LEAST_DIFFERENCE


def _is_central_limit(claim: Claim, neighbours: Neighbours, releases: Sequence[Release]) -> bool:
    """Whether the claim is the μ of Bu et al.'s limit theorem for this run, or a weaker one."""
    if not isinstance(claim, GaussianDP) or neighbours == "replace" or len(releases) > 1:
        return False
    run = releases[0].measured.run
    if not run.is_textbook or not run.sampler.is_secret:
        return False
    mu_squared = 0.0
    for sigma, rate, steps in run.history:
        exponent = (run.sensitivity / sigma) ** 2 if sigma else math.inf
        mu_squared += rate**2 * steps * math.expm1(min(exponent, _MOST_EXPONENT))
    return claim.mu * (1 + _TOLERANCE) >= math.sqrt(mu_squared)


def _kept(claim: Claim, neighbours: Neighbours, evidence: Evidence) -> list[Statement]:
    measurements = [release.measured for release in evidence.releases]
    statements = _with_the_count_at_most(claim, neighbours, evidence)
    if evidence.all_of(Departure) or any(each.run.correlated_noise for each in measurements):
        run = in_words(evidence.releases)
        message = f"This is not textbook DP-SGD, and the promise does not need it to be: {run}."
        statements.append(Remark("mechanism", message))
    if any(each.is_partial for each in measurements):
        return [*statements, _unsettled("not every step's records were seen", evidence)]
    if not all(each.is_fine for each in measurements):
        return [*statements, _unsettled("the noise was measured too roughly", evidence)]

    error = max(each.noise_slack for each in measurements) - 1
    if error > _TOLERANCE and _spends_over_half(claim, neighbours, evidence):
        message = (
            f"The noise was measured to within {error:.0%}. A smaller shortfall would have "
            "passed; more canaries measure it more finely."
        )
        statements.append(Remark("precision", message))
    return [*statements, Tested("promise")]


def _with_the_count_at_most(
    claim: Claim, neighbours: Neighbours, evidence: Evidence
) -> list[Statement]:
    """What to say unless the claim holds at the largest sensitivity of each noisy count too."""
    rises = [_rise_by_the_count(release.measured) for release in evidence.releases]
    rise = max(rises)
    if rise <= _NEGLIGIBLE_RISE:
        return []
    worst = []
    for release, own_rise in zip(evidence.releases, rises, strict=True):
        run = release.measured.run.with_sensitivity(own_rise)
        worst.append(replace(release, measured=replace(release.measured, run=run)))
    if standing_of(claim, neighbours, worst, evidence.delta) is Standing.KEPT:
        return []
    text = (
        "adaptive clipping is accounted as if half of each batch were clipped; where nearly all or "
        "none of it is, a record moves the noisy count twice as far, as if σ were "
        f"{1 - 1 / rise:.1%} smaller"
    )
    if rise <= _TOLERABLE_RISE:
        return [Remark("adaptive_count", f"{text[0].upper()}{text[1:]}.", warning=True)]
    remedy = "give the count more noise, by unclipped_num_std or by larger batches"
    return [Untested("promise", Gap.failed(f"{text}; {remedy}", Code.UNSETTLED))]


def _rise_by_the_count(measured: Measurement) -> float:
    if not measured.parts:
        return 1.0
    gradient, count = (1 / max(part.noise_multiplier, LEAST_SIGMA) for part in measured.parts)
    return math.hypot(gradient, _COUNT_AT_MOST * count) / math.hypot(gradient, count)


def _spends_over_half(claim: Claim, neighbours: Neighbours, evidence: Evidence) -> bool:
    delta = promised_delta(claim, evidence.delta)
    half = claim.epsilon_at(delta) / 2
    return ledger_epsilon(evidence.releases, delta, neighbours, settle=half).upper > half


def _broken(claim: Claim, message: str, evidence: Evidence) -> list[Statement]:
    """The finding, and the departures that are to blame if the claim was made for DP-SGD."""
    delta = promised_delta(claim, evidence.delta)
    departures = evidence.all_of(Departure)
    blamed: list[Statement] = []
    remedy = _remedy_of_composition(evidence.releases) if delta else _NO_DELTA
    if departures and evidence.accounted and delta and not remedy:
        as_dp_sgd = AccountantClaim(evidence.accounted).epsilon_at(delta)
        if as_dp_sgd <= _most_epsilon(claim, delta):
            remedy = _NOT_DP_SGD
            if claim.epsilon_at(delta) < _RDP_LOOSENESS * as_dp_sgd:
                blamed = [departure.as_finding() for departure in departures]
    # Of a plain DP-SGD run, the rejected scores say all. Of any other, this says more.
    says_more = bool(departures) or evidence.is_inferred
    # The lower rank is listed first, so this goes before or after the findings on the scores.
    rank = RANK_OF_SCORES - 1 if says_more else 2 * RANK_OF_SCORES
    return [*blamed, Finding("promise", evidence.steps, message, remedy=remedy, rank=rank)]


def _remedy_of_composition(releases: Sequence[Release]) -> str:
    """Empty if nothing adds up."""
    if most_added_up(releases) == 1:
        return _COUNT_ADDS_UP if any(release.measured.parts for release in releases) else ""
    if any(release.shared for release in releases):
        return _ONE_BATCH
    if any(release.basis == "stated" for release in releases):
        return _EARLIER_STEPS_ADD_UP
    return _ROUNDS_ADD_UP


def _unsettled(reason: str, evidence: Evidence) -> Untested:
    """Where the weights gave only a rough measurement, the canaries' test decides alone."""
    is_rough = not all(release.measured.is_fine for release in evidence.releases)
    text = f"the promise could not be settled: {reason}"
    blocks_pass = not (evidence.is_inferred and is_rough)
    return Untested("promise", Gap(Code.UNSETTLED, text, blocks_pass))


def _bounds(
    claim: Claim, neighbours: Neighbours, releases: Sequence[Release], delta: float
) -> Bounds:
    """In the claim's own quantity."""
    if isinstance(claim, ConcentratedDP):
        return ledger_rho(releases, neighbours)
    return ledger_epsilon(releases, delta, neighbours)


def _accusing_bounds(claim: Claim, neighbours: Neighbours, evidence: Evidence) -> Bounds:
    """The value as measured. If there is none, a lower bound that allows for the errors."""
    delta = promised_delta(claim, evidence.delta)
    bounds = _bounds(claim, neighbours, evidence.releases, delta)
    if bounds.is_tight:
        return bounds
    kindest = _bounds(claim, neighbours, [each.kindest() for each in evidence.releases], delta)
    return replace(kindest, upper=math.inf)


def _figures(claim: Claim, delta: float, bounds: Bounds, source: Source) -> str:
    stated = _promised(claim, delta)
    if source in ("asked", "accounted") and isinstance(claim, ApproxDP):
        stated = round_nearest(claim.epsilon)
    return f"{_shown(claim, delta, bounds)}, where {stated} {_STATED_AS[source]}"


def _shown(claim: Claim, delta: float, bounds: Bounds) -> str:
    """Bounds that agree read as the report's ε as run does. Of others, only the lower accuses."""
    value = f"= {round_up(bounds.upper)}" if bounds.is_tight else f"≥ {round_down(bounds.lower)}"
    text = f"ρ {value}" if isinstance(claim, ConcentratedDP) else f"ε {value} at δ = {delta:g}"
    return f"{text} if {bounds.assumes}" if bounds.assumes else text


def _symbol(claim: Claim) -> str:
    return "ρ" if isinstance(claim, ConcentratedDP) else "ε"


def _promised(claim: Claim, delta: float) -> str:
    if isinstance(claim, ConcentratedDP):
        return f"{claim.rho:g}"
    if isinstance(claim, ApproxDP):
        return f"{claim.epsilon:g}"
    return round_up(claim.epsilon_at(delta))
