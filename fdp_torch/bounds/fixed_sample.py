"""All fixed-sample lower bounds for one set of scores."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from fdp_torch.bounds.clopper_pearson import held_out_bound, implied_epsilon, implied_mu
from fdp_torch.bounds.guesses import attacks_on, equal_sides, fair_coin_p_value, tally_guesses
from fdp_torch.bounds.one_run import mahloujifar_mu, steinke_epsilon
from fdp_torch.bounds.shuffling import seed_from_ranks
from fdp_torch.bounds.thresholds import Floats, sorted_sides
from fdp_torch.errors import require_number

# The level of published audits, so that the figures compare. These bounds decide no verdict.
SIGNIFICANCE = 0.05
CONFIDENCE = 0.95

_RANDOM_MEMBERSHIP = (
    "Assumes that membership was drawn at random; the scores may depend on each other."
)
_INDEPENDENT_SCORES = "Assumes that the scores of each side are independent draws."

# The share of the significance that pays for mistaking a fair coin for a biased one. The
# attacks get the rest, so any share keeps the level.
_COIN_SHARE = 0.001


@dataclass(frozen=True)
class Bound:
    """A confidence lower bound on a privacy parameter.

    Attributes:
        name: A key for programs.
        label: A name for people.
        parameter: μ of Gaussian DP, or ε at the δ that was asked for.
        value: The bound; 0 if the scores show nothing.
        assumes: What the bound rests on, in one sentence.
    """

    name: str
    label: str
    parameter: Literal["mu", "epsilon"]
    value: float
    assumes: str


def fixed_sample_bounds(
    in_scores: Floats,
    out_scores: Floats,
    *,
    significance: float,
    delta: float,
    seed: int,
    members_score_higher: bool = False,
) -> tuple[Bound, ...]:
    """Two one-run bounds and two Clopper–Pearson bounds.

    Each exceeds the truth with a chance of at most ``significance``, on its own: the largest of
    them does not have that guarantee. The scores, shapes (members,) and (non-members,), may come
    in any order. Either high or low ones may mean "in", unless it was known before they were seen
    that ``members_score_higher``. That makes the one-run bounds stronger.
    """
    significance = require_number("significance", significance, 0, 1, strict=True)
    delta = require_number("delta", delta, 0, 1)
    members, others = sorted_sides(in_scores, out_scores)
    random = np.random.default_rng(seed_from_ranks(seed, "fixed-sample bounds", members, others))

    held_out = partial(held_out_bound, members, others, significance=significance, random=random)
    epsilon, mu = _one_run_bounds(
        members, others, significance, delta, random, members_score_higher=members_score_higher
    )
    return (
        Bound(
            "steinke_epsilon", "One-run (Steinke et al.)", "epsilon", epsilon, _RANDOM_MEMBERSHIP
        ),
        Bound("mahloujifar_mu", "One-run (Mahloujifar et al.)", "mu", mu, _RANDOM_MEMBERSHIP),
        Bound(
            "clopper_pearson_epsilon",
            "Clopper–Pearson",
            "epsilon",
            held_out(partial(implied_epsilon, delta=delta)),
            _INDEPENDENT_SCORES,
        ),
        Bound(
            "clopper_pearson_mu", "Clopper–Pearson", "mu", held_out(implied_mu), _INDEPENDENT_SCORES
        ),
    )


def most_epsilon_shown(canaries: int, *, delta: float) -> float:
    """Steinke's ε if every member of so many canaries scores above every other one.

    >>> round(most_epsilon_shown(1_000, delta=1e-5), 1)
    5.1
    """
    scores = np.arange(2.0 * max(1, canaries // 2))
    others, members = np.split(scores, 2)
    random = np.random.default_rng(0)
    return _one_run_bounds(members, others, SIGNIFICANCE, delta, random, members_score_higher=True)[
        0
    ]


def _one_run_bounds(
    members: Floats,
    others: Floats,
    significance: float,
    delta: float,
    random: np.random.Generator,
    *,
    members_score_higher: bool,
) -> tuple[float, float]:
    """(ε, μ), each the best of the attacks at their shares of the significance."""
    sides = equal_sides(members, others, random)
    # Evening out the sides looks at the coins, which the theorems do not allow. So where the counts
    # may come from a fair coin, never report more than the theorems give for the untouched scores.
    could_be_fair = fair_coin_p_value(len(members), len(others)) > _COIN_SHARE * significance
    if not could_be_fair or len(members) == len(others):
        views = [sides]
    elif members_score_higher:
        # These attacks guess "in" as often as "out", so they gain nothing from the larger side.
        views = [(members, others)]
    else:
        views = [sides, (members, others)]

    epsilons = []
    mus = []
    for view in views:
        attacks = attacks_on(sum(map(len, view)), members_score_higher=members_score_higher)
        at_level = defaultdict(list)
        for attack, tally in zip(attacks, tally_guesses(*view, attacks, random), strict=True):
            at_level[(1 - _COIN_SHARE) * significance * attack.share].append(tally)
        groups = at_level.items()
        epsilons.append(
            max(steinke_epsilon(own, significance=at, delta=delta) for at, own in groups)
        )
        mus.append(max(mahloujifar_mu(own, significance=at) for at, own in groups))
    return min(epsilons), min(mus)
