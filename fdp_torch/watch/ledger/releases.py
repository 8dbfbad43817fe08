"""The ledger of a watched program. What its processes have seen goes in, and releases come out.

A training becomes one release for each time that it goes on from other weights, as a client does
in each round, or that something else goes on from its own. So a plain training is one release.

A *stretch* is a run of steps with no other change to the weights, and a *leg* is a private one.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from scipy.cluster.hierarchy import DisjointSet

from fdp_torch.accounting.ledger import Release, SharedBatches, taken_part_in
from fdp_torch.accounting.measured import Measurement
from fdp_torch.accounting.samplers import FullBatches, Poisson
from fdp_torch.claims.accountant import History
from fdp_torch.results.evidence import Fact
from fdp_torch.results.findings import Finding, Remark
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.releases import stated_before
from fdp_torch.sequential.notes import Note
from fdp_torch.watch.ledger.lineage import Lineage, Origin, Stretch, StretchId, joined
from fdp_torch.watch.ledger.overlap import Overlap, overlap_of
from fdp_torch.watch.ledger.watched import Audited, Leg, Watched
from fdp_torch.watch.stated import Stated

_RESUMED = Gap.failed(
    "a training goes on from a checkpoint, and no accountant states the steps before it; save and "
    "restore the accountant's state too, as PrivacyEngine.save_checkpoint does",
    Code.STEPS_NOT_SEEN,
)
_LOADED = Note(
    "Where the first weights came from. They count as public, so private steps of an earlier run "
    "are not in this ε unless the accountant is restored with them.",
    "earlier_steps",
)


@dataclass(eq=False)
class _Piece:
    """The legs of one training that make one release, and its steps after the ``first``."""

    training: Audited
    legs: list[Leg]
    first: int
    steps: int
    place: int = 0


@dataclass
class Ledger:
    """The releases of a program.

    Attributes:
        stated: for each release, what the program has stated for its optimizer.
        starts: for each training, the steps before each of its releases, and that one's place.
        statements: what came to light in putting them together.
        unseen: what the ledger cannot know.
    """

    releases: list[Release] = field(default_factory=list)
    stated: list[Stated] = field(default_factory=list)
    starts: list[list[tuple[int, int]]] = field(default_factory=list)
    statements: list[Fact] = field(default_factory=list)
    unseen: list[Note] = field(default_factory=list)


def ledger_of(watched: Watched) -> Ledger:
    """``watched`` is what all processes have seen together."""
    lineage = Lineage(watched.initial)
    lineage.follow(watched.stretches, watched.stretches, watched.sightings)
    by_training = [_pieces(training) for training in watched.trainings]
    private = {leg.stretch for pieces in by_training for piece in pieces for leg in piece.legs}
    origins, outputs = _among(private, lineage)
    uses = Counter[StretchId]()
    for origin, count in Counter([*(origins[each] for each in private), *outputs]).items():
        uses.update(dict.fromkeys(origin.sure | origin.maybe, count))
    by_training = [_chained(pieces, origins, uses) for pieces in by_training]
    pieces = sorted(itertools.chain(*by_training), key=lambda piece: piece.legs[0].stretch[1])

    overlap = overlap_of([training.rows for training in watched.trainings])
    ledger = Ledger()
    _enter(ledger, pieces, origins, overlap)
    stretches = [each for each in watched.stretches if each.id in private]
    # Models with one backward pass may be parts of one, which each owe something to the other.
    side_by_side = _groups(pieces, {each.id: each.shares_backward for each in stretches})
    outputs += [Origin(maybe=frozenset(_stretches_of(group))) for group in side_by_side]
    _link(ledger, pieces, origins, outputs)
    _note_shared_batches(ledger, pieces, stretches)
    ledger.starts = [[(piece.first, piece.place) for piece in each] for each in by_training]
    _note_unknown_starts(ledger, pieces, lineage)
    ledger.statements += _repeated_noise(ledger.releases, pieces, watched.stretches)
    is_joined = any(each.after or each.ends_in for each in ledger.releases)
    if overlap.coincidences and is_joined:
        text = (
            f"{overlap.coincidences:,} rows have an equal row in another training's data. Rows "
            "repeat about as often within one data set, so they were taken for different records."
        )
        ledger.statements.append(Remark("equal_rows", text, warning=True))
    return ledger


def _pieces(training: Audited) -> list[_Piece]:
    """One for each leg with steps, or one for all if the measurement holds only for the whole."""
    evidence = training.evidence
    if not evidence.releases:
        return []
    run = evidence.releases[0].measured.run
    is_by_step = isinstance(run.sampler, Poisson | FullBatches) and run.correlated_noise is None
    if not is_by_step or run.steps != evidence.steps:
        return [_Piece(training, list(training.legs), 0, run.steps)]
    # A script's own monitor may have brought steps along from an earlier run.
    borders = [0, *(leg.steps_before for leg in training.legs[1:]), run.steps]
    return [
        _Piece(training, [leg], first, last - first)
        for leg, (first, last) in zip(training.legs, itertools.pairwise(borders), strict=True)
        if last > first
    ]


def _among(
    private: set[StretchId], lineage: Lineage
) -> tuple[dict[StretchId, Origin], list[Origin]]:
    """The origins of stretches and of outputs, where other stretches only pass theirs on."""
    origins: dict[StretchId, Origin] = defaultdict(Origin)
    known: dict[Origin, Origin] = {}

    def passed_on(origin: Origin) -> Origin:
        if origin not in known:
            own = Origin(origin.sure & private, origin.maybe & private)
            surely = [origins[each] for each in origin.sure - private]
            possibly = joined(origins[each] for each in origin.maybe - private)
            known[origin] = joined([own, *surely, Origin(maybe=possibly.sure | possibly.maybe)])
        return known[origin]

    # They are in the order of time.
    for stretch, origin in lineage.origins.items():
        origins[stretch] = passed_on(origin)
    return origins, list(dict.fromkeys(map(passed_on, lineage.outputs)))


def _chained(
    pieces: Sequence[_Piece], origins: dict[StretchId, Origin], uses: Counter[StretchId]
) -> list[_Piece]:
    """A piece joins the one before if it goes on from that alone, and nothing else does."""
    chains = list(pieces[:1])
    for piece in pieces[1:]:
        last = chains[-1].legs[-1]
        leg = piece.legs[0]
        goes_on = origins[leg.stretch] == Origin(frozenset({last.stretch}))
        if goes_on and uses[last.stretch] == 1 and leg.stated == last.stated:
            chains[-1].legs.append(leg)
            chains[-1].steps += piece.steps
        else:
            chains.append(piece)
    return chains


def _enter(
    ledger: Ledger, pieces: Sequence[_Piece], origins: dict[StretchId, Origin], overlap: Overlap
) -> None:
    """Add each piece's release, after that of any steps which only its accountant knows of."""
    steps_so_far = 0
    data_so_far = set()
    for piece in pieces:
        training = piece.training
        share = overlap.shares[training.rows.key]
        release = Release(
            data=share.parts,
            may_overlap=share.may_overlap,
            measured=_measurement(piece),
            name=training.name,
            records=training.records,
            accounted=_steps_of(training.evidence.accounted, piece),
        )
        leg = piece.legs[0]
        # An accountant that was handed on from watched trainings holds their steps.
        is_late_client = training.rows.key not in data_so_far
        is_late_client &= sum(steps for *_, steps in leg.earlier) != steps_so_far
        is_first = origins[leg.stretch] == Origin() or is_late_client
        if leg.earlier and is_first and not leg.steps_before:
            ledger.releases.append(stated_before(release, leg.earlier))
            ledger.stated.append(leg.stated)
            release = replace(release, after=(len(ledger.releases) - 1,))
        piece.place = len(ledger.releases)
        ledger.releases.append(release)
        ledger.stated.append(piece.legs[-1].stated)
        steps_so_far += piece.steps
        data_so_far.add(training.rows.key)


