"""One body of evidence for all trainings of a program, with the promise that it is held to.

What the processes have seen goes in. A fault of any training is one of the program, and a kind of
fault has been tested only if it was in every training.
"""

import bisect
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

from fdp_torch.claims.promise import Promise, as_claim
from fdp_torch.results.causes import diagnose
from fdp_torch.results.coverage import standing_gaps
from fdp_torch.results.evidence import Evidence, Fact, FurtherClaim, Sensitivity, Suspect, Withheld
from fdp_torch.results.findings import Departure, Finding, Remark, Tested, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.results.kinds import NEVER_SEEN
from fdp_torch.watch.ledger.releases import Ledger, ledger_of
from fdp_torch.watch.ledger.watched import Audited, Watched
from fdp_torch.watch.promises import promise_for

# Only the first training has canaries, and each kind of accountant is asked for its ε once.
_TESTED_ONCE = ("whole_run", "one_step", "stated_epsilon")
_FIRST_HAD_CANARIES = Remark(
    "no_canaries",
    "Only the first training had canaries. The verdict on the others rests on arithmetic and on "
    "the direct checks.",
)


def evidence_of(watched: Watched) -> tuple[Promise, Evidence]:
    """``watched`` is what all processes have seen together."""
    trainings = watched.trainings
    if not trainings:
        return Promise(None), Evidence(unseen=NEVER_SEEN)
    ledger = ledger_of(watched)
    # The canaries, the settings and the figures are those of one training.
    shown = next((each for each in trainings if each.evidence.views), trainings[0])
    promise, further = _promise(watched, ledger, shown)

    statements: list[Fact] = []
    for training, starts in zip(trainings, ledger.starts, strict=True):
        own = (
            _of_one_among_several(training) if len(trainings) > 1 else training.evidence.statements
        )
        if len(ledger.releases) > 1:
            own = [*_in_releases(_without_its_arithmetic(own, training), starts)]
        statements += own
    if len(trainings) > 1:
        statements = _together(statements, trainings)
    unseen = [note for each in trainings for note in each.evidence.unseen]
    return promise, replace(
        shown.evidence,
        releases=tuple(ledger.releases),
        statements=(*statements, *ledger.statements, *further),
        unseen=tuple(dict.fromkeys([*ledger.unseen, *unseen])),
        steps=sum(each.evidence.steps for each in trainings),
        seeded_noise=any(each.evidence.seeded_noise for each in trainings),
    )


def _promise(watched: Watched, ledger: Ledger, shown: Audited) -> tuple[Promise, list[Fact]]:
    """The promise for the whole, and any other that was stated beside it."""
    promise = watched.given or promise_for(ledger.releases, ledger.stated, watched.said)
    own = shown.promise
    if not ledger.releases:
        return own, []
    if not shown.has_own_promise:
        return promise, []
    if len(watched.trainings) > 1 or own.claim is None:
        # Its unit and its neighbours hold for the whole.
        return watched.given or own.with_claim(promise.claim, promise.source), []
    claim = as_claim(promise, shown.evidence.delta)
    return own, [FurtherClaim(claim, "promise", "it was promised")] if claim else []


def _of_one_among_several(training: Audited) -> Sequence[Fact]:
    """Its statements, in a form in which no other training's can make up for them or hide them."""
    evidence = training.evidence
    others: list[Fact] = [
        each for each in evidence.statements if not isinstance(each, Tested | Untested)
    ]
    for kind, gaps in standing_gaps(evidence).items():
        others += [Untested(kind, gap) for gap in gaps]
    causes = diagnose(evidence.all_of(Finding)).causes
    return [*others, *(Withheld(cause) for cause in causes if cause.check != "promise")]


def _together(statements: Iterable[Fact], trainings: Sequence[Audited]) -> list[Fact]:
    """The statements of several trainings, with the kinds that were tested for all of them."""
    tested = [{each.kind for each in training.evidence.all_of(Tested)} for training in trainings]
    tested_once = set().union(*tested).intersection(_TESTED_ONCE)

    standing: list[Fact] = []
    for each in _once(statements):
        if isinstance(each, Untested) and each.kind in tested_once and not each.gap.blocks_pass:
            continue
        lacks_canaries = isinstance(each, Remark) and each.kind == "no_canaries"
        standing.append(
            _FIRST_HAD_CANARIES if lacks_canaries and "one_step" in tested_once else each
        )
    return [*standing, *map(Tested, sorted(set.intersection(*tested) | tested_once))]


def _without_its_arithmetic(statements: Iterable[Fact], training: Audited) -> Iterator[Fact]:
    """What a monitor has worked out for its piece is worked out anew for the whole."""
    for each in statements:
        is_of_a_piece = isinstance(each, Finding) and each.check == "promise"
        if is_of_a_piece and not training.has_own_promise:
            continue
        if not (isinstance(each, Remark) and each.kind == "new_accountant"):
            yield each


def _in_releases(statements: Iterable[Fact], starts: Sequence[tuple[int, int]]) -> Iterator[Fact]:
    """Each step of a training becomes a step of one of its releases."""

    def located(step: int) -> tuple[int, int]:
        index = bisect.bisect_left(starts, step, key=lambda start: start[0])
        steps_before, place = starts[max(index - 1, 0)]
        return step - steps_before, place

    def moved(finding: Finding) -> Finding:
        step, place = located(finding.step)
        return replace(finding, step=step, release=place)

    for each in statements:
        if not starts:
            if not isinstance(each, Sensitivity):
                yield each
        elif isinstance(each, Finding):
            yield moved(each)
        elif isinstance(each, Withheld):
            yield Withheld(moved(each.finding))
        elif isinstance(each, Sensitivity):
            for step, size in each.by_step:
                within, place = located(step)
                yield Sensitivity(((within, size),), place)
        else:
            yield each


def _once(statements: Iterable[Fact]) -> list[Fact]:
    """A hundred clients say the same in slightly different words. The first speaks for all."""
    first: dict[Hashable, Fact] = {}
    for place, each in enumerate(statements):
        key: Hashable = place
        match each:
            case Remark():
                key = each.kind, each.warning
            case Untested():
                key = each.kind, each.gap.code, each.gap.blocks_pass
            case Gap():
                key = each.code, each.blocks_pass
            case Suspect():
                key = Suspect, each.cause.check
            case Departure():
                key = Departure, each.check
        first.setdefault(key, each)
    return list(first.values())
