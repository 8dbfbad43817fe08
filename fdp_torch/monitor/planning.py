"""``fdp.plan``: how many canaries a monitor needs, and how many pairs an audit of scores.

A claim and a mechanism that breaks it go in. Audits of that are simulated, and a `Plan` comes out.
"""

import math
from dataclasses import dataclass
from typing import Any

from fdp_torch.claims.accountant import LEAST_NOISE, AccountantClaim
from fdp_torch.claims.tensors import claim_number
from fdp_torch.errors import InputError, require_number
from fdp_torch.monitor.budget import nth_share, split_budget
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.caveats import holds_small_levels
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.planning import NormalScores, Scores, TrainingScores, pairs_needed
from fdp_torch.sequential.stored import checked_settings


@dataclass(frozen=True)
class Plan:
    """About how much an audit needs to find a violation with the chosen power.

    Attributes:
        pairs: for `audit` and `Auditor`, which test at the whole significance.
        median_pairs: enough for those half of the time.
        canaries: for a monitor, whose report tests at a share of the significance.
        extrapolated: the violation was too slight to simulate. A larger one was, and the counts
            were scaled by the squared ratio of the two.
        monitor_significance: that share.
    """

    pairs: int
    median_pairs: int
    canaries: int
    extrapolated: bool
    monitor_significance: float


def _true_scores(true_mu: float | None, training: list[Any]) -> Scores:
    given = sum(value is not None for value in training)
    if true_mu is not None and not given:
        return NormalScores(claim_number("true_mu", true_mu))
    if true_mu is not None or given < len(training):
        raise InputError(
            "a plan needs what truly runs: either true_mu, or all of noise_multiplier, "
            "sample_rate and steps"
        )
    ((sigma, rate, steps),) = AccountantClaim([training]).history
    return TrainingScores(require_number("noise_multiplier", sigma, LEAST_NOISE), rate, steps)


def plan(
    claim: Any,
    *,
    true_mu: float | None = None,
    noise_multiplier: float | None = None,
    sample_rate: float | None = None,
    steps: int | None = None,
    method: Method | None = None,
    significance: float = 0.05,
    power: float = 0.9,
    seed: int = 0,
) -> Plan:
    """Simulate audits of ``claim`` on a mechanism that breaks it.

    Give that mechanism as ``true_mu``, or as a training's σ, rate and steps.

    Args:
        true_mu: the scores are normal, and lie so many standard deviations apart.
        noise_multiplier: the σ that the training truly has.
        sample_rate: its rate of Poisson sampling.
        steps: its number of steps.
        significance: the one that you will give to the audit or the monitor.
        power: the wanted chance of finding the violation, at most 0.99.

    The other arguments are those of `audit`.
    """
    if claim is None:
        raise InputError("a plan needs a claim, such as GaussianDP(mu=1.0)")
    settings = checked_settings(claim, method, significance, 1e-5, seed)
    claim = settings["claim"]
    method = settings["method"]
    scores = _true_scores(true_mu, [noise_multiplier, sample_rate, steps])
    require_number("power", power, 0.01, 0.99)
    generator = seeded_generator(seed, "plan")
    alone = pairs_needed(
        scores, claim, method, significance=significance, power=power, generator=generator
    )

    # The level and the test of a monitor's first report.
    level = split_budget(significance, one_step=True, direct_checks=True)["reports"] * nth_share(1)
    if not holds_small_levels(method, claim):
        method = Betting()
    watched = pairs_needed(
        scores, claim, method, significance=level, power=power, generator=generator
    )
    # Three standard deviations of the coin's imbalance.
    canaries = math.ceil(2 * watched.pairs + 3 * math.sqrt(2 * watched.pairs))
    return Plan(alone.pairs, alone.median, canaries, alone.extrapolated, level)
