"""What a twin run leaves: fingerprints of its values over time, and where two such runs differ."""

import enum
import itertools
import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.instrument.tensors import local_part
from fdp_torch.results.gaps import Gap

STOP = "the step at which training stops"
TURN, SKIPS = "which optimizer steps next", "which batches are skipped"
RECORDS = "the training records"
# The kinds of fault that twin runs test.
KINDS = ("second_model", "schedule", "fitted_on_data", "unnoised_state")
IN_TRAINING = ("second_model", "schedule", "unnoised_state")
_MOST_HASHED, _SAMPLE = 2**22, 256
# Records of which this many should be common to two runs, in whatever order they come.
_LEAST_COMMON = 30


class Role(enum.Enum):
    """What a value is."""

    SKIPS = "which batches are skipped"
    SCHEDULE = "a setting of an optimizer, a scheduler or the loop"
    TRAINED = "a parameter of an optimizer that adds no noise"
    STATE = "anything else that a module saves"
    PRIVATE = "a parameter of a DP optimizer"
    RETURNED = "a part of what a function returns"


class Value(NamedTuple):
    """A checksum, and some of the value's numbers if the size of a difference will matter."""

    digest: int
    sample: NDArray[np.float64] | None = None


def of_numbers(numbers: Any, *, sampled: bool) -> Value:
    """The fingerprint of a tensor or a numeric array."""
    if isinstance(numbers, torch.Tensor):
        tensor = local_part(numbers.detach())
        tensor = (tensor if tensor.layout == torch.strided else tensor.to_dense()).flatten()
        if len(tensor) > _MOST_HASHED:
            sums = tensor[: len(tensor) // 64 * 64].view(-1, 64).sum(dim=1)
            tensor = torch.cat([sums, tensor[-64:].to(sums.dtype)])
        tensor = tensor.cpu()
        numbers = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    flat = np.ascontiguousarray(numbers).ravel()
    digest = zlib.crc32(flat.view(np.uint8).data)
    if not sampled or not len(flat):
        return Value(digest)
    real = np.nan_to_num(np.real(flat).astype(np.float64))
    return Value(digest, np.r_[real[:: len(real) // _SAMPLE + 1], real.min(), real.max()])


def of_plain(value: Any) -> Value:
    return Value(zlib.crc32(repr(value).encode(errors="replace")))


@dataclass
class Moment:
    """The values that have changed by the end of some optimizer's update, in private ``step``."""

    step: int
    changes: dict[str, Value]
    generators: dict[str, int]


@dataclass
class Trace:
    """One twin run.

    Attributes:
        start: the values just before the first private batch.
        pretrained: the values that an optimizer had trained by then.
        records: checksums of the first training records, if they were asked for.
        sizes: the length of each private data set.
        sums: checksums of each training's first clipped sums, which show that other data got there.
        has_changed_source: whether its arrays were changed as the data set was made.
        source: where the first of them came from; see `.served_data.DataSets`.
        setups: for each training, the steps at which other tensors or modes began.
        raw_values: the numbers that were read out of tensors, by place, step and count.
        raw_places: where such a number was not that of the first run.
        not_compared: parts of the returned value that could not be read.
        has_used_accelerator: whether the run started CUDA, where an index out of range is fatal.
        seeds: those that its generators of noise had at their first steps.
        is_cut: whether we ended the run.
        gap: why the run shows nothing.
    """

    start: dict[str, Value] = field(default_factory=dict)
    moments: list[Moment] = field(default_factory=list)
    returned: dict[str, Value] = field(default_factory=dict)
    roles: dict[str, Role] = field(default_factory=dict)
    pretrained: frozenset[str] = frozenset()
    records: frozenset[int] = frozenset()
    sizes: list[int] = field(default_factory=list)
    sums: list[list[int]] = field(default_factory=list)
    has_changed_source: bool = False
    source: Any = None
    setups: list[tuple[int, int]] = field(default_factory=list)
    raw_values: dict[Any, float] = field(default_factory=dict)
    raw_places: list[str] = field(default_factory=list)
    not_compared: list[str] = field(default_factory=list)
    steps: int = 0
    has_used_accelerator: bool = False
    seeds: set[int] = field(default_factory=set)
    is_cut: bool = False
    gap: Gap | None = None

    def outside_value(self, name: str) -> Value | None:
        return self.start.get(name) or self.returned.get(name)


class Difference(NamedTuple):
    """When a value first differs: 0 before training, and None in what is returned after it."""

    step: int | None
    moment: int
    role: Role


def _unequal(first: dict[str, Value], second: dict[str, Value], names: Any) -> list[str]:
    return [n for n in names if n in first and n in second and first[n].digest != second[n].digest]


def differences(first: Trace, second: Trace) -> dict[str, Difference]:
    """The values that differ between two runs, the earliest first."""
    found: dict[str, Difference] = {}
    roles = second.roles | first.roles

    def note(names: list[str], step: int | None, moment: int) -> None:
        for name in names:
            is_pretrained = step == 0 and name in first.pretrained
            role = Role.TRAINED if is_pretrained else roles.get(name, Role.RETURNED)
            found.setdefault(name, Difference(step, moment, role))

    states = dict(first.start), dict(second.start)
    note(_unequal(*states, first.start), 0, -1)
    pairs = list(zip(first.moments, second.moments, strict=False))
    for number, pair in enumerate(pairs):
        for state, moment in zip(states, pair, strict=True):
            state.update(moment.changes)
        changed = itertools.chain(pair[0].changes, pair[1].changes)
        note(_unequal(*states, changed), min(moment.step for moment in pair), number)
    note(_unequal(first.returned, second.returned, first.returned), None, len(pairs))
    common = len(first.records) * len(second.records) / max([1, *first.sizes[:1]])
    if common >= _LEAST_COMMON and len(first.records & second.records) < common / 10:
        note([RECORDS], 0, -1)
    return found


def generators_apart(first: Trace, second: Trace, until: int) -> frozenset[str]:
    """The global generators from which two runs had drawn different amounts, by a moment."""
    pairs = zip(first.moments[: until + 1], second.moments, strict=False)
    return frozenset(
        name
        for one, two in pairs
        for name in one.generators
        if one.generators[name] != two.generators[name]
    )
