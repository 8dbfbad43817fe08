"""The data to train on: the user's data set, with the canaries that are members.

Made-up canaries and the user's own come after the user's records, in the same form. Held-out ones
are among those records already, so the others are taken out.
"""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from fdp_torch.canaries.records.calling import described
from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.fields import as_tensor, fields_of, like, record_like
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.sample import Indexed, keys_of
from fdp_torch.canaries.records.tasks import IGNORED
from fdp_torch.errors import InputError
from fdp_torch.records.fields import Record
from fdp_torch.runtime.progress import progress

# Entries of the canaries that are turned into Arrow's form at once.
_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class CanaryData:
    """A data set and its canaries, from which the data for any coins can be made.

    Attributes:
        held_out: where the canaries are in ``dataset`` [canaries], if they are records of it.
        own: the canaries as the user gave them, if they did.
    """

    dataset: Indexed
    layout: Layout
    records: CanaryRecords
    held_out: Tensor | None = None
    own: Indexed | None = None

    def holding(self, member: Tensor) -> Any:
        """The data set with those canaries in it that are a ``member`` [canaries].

        A ``datasets.Dataset`` stays one, with its features and its format.
        """
        if self.held_out is not None:
            return _without(self.dataset, self.held_out[~member])
        self._require_fit()
        planted = PlantedDataset(self, member)
        if not _holds_model_inputs(self.dataset, self.layout.input_key):
            return planted
        return _as_hugging_face(self.dataset, planted, self.records)

    def record(self, canary: int, index: int) -> Record:
        """A canary as the record at ``index`` of the data set."""
        if self.own is not None:
            given = fields_of(self.own[canary])
            if given.keys() == fields_of(self.layout.template).keys():
                return _in_types_of(self.layout, given)
        inputs, targets = self.records.unpadded(canary)
        return self.layout.write(inputs, targets, index)

    def _require_fit(self) -> None:
        """A record that cannot be made must fail now, and not in the middle of training."""
        if self.own is None:
            _require_same_form(self.layout, *self.records.unpadded(0))
            self.record(0, len(self.dataset))
            return
        for canary in range(len(self.records)):
            try:
                _require_own_fits(self.layout, self.own[canary], *self.records.unpadded(canary))
                self.record(canary, len(self.dataset))
            except InputError as error:
                raise InputError(f"record {canary} of canaries does not fit: {error}") from None


class PlantedDataset(Dataset):
    """The user's records, unchanged, and after them the canaries that are members."""

    def __init__(self, data: CanaryData, member: Tensor) -> None:
        self._data = data
        self._members = member.nonzero()[:, 0].tolist()

    def __len__(self) -> int:
        return len(self._data.dataset) + len(self._members)

    def __getitem__(self, index: int) -> Record:
        position = range(len(self))[operator.index(index)]
        real = len(self._data.dataset)
        if position < real:
            return self._data.dataset[position]
        return self._data.record(self._members[position - real], position)


def _require_same_form(layout: Layout, inputs: Tensor, targets: Tensor) -> None:
    example = layout.example
    if layout.frame is None or inputs.dim() != 1:
        fits = example.shape == inputs.shape
    else:
        fits = layout.frame.fits(len(inputs))
    if layout.label_frame is not None:
        fits &= layout.label_frame.fits(len(targets))
    if not fits or example.is_floating_point() != inputs.is_floating_point():
        raise InputError(
            f"the canaries are {inputs.dtype} of shape {list(inputs.shape)}, but this data set's "
            f"inputs are {example.dtype} of shape {list(example.shape)}; give the data set that "
            "they were planted in"
        )


def _require_own_fits(layout: Layout, record: Record, inputs: Tensor, targets: Tensor) -> None:
    """It needs the data set's fields, or else nothing but an input and a label."""
    if not inputs.numel() or (targets == IGNORED).all():
        raise InputError("it has no label or token that counts in the loss")
    given = fields_of(record)
    wanted = fields_of(layout.template)
    width = layout.frame.width if layout.frame else None
    if given.keys() == wanted.keys():
        length = len(given[layout.input_key]) if width else None
        fits = length == width
    elif given.keys() <= set(keys_of(record)):
        length = len(inputs) if width else None
        fits = layout.frame is None or layout.frame.fits(len(inputs))
        if layout.label_frame and not layout.label_frame.fits(len(targets)):
            raise InputError(f"its labels are not {layout.label_frame.width} tokens long")
    else:
        raise InputError(
            f"it has the fields {list(given)}, and the data set's records {list(wanted)}; give it "
            "the same, or an input and a label alone"
        )
    if not fits:
        raise InputError(f"it has {length} tokens, and the data set's records all have {width}")


def _in_types_of(layout: Layout, given: dict[Any, Any]) -> Record:
    """A record's fields in the data set's types, so that one collate function takes both."""
    converted = {}
    for key, template in fields_of(layout.template).items():
        value = given[key]
        is_array = isinstance(template, Tensor | np.ndarray | np.generic)
        if is_array or key in (layout.input_key, layout.label_key):
            numbers = as_tensor(value, f"field {key!r}")
            if key == layout.label_key and layout.task == "classification":
                numbers = numbers.reshape(as_tensor(template, "label").shape)
            value = like(template, numbers)
        elif isinstance(value, Tensor | np.ndarray) and isinstance(template, list | int | float):
            value = value.tolist()
        converted[key] = value
    return record_like(layout.template, converted)


def is_hugging_face(dataset: object) -> bool:
    return "datasets.arrow_dataset" in {kind.__module__ for kind in type(dataset).__mro__}


def _without(dataset: Any, left_out: Tensor) -> Any:
    is_kept = torch.ones(len(dataset), dtype=torch.bool, device="cpu")
    is_kept[left_out] = False
    kept = is_kept.nonzero()[:, 0].tolist()
    if is_hugging_face(dataset):
        # Otherwise it would write the members' indices into the data set's cache folder.
        return dataset.select(kept, keep_in_memory=True)
    return Subset(dataset, kept)


def _holds_model_inputs(dataset: Any, input_key: object) -> bool:
    """Whether it is a ``datasets.Dataset`` whose columns are not decoded or transformed."""
    if not is_hugging_face(dataset):
        return False
    is_transformed = dataset.format["type"] == "custom"
    return not (is_transformed or hasattr(dataset.features[input_key], "decode_example"))


def _plain(value: object) -> object:
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).cpu().numpy()
    return value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value


def _as_hugging_face(dataset: Any, planted: PlantedDataset, records: CanaryRecords) -> Any:
    """``dataset`` with the members of ``planted``, which are among the ``records``."""
    import datasets

    parts = [dataset.with_format(None)]
    size = max(1, _ENTRIES // records.inputs[0].numel())
    for start in progress(range(len(dataset), len(planted), size), "Adding canaries"):
        rows = [planted[index] for index in range(start, min(start + size, len(planted)))]
        # A column that the format hides stays empty.
        columns = {name: [_plain(row.get(name)) for row in rows] for name in dataset.features}
        try:
            parts.append(datasets.Dataset.from_dict(columns, features=dataset.features))
        except (TypeError, ValueError) as error:
            reason = described(error, records)
            raise InputError(f"the canaries do not fit the data set's features: {reason}") from None
    form = dict(dataset.format)
    options = form.pop("format_kwargs")
    return datasets.concatenate_datasets(parts).with_format(**form, **options)
