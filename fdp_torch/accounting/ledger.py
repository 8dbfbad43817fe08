"""The ledger of a run's releases, and the privacy of the record that fares worst in it.

A ledger is a sequence of `Release`s. An output owes something to one release and to all that it
continues. A record's privacy is the composition of those among them that it could take part in.

Releases go in, and a lower and an upper bound on ε or ρ come out. A release's *place* is its index.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from fdp_torch.accounting.measured import Measurement
from fdp_torch.claims.accountant import History
from fdp_torch.claims.composition import Composition, Grid, Side
from fdp_torch.claims.promise import Neighbours, Promise
from fdp_torch.claims.two_sided import Bounds, refined


@dataclass(frozen=True, kw_only=True)
class Release:
    """A series of values made of records, with noise that is independent of other releases'.

    Attributes:
        data: the parts of the data that could take part, as labels of parts that share no record;
            None if it is not known what it shares with other releases.
        after: the places in the ledger of the earlier releases that it continues.
        name: a few words, such as the model's class. Reports group alike releases by it.
        records: the size of its data; 0 if that is not known.
        basis: "stated" for steps that were not watched, and are taken from an accountant.
        accounted: the (σ, rate, steps) that the program accounts for it; empty if not known.
    """

    data: frozenset[int] | None = frozenset({0})
    measured: Measurement
    after: tuple[int, ...] = ()
    name: str = ""
    records: int = 0
    basis: Literal["measured", "stated"] = "measured"
    accounted: History = ()

    def kindest(self) -> "Release":
        """The most private release that its measurement allows."""
        run = self.measured.kindest()
        measured = replace(self.measured, run=run, noise_slack=1.0, rate_slack=1.0)
        return replace(self, measured=measured)


def promise_as_held(promise: Promise, releases: Sequence[Release]) -> Promise:
    """The promise with the neighbours that these releases are held to.

    Shuffled batches, or a fixed order, have no place for an added record, and their accountants
    zero a record out instead. So that is what a promise means there unless it names neighbours.
    """
    samplers = [release.measured.run.sampler for release in releases]
    if promise.names_neighbours or all(each.supports(promise.neighbours) for each in samplers):
        return promise
    return Promise(promise, neighbours="zero_out")


def ledger_epsilon(
    releases: Sequence[Release], delta: float, neighbours: Neighbours, settle: float | None = None
) -> Bounds:
    """The largest ε that any record has in any output, from both sides.

    Args:
        settle: a threshold. The grid is refined only until ε is known to lie on one side of it.
    """

    def bounds_on(grid: Grid) -> Bounds:
        each = [release.measured.run.compositions(delta, neighbours, grid) for release in releases]

        def worst(side: Side) -> float:
            epsilons = [0.0]
            for places in taken_part_in(releases, is_upper=side.is_upper):
                parts = [each[at].upper if side.is_upper else each[at].lower for at in places]
                epsilons.append(sum(parts, Composition()).epsilon(delta, side))
            return max(epsilons)

        upper = worst(Side(grid, is_upper=True))
        lower = min(worst(Side(grid, is_upper=False)), upper)
        return _with_conditions(lower, upper, [one.epsilon for one in each])

    return refined(bounds_on, settle)


def ledger_rho(releases: Sequence[Release], neighbours: Neighbours) -> Bounds:
    """The same for the ρ of zCDP, which adds up."""
    each = [release.measured.run.rho(neighbours) for release in releases]
    surely = taken_part_in(releases, is_upper=False)
    possibly = taken_part_in(releases, is_upper=True)
    lower = max((sum(each[at].lower for at in places) for places in surely), default=0.0)
    upper = max((sum(each[at].upper for at in places) for places in possibly), default=0.0)
    return _with_conditions(lower, upper, each)


def _with_conditions(lower: float, upper: float, parts: Sequence[Bounds]) -> Bounds:
    assumes = next((part.assumes for part in parts if part.assumes), None)
    return Bounds(lower, upper, any(part.is_estimate for part in parts), assumes)


def taken_part_in(releases: Sequence[Release], *, is_upper: bool) -> list[list[int]]:
    """For each output and each part of the data, the places of the releases that add up.

    A release of unknown data shares its records with all others from above, and with none from
    below.
    """
    found: set[frozenset[int]] = set()
    for lineage in _lineages(releases):
        unknown = frozenset(at for at in lineage if releases[at].data is None)
        by_part: dict[int, set[int]] = {}
        for at in lineage:
            for part in releases[at].data or ():
                by_part.setdefault(part, set()).add(at)
        if is_upper:
            with_unknown = {unknown | places for places in by_part.values()}
            found |= with_unknown or {unknown}
        else:
            found |= set(map(frozenset, by_part.values()))
            found |= {frozenset({at}) for at in unknown}
    return [sorted(places) for places in found]


def _lineages(releases: Sequence[Release]) -> list[frozenset[int]]:
    """For each release that nothing continues, its place and those of all that lead to it."""
    lineages: list[frozenset[int]] = []
    # All clients of a round continue the same releases.
    before: dict[tuple[int, ...], frozenset[int]] = {}
    for place, release in enumerate(releases):
        if release.after not in before:
            before[release.after] = frozenset().union(*(lineages[at] for at in release.after))
        lineages.append(before[release.after] | {place})
    continued = {at for after in before for at in after}
    return [lineage for place, lineage in enumerate(lineages) if place not in continued]
