"""Where APT rejects true claims more often than its level."""

from fdp_torch.claims import Claim
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.classifiers import GaussianClassifier
from fdp_torch.sequential.kde import KdeClassifier
from fdp_torch.sequential.method import Method

# The limits are on a claim's central μ. On each side of each, the rate of false alarms is measured
# by test_apt.py::test_the_limits_of_the_caveats_part_where_the_level_holds_from_where_it_fails.
# Below this, a flexible classifier beats the claim on its own training pairs by chance.
_LEAST_MU_IF_FLEXIBLE = 0.1
# From these on, errors are so rare that the normal approximation fails, on some curves.
_MOST_MU_IF_FLEXIBLE = 1.3
_MOST_MU_IF_GAUSSIAN = 1.9
# The paper's burn-in, and the shortest at which it measured the level.
_LEAST_BURN_IN = 50
_ADVICE = "Confirm a violation with the betting method, whose level is exact."


def _overfits(method: Method) -> bool:
    return isinstance(method, Apt) and not isinstance(method._learner, GaussianClassifier)


def least_reliable_mu(method: Method) -> float:
    """The smallest μ that the method may be asked to reject."""
    return _LEAST_MU_IF_FLEXIBLE if _overfits(method) else 0.0


def _weakest_reliable_mu(method: Method) -> float:
    return _MOST_MU_IF_FLEXIBLE if _overfits(method) else _MOST_MU_IF_GAUSSIAN


def holds_small_levels(method: Method, claim: Claim) -> bool:
    """Whether the test can be trusted with the small shares of a run's error budget."""
    if not isinstance(method, Apt):
        return True
    return least_reliable_mu(method) <= claim.central_mu < _weakest_reliable_mu(method)


def level_warnings(method: Method, claim: Claim | None) -> tuple[str, ...]:
    """Sentences on why this audit may exceed its level; none if it is known to hold."""
    if not isinstance(method, Apt):
        return ()
    causes = []
    if method.burn_in < _LEAST_BURN_IN:
        causes.append(f"with a burn-in under {_LEAST_BURN_IN}")
    if _overfits(method) and not isinstance(method._learner, KdeClassifier):
        causes.append("with a classifier of your own, which it judges on its training pairs")
    if _overfits(method) and method.rule == "vertical":
        causes.append("with a flexible classifier and the vertical rule")
    if claim is not None and claim.central_mu < least_reliable_mu(method):
        causes.append(
            "with a flexible classifier on claims near perfect privacy "
            f"(μ under {_LEAST_MU_IF_FLEXIBLE})"
        )
    if claim is not None and claim.central_mu >= _weakest_reliable_mu(method):
        causes.append(f"on claims as weak as this one (μ ≈ {claim.central_mu:.2g})")
    return tuple(f"APT can exceed its false-alarm level {cause}. {_ADVICE}" for cause in causes)
