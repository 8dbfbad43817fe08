"""Fixed-sample lower bounds on privacy loss, and membership-attack metrics."""

from fdp_torch.bounds.fixed_sample import Bound, fixed_sample_bounds, most_epsilon_shown
from fdp_torch.bounds.metrics import AttackMetrics, attack_metrics, empirical_curve

__all__ = [
    "AttackMetrics",
    "Bound",
    "attack_metrics",
    "empirical_curve",
    "fixed_sample_bounds",
    "most_epsilon_shown",
]
