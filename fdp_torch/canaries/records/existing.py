"""Canaries that exist already: records of the data set, or the user's own.

They are read from where the user keeps them, into the form that a model gets. They may be private,
so a file holds only their `Origin`, by which they are read again and recognised.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from fdp_torch.canaries.records.canary_records import CanaryRecords, Kind
from fdp_torch.canaries.records.fields import as_tensor, fields_of
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.sample import Indexed, keys_of
from fdp_torch.canaries.records.tasks import IGNORED
from fdp_torch.errors import InputError
from fdp_torch.records.fields import Record
from fdp_torch.runtime.progress import progress
from fdp_torch.runtime.seeding import derive_seed, forked_generators, seed_global_generators

# So many records are read a second time, to see whether a transform changes them at random.
_READ_TWICE = 16
# A checksum is so many weighted sums over all canaries, which is too few to give one away.
CHECKSUM_SIZE = 4
_PRIME = 10_007
# Another machine may round a transform in another way, so checksums need agree only this well. One
# other record among n moves them by about 1/√n. Both sides are held in test_existing.py.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Origin:
    """Where canaries were read: at ``indices`` [canaries], among ``size`` records.

    Attributes:
        of_inputs: a checksum of their inputs; None if those change from one reading to the next.
        of_labels: a checksum of their labels.
    """

    indices: Tensor
    size: int
    of_inputs: tuple[float, ...] | None
    of_labels: tuple[float, ...]

    def is_matched_by(self, found: "Origin") -> bool:
        """Whether a later reading ``found`` the same records, as far as that can be told."""
        if not _agree(self.of_labels, found.of_labels):
            return False
        if self.of_inputs is None:
            return True
        return found.of_inputs is not None and _agree(self.of_inputs, found.of_inputs)


@dataclass(frozen=True, eq=False)
class Relabelling:
    """Mislabelled canaries' labels, as ``shifts`` [canaries] of the true ones among ``classes``.

    Between two classes, a wrong label itself would give the true one away.
    """

    shifts: Tensor
    classes: int

    @classmethod
    def between(cls, true: Tensor, wrong: Tensor) -> "Relabelling":
        classes = int(torch.maximum(true, wrong).max()) + 1
        return cls((wrong - true) % classes, classes)

    def applied_to(self, records: CanaryRecords) -> CanaryRecords:
        return replace(records, targets=(records.targets + self.shifts) % self.classes)


def _agree(first: Sequence[float], second: Sequence[float]) -> bool:
    sums = torch.tensor([first, second], dtype=torch.float64, device="cpu")
    return bool((sums[0] - sums[1]).norm() <= _TOLERANCE * sums[0].norm())


def _weights(count: int) -> Tensor:
    """[count, CHECKSUM_SIZE], about 0. They look random, and depend on no generator's version."""
    places = torch.arange(1, count * CHECKSUM_SIZE + 1, device="cpu")
    mixed = (places % _PRIME) ** 3 + places // _PRIME * places
    return (mixed % _PRIME / _PRIME - 0.5).double().view(count, CHECKSUM_SIZE)


def _checksum(values: Tensor) -> tuple[float, ...]:
    """Of ``values`` [canaries, ...]. It depends on their order."""
    rows = values.reshape(len(values), -1)
    of_entries = _weights(rows.shape[1])
    # In parts, since a copy of all in double precision could be large.
    sums = torch.cat([part.double().nan_to_num(0, 0, 0) @ of_entries for part in rows.split(64)])
    return tuple((sums * _weights(len(rows))).sum(dim=0).tolist())


def _mask_of(record: Record, tokens: Tensor) -> Tensor:
    mask = fields_of(record).get("attention_mask", torch.ones_like(tokens))
    return as_tensor(mask, "mask").bool()


def inputs_and_targets(record: Record, layout: Layout) -> tuple[Tensor, Tensor]:
    """One record as a row of `CanaryRecords`, without its padding."""
    fields = fields_of(record)
    input_key, label_key = keys_of(record)
    inputs = as_tensor(fields[input_key], "input")
    if label_key is None and layout.task != "causal_lm":
        raise InputError("it has no label")
    labels = inputs if label_key is None else as_tensor(fields[label_key], "label")
    if (labels != labels.long()).any() or ((labels < 0) & (labels != IGNORED)).any():
        raise InputError("its labels are no class numbers from 0")
    labels = labels.long()

    if layout.frame is None:
        if inputs.shape != layout.example.shape:
            wanted = list(layout.example.shape)
            raise InputError(f"its input has the shape {list(inputs.shape)}, and not {wanted}")
    else:
        mask = _mask_of(record, inputs)
        is_aligned = layout.task in ("causal_lm", "token_classification")
        if inputs.dim() != 1 or mask.shape != inputs.shape:
            raise InputError("its input is no sequence of tokens with a mask of the same length")
        if is_aligned and labels.shape != inputs.shape:
            raise InputError("it does not have one label for each token")
        inputs = inputs[mask]
        if is_aligned:
            labels = labels[mask]
    if inputs.is_floating_point() != layout.example.is_floating_point():
        raise InputError(f"its input is {inputs.dtype}, and not {layout.example.dtype}")
    inputs = inputs.to(layout.example.dtype)

    if layout.task == "classification":
        if labels.numel() != 1:
            raise InputError(f"its label has the shape {list(labels.shape)}, and is not one class")
        return inputs, labels.reshape(())
    if layout.task == "seq2seq":
        return inputs, labels[labels != IGNORED]
    if layout.task == "causal_lm" and (label_key is None or not layout.is_shifted):
        return inputs, functional.pad(labels, (0, 1), value=IGNORED)[1:]
    return inputs, labels


