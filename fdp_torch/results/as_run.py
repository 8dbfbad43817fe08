"""The ε of a run as it was measured, and the word for how firm that ε is.

"proved" is an upper bound by a theorem whose premises were all tested, with nothing seen against
them. "measured" is that bound where it rests on an estimate, or on premises that it lists.
"lower bound" is what the run has at least, where a fault or an unseen part may add more.

The evidence and the findings go in, and an `AsRun` comes out. A *release* is a series of noised
values, such as one training's gradients. A finding's ``reach`` is its sensitivity in units of C.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from fdp_torch.accounting.ledger import Release, ledger_epsilon
from fdp_torch.accounting.samplers.base import AS_DESCRIBED
from fdp_torch.claims.promise import Neighbours
from fdp_torch.results.coverage import standing_gaps
from fdp_torch.results.evidence import Evidence, Sensitivity
from fdp_torch.results.findings import Finding, Remark, Tested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import NOT_POISSON
from fdp_torch.results.releases import in_words

Basis = Literal["proved", "measured", "lower bound"]

# The faults whose effect is in the measured releases. Any other needs a measured sensitivity.
_MEASURED_FAULTS = frozenset(
    {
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
)
# What the theorem takes for granted, by the kind of fault that tests it.
_PREMISES = {
    "noise_scale": "the noise is as stated",
    "clipping": "each gradient is clipped",
    "sensitivity": "records do not affect each other",
    "sampling_rate": AS_DESCRIBED,
}
# A gap in one of these kinds also leaves open the premise under which it is listed.
_PARTS_OF_PREMISES = {
    "noise_scale": (
        "no_noise",
        "noise_mean",
        "noise_shape",
        "noise_depends_on_data",
        "shared_noise",
        "repeated_noise",
    ),
    "sampling_rate": (*NOT_POISSON, "repeated_record"),
}
# These show that the canaries leak, and not why.
_EFFECTS = frozenset({"whole_run", "one_step"})
# After these gaps, what the premise is about was measured in place of being tested.
_MEASURED_INSTEAD = (Code.HELD_TO_PROMISE, Code.HIDDEN)
# These gaps and warnings are about the promise or the audit's files, and not about the run.
_GAPS_BESIDE_THE_RUN = (Code.EMPTY_CLAIM, Code.UNSETTLED, Code.NO_POWER)
_WARNINGS_BESIDE_THE_RUN = (
    "large_delta",
    "central_limit",
    "stream",
    "accountant_behind",
    "adaptive_count",
)
_IN_ANY_BATCH = "a record can move any batch as far as those that were tested"
# Each distinct sensitivity costs the accountant a loss distribution, so those within this factor
# of each other are all charged as the least of them.
_SENSITIVITY_GRID = 1.05


@dataclass(frozen=True)
class AsRun:
    """The ε at ``delta`` that can be shown for a run.

    Attributes:
        basis: how firm it is.
        run: the run in words.
        assumes: clauses that each read after "if". A proved ε has none.
    """

    epsilon: float
    delta: float
    basis: Basis
    run: str
    assumes: tuple[str, ...] = ()


def open_premises(evidence: Evidence, gaps: Iterable[Gap]) -> tuple[str, ...]:
    """What an upper bound would have to assume, given the ``gaps`` that block a pass."""
    borne_out = _borne_out(evidence)
    premises = [premise for kind, premise in _PREMISES.items() if kind not in borne_out]
    if any(release.basis == "stated" for release in evidence.releases):
        premises.append("the earlier steps were as the accountant states")
    if any(release.measured.parts for release in evidence.releases):
        premises.append("a record moves the noisy count by ½")
    found = {finding.check for finding in evidence.all_of(Finding)}
    if found and found <= _EFFECTS:
        premises.append("what the canaries show has no further cause")
    if any(gap.code not in _GAPS_BESIDE_THE_RUN for gap in gaps):
        premises.append("what could not be tested is sound")
    warnings = [remark for remark in evidence.all_of(Remark) if remark.warning]
    if any(warning.kind not in _WARNINGS_BESIDE_THE_RUN for warning in warnings):
        premises.append("the warning points to no fault")
    return tuple(premises)


def _borne_out(evidence: Evidence) -> set[str]:
    """The keys of the `_PREMISES` that were tested, with data enough to have failed."""
    left_open = {
        kind
        for kind, of_kind in standing_gaps(evidence).items()
        if any(gap.code not in _MEASURED_INSTEAD for gap in of_kind)
    }
    kinds = {each.kind for each in evidence.all_of(Tested)} - left_open
    kinds -= {kind for kind, parts in _PARTS_OF_PREMISES.items() if left_open.intersection(parts)}
    if evidence.is_inferred:
        # Such a release is measured from the records' moves, and takes none of these as stated.
        kinds |= {"noise_scale", "clipping", "sampling_rate"}

    measurements = [each.measured for each in evidence.releases if each.basis == "measured"]
    if any(each.is_noise_presumed for each in measurements):
        kinds.discard("noise_scale")
    if all(rate >= 1 for each in measurements for _, rate, _ in each.run.history):
        kinds.add("sampling_rate")
    elif any(each.run.sampler.is_presumed for each in measurements):
        kinds.discard("sampling_rate")
    return kinds


def epsilon_as_run(
    evidence: Evidence,
    findings: Sequence[Finding],
    premises: tuple[str, ...],
    delta: float,
    neighbours: Neighbours,
) -> AsRun | None:
    """The ε of the releases; None if there are none, or a fault of unknown size was found.

    Args:
        findings: the violations, also those that the user accepts.
        premises: the `open_premises`.
    """
    releases = evidence.releases
    if not releases or not delta:
        return None
    faults = [finding for finding in findings if not _is_measured(finding, releases)]
    if any(fault.check == "no_noise" or fault.reach == math.inf for fault in faults):
        return AsRun(math.inf, delta, "lower bound", "some of the sum is released unprotected")
    if any(fault.reach is None for fault in faults):
        return None

    is_partial = any(release.measured.is_partial for release in releases)
    if faults or (is_partial and not evidence.is_inferred):
        least = _lower_bound(_with_sensitivities(evidence, faults), delta, neighbours)
        if all(fault.check == "clipping" for fault in faults):
            return least
        # Too wide a clipping norm is one in any batch. Other faults were measured on a few.
        return replace(least, assumes=(*least.assumes, _IN_ANY_BATCH))
    bounds = ledger_epsilon(releases, delta, neighbours)
    if bounds.lower < bounds.upper == math.inf:
        return _lower_bound(releases, delta, neighbours)
    if is_partial:
        premises = (*premises, "Poisson batches stand in for those that were not seen")
    is_estimate = _has_errors(releases) or bounds.is_estimate or evidence.is_inferred
    if is_estimate and premises:
        premises = (*premises, "our estimates are right")
    basis: Basis = "measured" if is_estimate or premises else "proved"
    return AsRun(bounds.upper, delta, basis, in_words(releases), premises)


def _is_measured(finding: Finding, releases: Sequence[Release]) -> bool:
    if finding.check == "repeated_noise":
        return all(release.measured.run.correlated_noise for release in releases)
    return finding.check in _MEASURED_FAULTS


def _lower_bound(releases: Sequence[Release], delta: float, neighbours: Neighbours) -> AsRun:
    bounds = ledger_epsilon([release.kindest() for release in releases], delta, neighbours)
    assumes = [bounds.assumes] if bounds.assumes else []
    if _has_errors(releases):
        assumes.append("our estimates are right within their margins")
    return AsRun(bounds.lower, delta, "lower bound", in_words(releases), tuple(assumes))


def _has_errors(releases: Sequence[Release]) -> bool:
    return any(each.measured.noise_slack > 1 or each.measured.rate_slack > 1 for each in releases)


def _with_sensitivities(evidence: Evidence, faults: Sequence[Finding]) -> Sequence[Release]:
    """The releases, with each sensitivity charged only to the steps in which it was seen."""
    releases = list(evidence.releases)
    watched = [place for place, release in enumerate(releases) if release.basis == "measured"]
    # Among several, a step that names no release is charged to none, which keeps a lower bound.
    only = watched[0] if len(watched) == 1 else None
    measured = [Sensitivity(((each.step, each.reach or 1.0),), each.release) for each in faults]
    seen: dict[int, list[tuple[int, float]]] = {}
    for each in (*measured, *evidence.all_of(Sensitivity)):
        place = only if each.release is None else each.release
        if place is not None:
            seen.setdefault(place, []).extend(each.by_step)
    for place, sizes in seen.items():
        releases[place] = _charged(releases[place], sizes)
    return releases


def _charged(release: Release, seen: Sequence[tuple[int, float]]) -> Release:
    """The release with the sensitivities that were ``seen``, each as a step and a size."""
    run = release.measured.run
    # Sorted, so that the largest measurement of a step is the one that stays.
    by_step = {step: size for step, size in sorted(seen) if size > 1 and 1 <= step <= run.steps}

    alike: dict[float, list[int]] = {}
    for step, size in by_step.items():
        # The power of _SENSITIVITY_GRID that it rounds down to.
        cell = math.log(size, _SENSITIVITY_GRID) // 1 if size < math.inf else size
        alike.setdefault(cell, []).append(step)
    for steps in alike.values():
        run = run.with_sensitivity(min(by_step[step] for step in steps), steps)
    return replace(release, measured=replace(release.measured, run=run))
