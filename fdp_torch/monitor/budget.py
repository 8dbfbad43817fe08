"""One error budget for everything that can raise an alarm in a run."""

from fdp_torch.results.kinds import KINDS

# A report's look weighs most, because it also gives the lower bounds.
_WEIGHTS = {"reports": 0.45, "online_looks": 0.2, "one_step": 0.1, "direct_checks": 0.25}

STATISTICAL_CHECKS = tuple(name for name, kind in KINDS.items() if kind.by_chance)


def split_budget(significance: float, *, one_step: bool, direct_checks: bool) -> dict[str, float]:
    """The false-alarm share of each part. The shares add up to ``significance``."""
    off = {
        name for name, on in (("one_step", one_step), ("direct_checks", direct_checks)) if not on
    }
    weights = {name: weight for name, weight in _WEIGHTS.items() if name not in off}
    shares = {name: significance * w / sum(weights.values()) for name, w in weights.items()}
    if direct_checks:
        each = shares.pop("direct_checks") / len(STATISTICAL_CHECKS)
        shares |= dict.fromkeys(STATISTICAL_CHECKS, each)
    return shares


def nth_share(n: int) -> float:
    """The part of a share that its n-th use gets. The parts add up to 1 over an endless run."""
    return 1 / (n * (n + 1))
