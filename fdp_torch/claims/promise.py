"""A claim, together with whom it protects and against what change."""

import zlib
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fdp_torch.claims.base import Claim
from fdp_torch.claims.families import ApproxDP
from fdp_torch.claims.forms import RELATIONS, needs_delta, read_claim, unwrapped
from fdp_torch.errors import InputError

Neighbours = Literal["add_remove", "replace", "zero_out"]
# Where a promise comes from: the user gave it to the audit, the program calibrated its noise for
# that target, or it asked its accountant. An "accounted" figure is one that nobody has stated.
Source = Literal["given", "target", "asked", "accounted"]


def _owner_numbers(owners: Any) -> NDArray[np.int64]:
    ids = np.asarray(owners.cpu() if hasattr(owners, "cpu") else owners)
    if ids.ndim != 1 or not len(ids):
        raise InputError("owners must be a list with one user's id for each record, in their order")
    if any(each is None or each != each for each in ids.tolist()):
        raise InputError("owners lacks an id for some record; give that record an id of its own")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(each, len(numbers)) for each in ids.tolist()])


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Promise:
    """What is promised, for which unit and which neighbouring data sets.

    Args:
        claim: an (ε, δ) pair, a `Claim`, rows of (σ, rate, steps), an accountant, or
            dp-accounting's ``DpEvent`` or privacy loss distribution. None stands for a monitor's
            own accounting.
        neighbours: ``"add_remove"``, ``"replace"`` or ``"zero_out"``. By default the first, or what
            an accountant of dp-accounting was made for. Batches that have no place for an added
            record, such as shuffled ones, are by default held to ``"zero_out"``.
        owners: one id for each record. The promise is then for each user's records together. Only
            which records belong together is kept, and not the ids.

    >>> print(Promise((3.0, 1e-5), neighbours="replace", owners=["ann", "bo", "ann"]))
    (3, 1e-05)-DP for replacing one user's records
    """

    claim: Any
    neighbours: Neighbours
    owners: NDArray[np.int64] | None
    names_neighbours: bool
    source: Source

    def __init__(
        self, claim: Any, *, neighbours: Neighbours | None = None, owners: Any = None
    ) -> None:
        source: Source = "accounted" if claim is None else "given"
        if isinstance(claim, Promise):
            source = claim.source
            if neighbours is None and claim.names_neighbours:
                neighbours = claim.neighbours
            claim, owners = claim.claim, claim.owners if owners is None else owners
        own = getattr(getattr(claim, "neighboring_relation", None), "name", "ADD_OR_REMOVE_ONE")
        chosen: Any = neighbours or {theirs: ours for ours, theirs in RELATIONS.items()}[own]
        if not isinstance(chosen, str) or chosen not in RELATIONS:
            raise InputError(f"neighbours must be one of {', '.join(RELATIONS)}, not {chosen!r}")
        if claim is not None and not needs_delta(claim):
            claim = read_claim(claim, 0.0, chosen)
        object.__setattr__(self, "claim", unwrapped(claim))
        object.__setattr__(self, "neighbours", chosen)
        is_named = neighbours is not None or chosen != "add_remove"
        object.__setattr__(self, "source", source)
        object.__setattr__(self, "names_neighbours", is_named)
        object.__setattr__(self, "owners", None if owners is None else _owner_numbers(owners))

    def with_claim(self, claim: Any, source: Source | None = None) -> "Promise":
        """Another claim for the same unit and neighbours, by default from the same source."""
        neighbours = self.neighbours if self.names_neighbours else None
        promise = Promise(claim, neighbours=neighbours, owners=self.owners)
        object.__setattr__(promise, "source", source or self.source)
        return promise

    def __str__(self) -> str:
        claim = self.claim if isinstance(self.claim, Claim) else "what is accounted"
        return f"{claim} for {change_in_words(self.neighbours, self.owners is not None)}"

    def __repr__(self) -> str:
        return f"<Promise of {self}>"


def change_in_words(neighbours: str, by_user: bool) -> str:
    verb = {"add_remove": "adding or removing", "replace": "replacing", "zero_out": "zeroing out"}
    return f"{verb[neighbours]} one " + ("user's records" if by_user else "record")


def as_claim(promise: Any, delta: float) -> Claim | None:
    """The curve of any form of promise, as it stands now. ``delta`` is for one that gives none."""
    promise = promise if isinstance(promise, Promise) else Promise(promise)
    return None if promise.claim is None else read_claim(promise.claim, delta, promise.neighbours)


def promised_delta(claim: Claim, delta: float) -> float:
    """An (ε, δ) pair is held to its own δ, and a curve to the audit's."""
    return claim.delta if isinstance(claim, ApproxDP) else delta


def describe_unit(promise: Promise) -> dict[str, Any]:
    """The adjacency, and a checksum of which records belong together, as plain values."""
    owners = None if promise.owners is None else zlib.crc32(promise.owners.tobytes())
    return {"neighbours": promise.neighbours, "owners": owners}
