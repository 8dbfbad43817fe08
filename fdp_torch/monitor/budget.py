"""One error budget for everything that can raise a false alarm in a run.

The user's significance goes in, and each test's level comes out. By the union bound any split is
valid, so the weights here decide only where the power goes.

A *look* is one sequential test of the canaries' scores so far, on its own share of the budget.
"""

from fdp_torch.results.kinds import STATISTICAL_CHECKS

# A report's look weighs most, because it also gives the lower bounds.
_WEIGHTS = {"reports": 0.45, "online_looks": 0.2, "one_step": 0.1, "direct_checks": 0.25}


def split_budget(
    significance: float, *, one_step: bool, direct_checks: bool, has_canaries: bool = True
) -> dict[str, float]:
    """The chance of a false alarm that each part may have. They add up to ``significance``.

    Args:
        one_step: whether the one-step audit is on.
        direct_checks: whether they are on. Their part is split evenly by the kind of fault.
        has_canaries: whether there are any scores to look at.
    """
    weights = dict(_WEIGHTS)
    if not has_canaries:
        del weights["reports"]
        del weights["online_looks"]
    if not one_step:
        del weights["one_step"]
    if not direct_checks:
        del weights["direct_checks"]
    total = sum(weights.values())
    shares = {name: significance * weight / total for name, weight in weights.items()}
    if direct_checks:
        each = shares.pop("direct_checks") / len(STATISTICAL_CHECKS)
        shares |= dict.fromkeys(STATISTICAL_CHECKS, each)
    return shares


def nth_share(n: int) -> float:
    """The part of a share that its n-th use gets. The parts add up to 1 over an endless run."""
    return 1 / (n * (n + 1))