def _measurement(piece: _Piece) -> Measurement:
    measured = piece.training.evidence.releases[0].measured
    history = _steps_of(measured.run.history, piece)
    return replace(measured, run=replace(measured.run, history=history))


def _steps_of(history: History, piece: _Piece) -> History:
    rows = []
    before = 0
    for sigma, rate, steps in history:
        within = min(before + steps, piece.first + piece.steps) - max(before, piece.first)
        if within > 0:
            rows.append((sigma, rate, within))
        before += steps
    return tuple(rows)


def _link(
    ledger: Ledger,
    pieces: Sequence[_Piece],
    origins: dict[StretchId, Origin],
    outputs: Sequence[Origin],
) -> None:
    """Say of each release which it continues, and which models it ends in."""
    piece_of = {leg.stretch: piece for piece in pieces for leg in piece.legs}
    known: dict[Origin, tuple[tuple[int, ...], tuple[int, ...]]] = {}

    def places(origin: Origin) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """What owes to only a part of a release does not surely owe to all of it."""
        if origin not in known:
            whole = [each for each in origin.sure if piece_of[each].legs[-1].stretch == each]
            sure = {piece_of[each].place for each in whole}
            maybe = {piece_of[each].place for each in origin.sure | origin.maybe} - sure
            known[origin] = tuple(sorted(sure)), tuple(sorted(maybe))
        return known[origin]

    ends_in = defaultdict(set)
    may_end_in = defaultdict(set)
    for label, (sure, maybe) in enumerate(map(places, outputs)):
        if len(sure) + len(maybe) > 1:
            for place in sure:
                ends_in[place].add(label)
            for place in maybe:
                may_end_in[place].add(label)
    for piece in pieces:
        after, maybe_after = places(joined(origins[leg.stretch] for leg in piece.legs))
        if len(piece.legs) > 1:
            after = tuple(place for place in after if place != piece.place)
            maybe_after = tuple(place for place in maybe_after if place != piece.place)
        release = ledger.releases[piece.place]
        ledger.releases[piece.place] = replace(
            release,
            after=release.after + after,
            maybe_after=maybe_after,
            ends_in=frozenset(ends_in[piece.place]),
            may_end_in=frozenset(may_end_in[piece.place]),
        )


