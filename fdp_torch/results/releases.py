"""What a report says of a ledger as a whole: its releases in words, and what they add up to.

A *release* is a series of noised values, such as one training's gradients. An *output* is a
final model. The ledger goes in, and words or claims come out.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from fdp_torch.accounting.ledger import Release, in_one_output, ledger_epsilon, taken_part_in
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.claims import AccountantClaim, ApproxDP, Claim
from fdp_torch.claims.accountant import History, steps_in_words
from fdp_torch.claims.promise import Neighbours
from fdp_torch.results.evidence import Evidence

# More kinds of release than these are only counted in a sentence. The report's table lists them.
_MOST_KINDS_NAMED = 2


def in_words(releases: Sequence[Release]) -> str:
    """The steps, samplers and noise, for a message."""
    if len(releases) == 1:
        return release_in_words(releases[0])
    kinds = Counter(map(release_in_words, releases))
    if len(kinds) > _MOST_KINDS_NAMED:
        steps = sum(release.measured.run.steps for release in releases)
        text = f"{len(releases):,} releases with {steps_in_words(steps)} in all"
    else:
        text = "; ".join(
            kind if count == 1 else f"{count:,} releases of {kind}" for kind, count in kinds.items()
        )
    most = most_added_up(releases)
    if most == len(releases):
        return text
    if most == 1:
        return f"{text}, each by itself"
    return f"{text}, of which up to {most:,} add up for one record"


def release_in_words(release: Release) -> str:
    run = release.measured.run
    if release.basis == "stated":
        return f"{steps_in_words(run.steps)} from before, as stated"
    return str(run)


def most_added_up(releases: Sequence[Release]) -> int:
    """The most releases that one record may have taken part in, on the way to one output."""
    return max(map(len, taken_part_in(releases, is_upper=True)), default=0)


def stated_before(release: Release, earlier: History) -> Release:
    """Steps on the same data as ``release`` that nobody watched, and that an accountant states."""
    measured = Measurement(run=MeasuredRun(history=earlier))
    return Release(
        data=release.data,
        may_overlap=release.may_overlap,
        measured=measured,
        name=release.name,
        records=release.records,
        basis="stated",
        accounted=earlier,
    )


def after_stated_steps(evidence: Evidence, earlier: History) -> Evidence:
    """One training's evidence, where that continues steps which only an accountant knows of."""
    if not earlier or not evidence.releases:
        return evidence
    (release,) = evidence.releases
    watched = replace(release, after=(0,), accounted=evidence.accounted)
    return replace(evidence, releases=(stated_before(release, earlier), watched))


def accounted_claim(releases: Sequence[Release], delta: float) -> Claim:
    """What accountants would give for the record that fares worst, if each saw all of its steps."""
    rows = [release.accounted or release.measured.run.history for release in releases]
    histories = {
        tuple(row for at in places for row in rows[at])
        for places in taken_part_in(releases, is_upper=True)
    }
    if len(histories) == 1:
        return AccountantClaim(histories.pop())
    as_accounted = [
        replace(release, measured=Measurement(run=MeasuredRun(history=history)), shared=None)
        for release, history in zip(releases, rows, strict=True)
    ]
    epsilon = ledger_epsilon(as_accounted, delta, "add_remove").upper
    # No run breaks a δ of 1.
    return ApproxDP(epsilon, delta) if epsilon < math.inf else ApproxDP(0, 1)


def epsilon_of_all_outputs(
    releases: Sequence[Release], delta: float, neighbours: Neighbours
) -> float | None:
    """An upper bound for one who sees every fold or trial. None if no record is in two of them."""
    as_one = in_one_output(releases)
    apart = set(map(tuple, taken_part_in(releases, is_upper=True)))
    if apart.issuperset(map(tuple, taken_part_in(as_one, is_upper=True))):
        return None
    return ledger_epsilon(as_one, delta, neighbours).upper