def can_be_scored(record: Record, layout: Layout) -> bool:
    """Whether it has an input, and a label or a token that the loss counts."""
    try:
        inputs, targets = inputs_and_targets(record, layout)
    except InputError:
        return False
    return bool(inputs.numel() and (targets != IGNORED).any())


@dataclass(frozen=True, eq=False)
class _Row:
    inputs: Tensor
    targets: Tensor
    token_types: Tensor | None


def _token_types(record: Record, layout: Layout) -> Tensor | None:
    """Which text of a pair each token belongs to, without the padding."""
    fields = fields_of(record)
    if layout.frame is None or "token_type_ids" not in fields:
        return None
    types = as_tensor(fields["token_type_ids"], "token_type_ids").long()
    if types.shape != (len(fields[keys_of(record)[0]]),):
        raise InputError("it does not have one token type for each token")
    return types[_mask_of(record, types)]


def _row(source: Indexed, index: int, layout: Layout, kind: Kind) -> _Row:
    record = source[index]
    try:
        return _Row(*inputs_and_targets(record, layout), _token_types(record, layout))
    except InputError as error:
        name = "canaries" if kind == "own" else "the data set"
        raise InputError(f"record {index} of {name} cannot be a canary: {error}") from None


def _stacked(rows: list[_Row], layout: Layout, kind: Kind) -> CanaryRecords:
    inputs = [row.inputs for row in rows]
    targets = [row.targets for row in rows]
    if layout.task == "classification":
        all_targets = torch.stack(targets)
    else:
        all_targets = pad_sequence(targets, batch_first=True, padding_value=IGNORED)
    types = None
    if any(row.token_types is not None and row.token_types.any() for row in rows):
        own = [0 * row.inputs if row.token_types is None else row.token_types for row in rows]
        types = pad_sequence(own, batch_first=True).long()
    if len({each.shape for each in inputs}) == 1:
        return CanaryRecords(layout.task, kind, torch.stack(inputs), all_targets, token_types=types)
    lengths = torch.tensor([len(each) for each in inputs], device="cpu")
    padded = pad_sequence(inputs, batch_first=True)
    return CanaryRecords(layout.task, kind, padded, all_targets, lengths=lengths, token_types=types)


def read_canaries(
    source: Indexed, indices: Sequence[int], layout: Layout, kind: Kind, seed: int
) -> tuple[CanaryRecords, Origin]:
    """Read the records at ``indices`` of ``source``, with their own labels.

    Args:
        seed: of the global generators meanwhile, so that random transforms repeat.
    """
    with forked_generators():
        seed_global_generators(derive_seed(seed, "reading canaries"), torch.device("cpu"))
        rows = [
            _row(source, index, layout, kind) for index in progress(indices, "Reading canaries")
        ]
        again = [_row(source, index, layout, kind) for index in indices[:_READ_TWICE]]
    is_steady = all(
        torch.equal(first.inputs.nan_to_num(), second.inputs.nan_to_num())
        for first, second in zip(rows, again, strict=False)
    )
    records = _stacked(rows, layout, kind)
    origin = Origin(
        indices=torch.tensor(indices, device="cpu"),
        size=len(source),
        of_inputs=_checksum(records.inputs) if is_steady else None,
        of_labels=_checksum(records.targets.clamp(min=-1)),
    )
    return records, origin


def read_again(
    source: Indexed, origin: Origin, layout: Layout, kind: Kind, seed: int
) -> CanaryRecords:
    """The canaries that came from ``origin``. A ``source`` that holds others is refused."""
    name = "canaries" if kind == "own" else "data set"
    advice = f"give the {name} that plant was given, in the same order and with the same transforms"
    if len(source) != origin.size:
        raise InputError(f"there were {origin.size:,} records, and now {len(source):,}; {advice}")
    records, found = read_canaries(source, origin.indices.tolist(), layout, kind, seed)
    if not origin.is_matched_by(found):
        raise InputError(f"these are not the records that were planted; {advice}")
    return records
