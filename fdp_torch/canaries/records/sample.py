"""A look at some of the user's records, to learn their form, their classes and their scale.

The data set goes in. Out comes a `Sample`, which keeps no more of the records than it must.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Protocol, TypeGuard

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from fdp_torch.canaries.records.fields import Filler, as_tensor, fields_of
from fdp_torch.errors import InputError
from fdp_torch.records.fields import Record, numbers_of
from fdp_torch.records.ranges import Ranges
from fdp_torch.runtime.progress import progress

INPUT_NAMES = ("input_ids", "pixel_values", "input", "inputs", "image", "features", "x")
LABEL_NAMES = ("labels", "label", "target", "targets", "y")
# Fields that follow from a sequence of tokens. The layout makes them.
DERIVED = (
    "attention_mask",
    "completion_mask",
    "decoder_attention_mask",
    "length",
    "position_ids",
    "special_tokens_mask",
    "token_type_ids",
)
# Enough to learn the classes and the scale.
RECORDS_READ = 1_000


class Indexed(Protocol):
    """A data set that gives its records by index, as a torch Dataset or a list does."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Record: ...


def is_indexed(data: object) -> TypeGuard[Indexed]:
    # A data frame's index selects columns.
    if isinstance(data, IterableDataset | str | Mapping) or hasattr(data, "iloc"):
        return False
    return hasattr(data, "__getitem__") and hasattr(data, "__len__")


def keys_of(record: Record) -> tuple[Hashable, Hashable]:
    """Where a record keeps its input, and its label if it has one."""
    fields = fields_of(record)
    if not isinstance(record, Mapping):
        return next(iter(fields)), 1 if len(fields) > 1 else None
    input_key, label_key = (
        next((name for name in names if name in fields), None)
        for names in (INPUT_NAMES, LABEL_NAMES)
    )
    if input_key is None:
        raise InputError(
            f"a record has the keys {', '.join(map(str, fields))}, and its input must be "
            f"under one of {', '.join(INPUT_NAMES)}"
        )
    return input_key, label_key


def _require_indexed(dataset: object) -> None:
    if not is_indexed(dataset):
        raise InputError(
            "the data set must give its length and its records by index, as a torch Dataset or a "
            f"list does, and {type(dataset).__name__} does not"
        )
    if not len(dataset):
        raise InputError("the data set is empty, so it does not show what a record looks like")


def _is_image(inputs: Tensor) -> bool:
    if inputs.is_floating_point():
        return inputs.dim() > 2
    return inputs.dim() > 1 and inputs.dtype in (torch.uint8, torch.bool)


class Sample:
    """The first record and up to ``count`` random ones.

    Attributes:
        first: the first record, and ``example`` its input.
        is_tokens: whether the inputs are sequences of whole numbers.
        inputs: kept only if they are such sequences, with their ``masks``.
        labels: one tensor a record; empty if the records have none.
        indices: where the records are in the data set.
        fillers: what canaries get in each further field.
        low: the least entry of any input, and ``high`` the greatest.
        mean_square: of the entries.
        ranges: of each entry, unless the inputs are images; then None.
    """

    def __init__(self, dataset: Indexed, count: int, generator: torch.Generator) -> None:
        _require_indexed(dataset)
        chosen = torch.randperm(len(dataset), generator=generator, device="cpu")[:count].tolist()
        self.dataset = dataset
        self.indices = [0, *(index for index in chosen if index != 0)]
        self.first = dataset[0]
        self.input_key, self.label_key = keys_of(self.first)
        self.example = self.input_of(self.first)
        self.is_tokens = self.example.dim() == 1 and not self.example.is_floating_point()
        self.inputs: list[Tensor] = []
        self.masks: list[Tensor] = []
        self.labels: list[Tensor] = []
        self.low = torch.inf
        self.high = -torch.inf
        self.mean_square = 0.0
        self.ranges = None if _is_image(self.example) else Ranges()
        fillers = defaultdict(list)
        derived = DERIVED if self.is_tokens else ["attention_mask"]
        needs_no_filler = {self.input_key, self.label_key, *derived}
        for index in progress(self.indices, "Reading records"):
            fields = self._read(dataset[index] if index else self.first, index)
            for key in fields.keys() - needs_no_filler:
                fillers[key].append(Filler.of(key, fields[key], index))
        self.fillers = {key: Filler.common(key, found) for key, found in fillers.items()}

    def input_of(self, record: Record) -> Tensor:
        return as_tensor(fields_of(record)[self.input_key], "input")

    def _read(self, record: Record, index: int) -> dict[Hashable, object]:
        fields = fields_of(record)
        if odd := fields.keys() ^ fields_of(self.first).keys():
            raise InputError(
                f"all records must have the same fields, but only one of the records 0 and "
                f"{index} has {', '.join(sorted(map(repr, odd)))}"
            )
        inputs = self.input_of(record)
        if self.is_tokens and inputs.dim() == 1:
            mask = as_tensor(fields.get("attention_mask", torch.ones_like(inputs)), "mask")
            if mask.shape != inputs.shape:
                raise InputError(
                    f"the attention_mask of record {index} is not as long as its input"
                )
            self.inputs.append(inputs.long())
            self.masks.append(mask.bool())
        elif inputs.shape != self.example.shape:
            raise InputError(
                f"the data set has inputs of the shapes {list(self.example.shape)} and "
                f"{list(inputs.shape)}; plant in it after the transforms that give them one shape"
            )
        if self.label_key is not None:
            self.labels.append(as_tensor(fields[self.label_key], "label"))
        if self.ranges is not None and (numbers := numbers_of(inputs)) is not None:
            self.ranges.add_column(numbers[None])
        if inputs.numel():
            values = inputs.double().nan_to_num(0, 0, 0)
            self.low = min(self.low, float(values.min()))
            self.high = max(self.high, float(values.max()))
            self.mean_square += float(values.square().mean()) / len(self.indices)
        elif not index:
            raise InputError("the first record's input is empty")
        return fields
