"""The claim that a run is held to, and what can be said of that claim without the run.

A *claim* is a privacy curve. A *promise* holds one, and also says whom it protects and against what
change of the data. A promise goes in, and its claim, or a gap or a warning about it, comes out.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from fdp_torch.accounting.measured import MeasuredRun
from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import Neighbours, Promise, as_claim, promised_delta
from fdp_torch.results.findings import Remark
from fdp_torch.results.gaps import Code, Gap

# Such an ε allows odds of e^100, which no audit could refute.
_MOST_EPSILON = 100.0
# How far a measured μ may lie above the truth: by rounding, or by the fit of correlated noise.
# They choose the attacker, and give a claim no more than that slack. They are held from both sides
# by test_only_a_claim_as_weak_as_the_unamplified_run_may_inform_the_attacker and by
# test_the_fit_of_correlated_noise_neither_loses_nor_gains_the_informed_attacker.
_MU_ROUNDING = 1.001
_MU_FIT = 1.015
# The points at which two trade-off curves are compared.
_FALSE_POSITIVE_RATES = np.geomspace(1e-6, 0.9, 64)
# Two curves that are the same may differ by this much through rounding.
_CURVE_ROUNDING = 1e-9


def as_it_stands(promise: Promise, delta: float) -> Promise:
    """The promise with the curve that it has now, in the place of an accountant that goes on."""
    return promise.with_claim(as_claim(promise, delta))


def claim_to_hold(promise: Promise, accounted: History, delta: float) -> Claim | None:
    """The promised curve, or else that of the accounted steps. None if there is neither."""
    claim = as_claim(promise, delta)
    if claim is None and accounted:
        return AccountantClaim(accounted)
    return claim


def promises_nothing(claim: Claim, delta: float) -> Gap | None:
    """The gap that a claim leaves if any run would keep it."""
    delta = promised_delta(claim, delta)
    epsilon = claim.epsilon_at(delta)
    if not delta or (epsilon <= _MOST_EPSILON and delta < 1):
        return None
    size = f"{epsilon:,.0f}" if epsilon < math.inf and delta < 1 else "infinite"
    text = f"the claim promises so little that any run would keep it: its ε is {size}"
    return Gap.failed(text, Code.EMPTY_CLAIM)


def large_delta(delta: float, units: int) -> Remark | None:
    """A warning if ``delta`` would allow one of ``units`` records or users to be published."""
    if not units or not 1 / units <= delta < 1:
        return None
    message = (
        f"δ = {delta:g} is at least 1/n for these {units:,} records or users. Publishing "
        f"{delta * units:.0f} of them in full would keep such a promise; choose δ well below "
        f"{1 / units:.2g}."
    )
    return Remark("large_delta", message, warning=True)


def needs_no_amplification(claim: Claim, neighbours: Neighbours, run: MeasuredRun) -> bool:
    """Whether an attacker may be told when a record takes part, since its secrecy buys nothing."""
    if not run.sampler.is_secret:
        return True
    if run.worst_mu is None and run.correlated_noise is None:
        return False
    mu = run.unamplified_mu(neighbours) / (_MU_FIT if run.correlated_noise else _MU_ROUNDING)
    # All along the curve: secrecy helps far more in its middle than at a small δ.
    unamplified = ndtr(-ndtri(_FALSE_POSITIVE_RATES) - mu)
    return bool(np.all(claim(_FALSE_POSITIVE_RATES) <= unamplified + _CURVE_ROUNDING))
