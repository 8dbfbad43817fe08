"""The user's members and others as one pool of records, in an order that does not tell their sides.

The order follows a hash of each record's inputs. So the batches that a model scores, and the data
of each reference model, stay the same if two records change sides. The records themselves stay in
the user's data sets, and are read from there when they are needed.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from fdp_torch.canaries.records.dataset import is_hugging_face
from fdp_torch.canaries.records.fields import fields_of
from fdp_torch.canaries.records.sample import is_indexed
from fdp_torch.errors import InputError
from fdp_torch.outside.membership.features import Content, Described, describe
from fdp_torch.outside.membership.fingerprint import NoFingerprintError, fingerprint
from fdp_torch.outside.membership.form import Form, class_in
from fdp_torch.outside.membership.references import Indices
from fdp_torch.records.fields import Record, fields, numbers_of
from fdp_torch.runtime.progress import progress

Mask = NDArray[np.bool_]

SIDES = ("members", "others")
# With fewer on a side, neither the attack nor the test for a shift shows anything.
LEAST_RECORDS = 50
_RECORDS_AT_ONCE = 128
# Records that are read twice, to see whether they are augmented at random.
_READ_TWICE = 16


class _Columns:
    """A tuple of arrays, such as (X, y), as a data set."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays

    def __len__(self) -> int:
        return len(self.arrays[0])

    def __getitem__(self, index: int) -> Record:
        return tuple(array[index] for array in self.arrays)


def as_side(name: str, data: Any) -> Any:
    """``data`` as something that gives its length and its records by index."""
    if isinstance(data, tuple) and 0 < len(data) < LEAST_RECORDS:
        if odd := [type(column).__name__ for column in data if not _is_array(column)]:
            raise InputError(
                f"a tuple such as (X, y) must hold NumPy arrays or tensors, but {name} holds a "
                f"{odd[0]}; convert it, as with np.asarray, or give a list of records"
            )
        if len({array.shape[:1] for array in data}) > 1 or not data[0].ndim:
            raise InputError(f"the arrays of {name} must have one row for each record")
        data = _Columns(data)
    if not is_indexed(data):
        raise InputError(
            f"{name} must be a data set that gives its records by index, a list of records, or a "
            f"tuple of arrays such as (X, y), not {type(data).__name__}"
        )
    if len(data) < LEAST_RECORDS:
        raise InputError(f"{name} must hold {LEAST_RECORDS} records or more, not {len(data)}")
    return data


def _is_array(value: Any) -> bool:
    return isinstance(value, torch.Tensor | np.ndarray)


@dataclass(frozen=True, eq=False)
class Pool:
    """The records whose inputs occur once. Each array has one entry for each of them.

    Attributes:
        sides: the user's two data sets.
        member: whether a record is from the first.
        index: where it is in its data set.
        labels: its class; None if the records have none.
        key: a hash of all the records, whichever side they are on.
        repeated: how many records of each side were left out, since their inputs occur again.
        augmented: the names of the sides whose records change from one reading to the next.
    """

    sides: tuple[Any, Any]
    member: Mask
    index: Indices
    labels: Indices | None
    features: Described
    key: str
    repeated: tuple[int, int]
    augmented: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.member)

    @property
    def member_share(self) -> float:
        return float(self.member.mean())

    def records(self, positions: Indices) -> list[Record]:
        members, others = self.sides
        places = zip(self.member[positions], self.index[positions].tolist(), strict=True)
        return [members[index] if is_member else others[index] for is_member, index in places]

    def dataset(self, positions: Indices) -> Any:
        """These records to train on, in the type of the user's data sets where that can be."""
        members, others = self.sides
        joined = (self.index + np.where(self.member, 0, len(members)))[positions].tolist()
        if type(members) is type(others):
            if type(members) is list:
                return self.records(positions)
            if _is_array(members):
                return _rows_of([members], [others], joined)[0]
            if type(members) is _Columns:
                return _rows_of(members.arrays, others.arrays, joined)
            if type(members) is TensorDataset:
                return TensorDataset(*_rows_of(members.tensors, others.tensors, joined))
            if is_hugging_face(members):
                import datasets

                return datasets.concatenate_datasets([members, others]).select(joined)
        return Subset(ConcatDataset([members, others]), joined)


