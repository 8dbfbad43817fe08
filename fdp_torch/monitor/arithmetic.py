"""Holding a promise to the run as it was measured, by arithmetic."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.claims import AccountantClaim, Claim, GaussianDP
from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import promised_delta
from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import Finding, Remark, Statement

Basis = Literal["proved", "measured", "lower bound"]

# Accountants differ by this much through their rounding.
_TOLERANCE, _LEAST_DIFFERENCE = 0.01, 0.005
_MOST_EPSILON, _RDP_SLACK, _FIT_TOLERANCE = 100.0, 1.35, 1.015
_ALPHAS = np.geomspace(1e-6, 0.9, 64)
# Faults whose effect the measured run holds. Any other leaves no ε to be shown.
_MEASURED_FAULTS = {
    "whole_run",
    "one_step",
    "promise",
    "noise_scale",
    "sampling_rate",
    "not_poisson",
    "replayed_batches",
    "unequal_rates",
    "accounting",
    "stated_epsilon",
}


@dataclass(frozen=True)
class AsRun:
    """The ε at ``delta`` that can be shown for a run, how firmly, and that run in words."""

    epsilon: float
    delta: float
    basis: Basis
    run: str


def as_run(
    seen: Measurement, journal: Journal | None, delta: float, neighbours: str
) -> AsRun | None:
    """With the faults that were found, as far as their effect has been measured."""
    measured = _MEASURED_FAULTS | ({"repeated_noise"} if seen.run.correlated_noise else set())
    findings = journal.findings if journal else ()
    reaches = [found.reach for found in findings if found.check not in measured]
    if math.inf in reaches or any(found.check == "no_noise" for found in findings):
        return AsRun(math.inf, delta, "lower bound", "some of the sum is released unprotected")
    if None in reaches:
        return None
    run = replace(seen.run, sensitivity=seen.run.sensitivity * max(filter(None, [1.0, *reaches])))
    basis: Basis = "proved" if seen.noise_slack == seen.rate_slack == 1 else "measured"
    neighbours = neighbours if run.sampler.supports(neighbours) else "zero_out"
    bounds = run.epsilon(delta, neighbours)
    if bounds.is_estimate:
        basis = "measured"
    if reaches or seen.is_partial:
        basis = "lower bound"
    return AsRun(bounds.lower if basis == "lower bound" else bounds.upper, delta, basis, str(run))


def promises_nothing(claim: Claim, delta: float) -> str | None:
    """The doubt about a claim that any run would keep."""
    delta = promised_delta(claim, delta)
    epsilon = claim.epsilon_at(delta)
    if not delta or (epsilon <= _MOST_EPSILON and delta < 1):
        return None
    size = f"{epsilon:,.0f}" if epsilon < math.inf and delta < 1 else "infinite"
    return f"the claim promises so little that any run would keep it: its ε is {size}"


def large_delta(claim: Claim | None, delta: float, units: int) -> Iterator[Statement]:
    if 1 > (delta := promised_delta(claim, delta) if claim else delta) >= 1 / units:
        yield Remark(
            "large_delta",
            f"δ = {delta:g} is at least 1/n for these {units:,} records or users. Publishing "
            f"{delta * units:.0f} of them in full would keep such a promise; choose δ well below "
            f"{1 / units:.2g}.",
            warning=True,
        )


def _is_central_limit(claim: Claim, run: MeasuredRun, neighbours: str) -> bool:
    """Whether the claim is the μ of Bu et al.'s limit theorem for this run, or a weaker one."""
    is_plain = run.is_textbook and run.sampler.is_secret
    if not (isinstance(claim, GaussianDP) and is_plain and neighbours != "replace"):
        return False
    growths = (min((run.sensitivity / max(sigma, 1e-9)) ** 2, 100) for sigma, _, _ in run.history)
    terms = zip(run.history, growths, strict=True)
    limit = math.sqrt(sum(rate**2 * n * math.expm1(growth) for (_, rate, n), growth in terms))
    return claim.mu * (1 + _TOLERANCE) >= limit


