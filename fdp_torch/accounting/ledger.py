"""The ledger of a run's releases, and the privacy of the record that fares worst in it.

A ledger is a sequence of `Release`s. An *output* is the last weights of a release, or a model that
joins several, such as their average. It owes something to those and to all that they continue. A
record's privacy is the composition of the releases among them that it could take part in.

Releases go in, and a lower and an upper bound on ε or ρ come out. What is not known counts from
above and not from below. A release's *place* is its index.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.accounting.samplers import Poisson
from fdp_torch.accounting.samplers.base import LEAST_SIGMA
from fdp_torch.claims.accountant import History
from fdp_torch.claims.composition import Composition, Grid, Side
from fdp_torch.claims.promise import Neighbours, Promise
from fdp_torch.claims.two_sided import Bounds, refined

# A set of places, as the bits of a number. Thousands of them are joined and compared.
_Places = int
# Runs that add up, each with how often it is made.
_Runs = tuple[tuple[MeasuredRun, int], ...]


class SharedBatches(NamedTuple):
    """The ``label`` of releases that are made of the same batches, in all steps or in some."""

    label: int
    are_all_shared: bool


@dataclass(frozen=True, kw_only=True)
class Release:
    """A series of values made of records, with noise that is independent of other releases'.

    Attributes:
        data: the parts of the data that could take part, as labels of parts that share no record.
        may_overlap: whether it may hold records of other parts too.
        after: the places of the earlier releases that it continues.
        maybe_after: those of the releases that it may or may not continue.
        ends_in: labels of the models that join it with other releases, such as an average.
        may_end_in: those of the models that may or may not owe something to it.
        name: a few words, such as the model's class. Reports group alike releases by it.
        records: the size of its data; 0 if that is not known.
        basis: "stated" for steps that were not watched, and are taken from an accountant.
        accounted: the (σ, rate, steps) that the program accounts for it; empty if not known.
        shared: None if its batches are drawn for it alone.
    """

    data: frozenset[int] = frozenset({0})
    may_overlap: bool = False
    measured: Measurement
    after: tuple[int, ...] = ()
    maybe_after: tuple[int, ...] = ()
    ends_in: frozenset[int] = frozenset()
    may_end_in: frozenset[int] = frozenset()
    name: str = ""
    records: int = 0
    basis: Literal["measured", "stated"] = "measured"
    accounted: History = ()
    shared: SharedBatches | None = None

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


def in_one_output(releases: Sequence[Release]) -> list[Release]:
    """The same releases for someone who gets all of their models, such as those of every fold."""
    return [
        replace(each, after=(), maybe_after=(), ends_in=frozenset({0}), may_end_in=frozenset())
        for each in releases
    ]


def as_chain(releases: Sequence[Release]) -> list[Release]:
    """A ledger in which these releases all add up."""
    return [
        replace(each, data=frozenset({0}), may_overlap=False) for each in in_one_output(releases)
    ]


def ledger_epsilon(
    releases: Sequence[Release], delta: float, neighbours: Neighbours, settle: float | None = None
) -> Bounds:
    """The largest ε that any record has in any output, from both sides.

    Args:
        settle: a threshold. The grid is refined only until ε is known to lie on one side of it.
    """
    surely = _runs_that_add_up(releases, is_upper=False)
    possibly = _runs_that_add_up(releases, is_upper=True)

    def bounds_on(grid: Grid) -> Bounds:
        return _worst(surely, possibly, lambda runs: _epsilon(runs, delta, neighbours, grid))

    return refined(bounds_on, settle)


def ledger_rho(releases: Sequence[Release], neighbours: Neighbours) -> Bounds:
    """The same for the ρ of zCDP, which adds up."""

    def rho(runs: _Runs) -> Bounds:
        each = [(run.rho(neighbours), times) for run, times in runs]
        lower = sum(times * bounds.lower for bounds, times in each)
        upper = sum(times * bounds.upper for bounds, times in each)
        return _with_conditions(lower, upper, [bounds for bounds, _ in each])

    surely = _runs_that_add_up(releases, is_upper=False)
    possibly = _runs_that_add_up(releases, is_upper=True)
    return _worst(surely, possibly, rho)


def unsettled(releases: Sequence[Release]) -> str | None:
    """Why more may add up than surely does, as a clause; None if nothing may."""
    surely = taken_part_in(releases, is_upper=False)
    if taken_part_in(releases, is_upper=True) == surely:
        if any(each.shared and not each.shared.are_all_shared for each in releases):
            return "some optimizers step on the same batches, and not on all of them"
        return None
    if (
        taken_part_in([replace(each, may_overlap=False) for each in releases], is_upper=True)
        == surely
    ):
        return "it is not known which trainings share records"
    return "the weights do not show which trainings lead to the same model"


def taken_part_in(releases: Sequence[Release], *, is_upper: bool) -> list[list[int]]:
    """For each part of the data and each output, the places of the releases that add up.

    Each list comes once, and one that lies within another of the same part is left out.

    Args:
        is_upper: whether all that may add up counts, or only what surely does.
    """
    by_part: dict[int, _Places] = defaultdict(int)
    anywhere = 0
    for place, release in enumerate(releases):
        for part in release.data:
            by_part[part] |= 1 << place
        if is_upper and release.may_overlap:
            anywhere |= 1 << place
    lineages = _lineages(releases, is_upper=is_upper)
    found: set[_Places] = set()
    for of_part in {places | anywhere for places in by_part.values()}:
        found.update(_largest({lineage & of_part for lineage in lineages}))
    return sorted(map(_listed, found))


def _lineages(releases: Sequence[Release], *, is_upper: bool) -> set[_Places]:
    """For each output that nothing continues, the releases that lead to it."""
    # All clients of a round continue the same releases, so those are joined once.
    numbers: dict[tuple[int, ...], int] = {}
    starts = []
    for release in releases:
        after = release.after + release.maybe_after if is_upper else release.after
        starts.append(numbers.setdefault(after, len(numbers)))
    before = [0] * len(numbers)

    def leading_to(places: Iterable[int]) -> _Places:
        lineage = 0
        for place in places:
            lineage |= before[starts[place]] | 1 << place
        return lineage

    # Trainings that ran side by side may each owe something to the other, which takes more passes.
    previous = None
    while before != previous:
        previous = before.copy()
        for after, number in numbers.items():
            before[number] = leading_to(after)

    joined = defaultdict(list)
    for place, release in enumerate(releases):
        for label in release.ends_in | release.may_end_in if is_upper else release.ends_in:
            joined[label].append(place)
    continued = set().union(*{release.after for release in releases})
    last = [[place] for place in range(len(releases)) if place not in continued]
    return set(map(leading_to, [*last, *joined.values()]))


def _largest(sets: Iterable[_Places]) -> list[_Places]:
    """Those that lie within no other, and are not empty."""
    kept: list[_Places] = []
    covered = 0
    for places in sorted(filter(None, sets), key=int.bit_count, reverse=True):
        if places & ~covered or all(places & ~other for other in kept):
            kept.append(places)
            covered |= places
    return kept


def _listed(places: _Places) -> list[int]:
    octets = np.frombuffer(places.to_bytes(places.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little")).tolist()


def _runs_that_add_up(releases: Sequence[Release], *, is_upper: bool) -> list[_Runs]:
    """What `taken_part_in` gives, as runs. Clients that are alike come once."""
    found = []
    for places in taken_part_in(releases, is_upper=is_upper):
        runs = []
        by_batches = defaultdict(list)
        for release in map(releases.__getitem__, places):
            run = release.measured.run
            # Full batches hide nobody, so it makes no difference who else steps on them.
            if release.shared is None or all(rate >= 1 for _, rate, _ in run.history):
                runs.append(run)
            else:
                by_batches[release.shared].append(run)
        for shared, together in by_batches.items():
            runs += _on_shared_batches(together, shared, is_upper=is_upper)
        found.append(_pooled(runs))
    return list(dict.fromkeys(found))


def _on_shared_batches(
    runs: Sequence[MeasuredRun], shared: SharedBatches, *, is_upper: bool
) -> list[MeasuredRun]:
    """Runs with batches of their own that reveal no less than these, or no more.

    Steps on one batch are one Gaussian step, whose σ⁻² is the sum of theirs. A record is in all of
    them or in none, so to compose them as separate draws would give no upper bound.
    """
    mus = [
        [run.sensitivity / max(sigma, LEAST_SIGMA) for sigma, _, _ in run.history] for run in runs
    ]
    of_others, of_its_own = (max, min) if is_upper else (min, max)

    def with_the_others(at: int) -> MeasuredRun:
        others = [of_others(each) / of_its_own(mus[at]) for each in (*mus[:at], *mus[at + 1 :])]
        return runs[at].with_sensitivity(math.hypot(1, *others))

    if shared.are_all_shared:
        return [with_the_others(0)]
    if is_upper:
        return [with_the_others(at) for at in range(len(runs))]
    return [max(runs, key=lambda run: run.unamplified_mu("add_remove"))]


def _pooled(runs: Sequence[MeasuredRun]) -> _Runs:
    """Those of plain DP-SGD become one run, which the accountant takes far more quickly."""
    pooled: Counter[MeasuredRun] = Counter()
    phases: dict[Poisson, Counter[tuple[float, float]]] = defaultdict(Counter)
    for run in runs:
        sampler = run.sampler
        if not (isinstance(sampler, Poisson) and run.is_textbook and not run.raised_at):
            pooled[run] += 1
            continue
        # Of the rate that was seen, it only matters here whether there is one.
        seen = None if sampler.rate is None else 1.0
        steps_by_phase = phases[Poisson(rate=seen, is_presumed=sampler.is_presumed)]
        for sigma, rate, steps in run.history:
            steps_by_phase[sigma / run.sensitivity, rate] += steps
    for sampler, steps_by_phase in phases.items():
        history = tuple((*phase, steps) for phase, steps in steps_by_phase.items())
        pooled[MeasuredRun(history=history, sampler=sampler)] += 1
    return tuple(pooled.items())


# A verdict asks for the same records' ε several times.
@functools.lru_cache(maxsize=1024)
def _epsilon(runs: _Runs, delta: float, neighbours: Neighbours, grid: Grid) -> Bounds:
    from_below = Composition()
    from_above = Composition()
    parts = []
    for run, times in runs:
        compositions = run.compositions(delta, neighbours, grid)
        from_below = sum([compositions.lower] * times, from_below)
        from_above = sum([compositions.upper] * times, from_above)
        parts.append(compositions.epsilon)
    lower = from_below.epsilon(delta, Side(grid, is_upper=False))
    upper = from_above.epsilon(delta, Side(grid, is_upper=True))
    return _with_conditions(lower, upper, parts)


def _worst(
    surely: Sequence[_Runs], possibly: Sequence[_Runs], bounds_of: Callable[[_Runs], Bounds]
) -> Bounds:
    bounds = {runs: bounds_of(runs) for runs in dict.fromkeys([*surely, *possibly])}
    lower = max((bounds[runs].lower for runs in surely), default=0.0)
    upper = max((bounds[runs].upper for runs in possibly), default=0.0)
    return _with_conditions(min(lower, upper), upper, list(bounds.values()))


def _with_conditions(lower: float, upper: float, parts: Sequence[Bounds]) -> Bounds:
    assumes = next((part.assumes for part in parts if part.assumes), None)
    return Bounds(lower, upper, any(part.is_estimate for part in parts), assumes)