def _rows_of(first: Sequence[Any], second: Sequence[Any], rows: list[int]) -> tuple[Any, ...]:
    joined = (
        torch.cat(pair) if isinstance(pair[0], torch.Tensor) else np.concatenate(pair)
        for pair in zip(first, second, strict=True)
    )
    return tuple(array[rows] for array in joined)


@dataclass(frozen=True)
class _Read:
    """A record's inputs with their number of entries and their hash, and a hash of the rest."""

    content: Content
    size: int
    digest: bytes
    rest: str
    label: int | None


def _as_content(field: Any) -> np.ndarray | str:
    if isinstance(field, str):
        return field
    # Such as an image of Pillow's.
    numbers = numbers_of(np.asarray(field) if hasattr(field, "__array_interface__") else field)
    if numbers is None:
        return fingerprint(field)
    # A list of tokens and a tensor of them are the same record.
    return numbers.astype(np.int64, copy=False) if numbers.dtype.kind == "i" else numbers


def _read(name: str, side: Any, index: int, form: Form) -> _Read:
    rest = fields_of(side[index])
    try:
        label = None if form.label is None else class_in(rest[form.label])
        inputs = [rest.pop(key) for key in (*form.inputs, *form.named)]
        content = [_as_content(field) for part in inputs for _, field in fields(part)]
        if label is not None:
            del rest[form.label]
        of_the_rest = f"{label} {fingerprint(*rest.items()) if rest else ''}"
    except KeyError as error:
        raise InputError(
            f"record {index} of {name} lacks the field {error}, which the first member has"
        ) from None
    except NoFingerprintError as error:
        raise InputError(
            f"record {index} of {name} holds a {error}, which cannot be read; give records of "
            "tensors, arrays, numbers and text"
        ) from None
    digest = hashlib.sha256()
    size = 0
    for part in content:
        if isinstance(part, str):
            digest.update(repr(part).encode())
        else:
            digest.update(np.ascontiguousarray(part).data)
            size += part.size
    return _Read(content, size, digest.digest(), of_the_rest, label)


def _is_augmented(name: str, side: Any, form: Form) -> bool:
    return any(
        _read(name, side, index, form).digest != _read(name, side, index, form).digest
        for index in range(_READ_TWICE)
    )


def read_pool(members: Any, others: Any, form: Form) -> Pool:
    """Read each record once. Both sides are as `as_side` gives them."""
    sides = dict(zip(SIDES, (members, others), strict=True))
    places = [(name, index) for name, side in sides.items() for index in range(len(side))]
    keys = []
    labels = []
    described = []
    for start in progress(range(0, len(places), _RECORDS_AT_ONCE), "Reading records"):
        some = places[start : start + _RECORDS_AT_ONCE]
        read = [_read(name, sides[name], index, form) for name, index in some]
        # The size comes first, so that sequences of one length make a batch without padding.
        keys += [(each.size, each.digest, each.rest) for each in read]
        labels += [each.label for each in read]
        described.append(describe([each.content for each in read]))

    order = _single_in_order(keys)
    member = order < len(members)
    repeated = len(members) - int(member.sum()), len(others) - int((~member).sum())
    if min(member.sum(), (~member).sum()) < LEAST_RECORDS:
        raise InputError(
            f"the inputs of {repeated[0]:,} members and {repeated[1]:,} others occur more than "
            f"once, which leaves fewer than {LEAST_RECORDS} records on a side; others must be "
            "records that the model was not trained on"
        )
    return Pool(
        sides=(members, others),
        member=member,
        index=np.where(member, order, order - len(members)),
        labels=None if None in labels else np.array(labels)[order],
        features=Described(
            np.concatenate([each.sketch for each in described])[order],
            np.concatenate([each.summaries for each in described])[order],
        ),
        key=fingerprint(repr([keys[position] for position in order])),
        repeated=repeated,
        augmented=tuple(name for name, side in sides.items() if _is_augmented(name, side, form)),
    )


def _single_in_order(keys: list[tuple[int, bytes, str]]) -> Indices:
    """The positions of the records whose inputs occur once, by rising key.

    A record on both sides is no "other", and one that was trained on twice may leak more than the
    claim allows for one. All copies go, so that the choice does not depend on the sides.
    """
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    digests = np.array([keys[position][1] for position in order])
    same_as_next = digests[1:] == digests[:-1]
    return np.asarray(order[~(np.r_[same_as_next, False] | np.r_[False, same_as_next])])