def most_epsilon(claim: Claim, delta: float) -> float:
    """The largest ε that keeps the claim."""
    return claim.epsilon_at(delta) * (1 + _TOLERANCE) + _LEAST_DIFFERENCE


def takes_no_credit(claim: Claim, neighbours: str, run: MeasuredRun) -> bool:
    """Whether an attacker may be told when a record takes part, since its secrecy buys nothing."""
    if not run.sampler.is_secret:
        return True
    if run.worst_mu is None and run.correlated_noise is None:
        return False
    # All along the curve: secrecy helps far more in its middle than at a small δ.
    mu = run.unamplified_mu(neighbours) / (_FIT_TOLERANCE if run.correlated_noise else 1.001)
    return bool(np.all(claim(_ALPHAS) <= ndtr(-ndtri(_ALPHAS) - mu) + 1e-9))


def hold_to_promise(
    claim: Claim,
    neighbours: str,
    seen: Measurement,
    delta: float,
    journal: Journal,
    textbook: History,
    cause: Finding | None = None,
) -> str | None:
    """Enter what the arithmetic shows. Returns why it settles nothing, if it does not.

    Args:
        textbook: the run's (σ, rate, steps), as one who takes it for DP-SGD would account them.
        cause: what to name first if the promise is broken.
    """
    delta = promised_delta(claim, delta)
    if not delta and not math.isfinite(claim.epsilon_at(0)):
        return "an ε needs a δ above 0"
    neighbours = neighbours if seen.run.sampler.supports(neighbours) else "zero_out"
    promised, limit, kindest = claim.epsilon_at(delta), most_epsilon(claim, delta), seen.kindest()
    bounds = kindest.epsilon(delta, neighbours, settle=limit)
    if bounds.upper <= limit:
        if journal.departures or seen.run.correlated_noise:
            message = (
                f"this is not textbook DP-SGD, and the promise does not need it to be: {seen.run}."
            )
            journal.restate(Remark("mechanism", message))
        if seen.is_fine:
            if (
                seen.noise_slack > 1 + _TOLERANCE
                and seen.run.epsilon(delta, neighbours).upper > promised / 2
            ):
                message = (
                    f"the noise was measured to within {seen.noise_slack - 1:.0%}. A smaller "
                    "shortfall would have passed; more canaries measure it more finely."
                )
                journal.restate(Remark("precision", message))
            return None
        return (
            "not every step's records were seen"
            if seen.is_partial
            else "the noise was measured too roughly"
        )
    journal.notes.pop("mechanism", None)
    epsilon = seen.run.epsilon(delta, neighbours).upper
    figures = f"ε = {epsilon:.3g} at δ = {delta:g}, where {promised:.3g} is promised"
    figures = figures.replace("inf", "∞")
    if _is_central_limit(claim, kindest, neighbours):
        message = f"{claim} holds only by the central-limit approximation: the run has {figures}."
        journal.restate(Remark("central_limit", message, warning=epsilon > 1.1 * promised))
        return None
    if bounds.lower <= limit:
        return f"for {seen.run}, the best known bound is {figures}, but a better one may exist"
    if cause is not None:
        journal.enter(cause)
    remedy = "" if delta else "No Gaussian noise gives δ = 0. State the δ of your promise too."
    may_be_textbook = journal.departures and textbook and delta
    if may_be_textbook and (plain := AccountantClaim(textbook).epsilon_at(delta)) <= limit:
        # Accountants are loose by less than this, so such a promise was worked out for DP-SGD.
        if promised < _RDP_SLACK * plain:
            journal.blame_departures()
        remedy = (
            "If the promise was worked out for Poisson batches and independent noise, use those, "
            "or account for what the run does. Otherwise add noise, or take fewer steps."
        )
    message = f"the run ({seen.run}) has {figures}"
    journal.enter(Finding("promise", journal.step, message, remedy=remedy))
    return None