def _stretches_of(pieces: Sequence[_Piece]) -> list[StretchId]:
    return [leg.stretch for piece in pieces for leg in piece.legs]


def _groups(pieces: Sequence[_Piece], links: dict[StretchId, set[StretchId]]) -> list[list[_Piece]]:
    """The sets of several pieces that are connected by ``links`` between their stretches."""
    piece_of = {leg.stretch: piece for piece in pieces for leg in piece.legs}
    connected = DisjointSet(pieces)
    for stretch, others in links.items():
        for other in filter(piece_of.__contains__, others):
            connected.merge(piece_of[stretch], piece_of[other])
    return [list(group) for group in connected.subsets() if len(group) > 1]


def _note_shared_batches(
    ledger: Ledger, pieces: Sequence[_Piece], stretches: Sequence[Stretch]
) -> None:
    batches = {each.id: each.batches for each in stretches}
    groups = _groups(pieces, {each.id: each.shares_batches for each in stretches})
    for label, group in enumerate(groups):
        sums = {sum(batches.get(each, 0) for each in _stretches_of([piece])) for piece in group}
        shared = SharedBatches(label, are_all_shared=len(sums) == 1)
        for piece in group:
            ledger.releases[piece.place] = replace(ledger.releases[piece.place], shared=shared)


def _note_unknown_starts(ledger: Ledger, pieces: Sequence[_Piece], lineage: Lineage) -> None:
    """A pretrained model comes without an optimizer's state, and a checkpoint mostly with one."""
    legs = [piece.legs[0] for piece in pieces]
    loaded = [leg for leg in legs if leg.stretch in lineage.from_elsewhere]
    unstated = [leg for leg in loaded if not leg.earlier and not leg.steps_before]
    if any(leg.has_optimizer_state for leg in unstated):
        ledger.statements.append(_RESUMED)
    elif unstated:
        ledger.unseen.append(_LOADED)


def _repeated_noise(
    releases: Sequence[Release], pieces: Sequence[_Piece], stretches: Sequence[Stretch]
) -> Iterator[Finding]:
    """The arithmetic needs independent noise, and a monitor sees only its own training's."""
    seeded = [piece for piece in pieces if piece.training.evidence.seeded_noise]
    by_stretch = {stretch.id: stretch.rng_state for stretch in stretches}
    states = {piece.place: by_stretch.get(piece.legs[0].stretch) for piece in seeded}
    for places in taken_part_in(releases, is_upper=False):
        seen = set()
        for place in places:
            state = states.get(place)
            if state is not None and state in seen:
                message = (
                    "the noise is that of an earlier training on the same records: its generator "
                    "is in the same state, as after the same seed or in a forked process"
                )
                yield Finding("repeated_noise", 1, message, release=place)
                return
            seen.add(state)
