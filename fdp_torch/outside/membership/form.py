"""Which fields of the user's records are a model's inputs, and which one is the class."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from fdp_torch.canaries.records.calling import argument_names
from fdp_torch.canaries.records.fields import fields_of
from fdp_torch.canaries.records.sample import INPUT_NAMES, LABEL_NAMES
from fdp_torch.errors import InputError
from fdp_torch.records.fields import Record, numbers_of

# These tell where a record is kept, and so differ between any two sides.
_BOOKKEEPING = ("id", "idx", "index", "path", "file", "filename", "split")
USE_A_SCORE = "for any other model or record, give score=, a function of the model and records"


def class_in(field: Any) -> int | None:
    """The class that a field holds: a single whole number, from 0 on. None if it is none."""
    numbers = numbers_of(field)
    if numbers is None or numbers.size != 1:
        return None
    number = float(numbers.item())
    return int(number) if number.is_integer() and 0 <= number < 2**31 else None


@dataclass(frozen=True)
class Form:
    """Keys or positions in a record.

    Attributes:
        inputs: the fields that a classifier takes in this order, and ``named`` those by name.
        label: the field that holds the class; None if there is none.
    """

    inputs: tuple[Hashable, ...]
    named: tuple[str, ...]
    label: Hashable | None

    @classmethod
    def for_classifier(cls, record: Record, model: Any) -> "Form":
        """The fields that ``model`` takes. The record must have a class."""
        form = cls._of(record, argument_names(model))
        if form.label is None:
            raise InputError(
                "a classifier's record must be (input, class), or a dict with its class under one "
                f"of {', '.join(LABEL_NAMES)}, where the class is one whole number from 0 on; "
                + USE_A_SCORE
            )
        if isinstance(record, Mapping) and len(form.inputs) != 1:
            raise InputError(
                f"a record has the keys {', '.join(map(str, record))}, and its input must be under "
                f"one of {', '.join(INPUT_NAMES)}, or under the name that the model takes; "
                + USE_A_SCORE
            )
        return form

    @classmethod
    def for_any_model(cls, record: Record) -> "Form":
        """The fields that a model is likely to read."""
        return cls._of(record, [])

    @classmethod
    def _of(cls, record: Record, arguments: list[str]) -> "Form":
        fields = fields_of(record)
        if not isinstance(record, Mapping):
            keys = list(fields)
            if len(keys) > 2 and isinstance(fields[0], Real):
                # A row of a table.
                return cls(tuple(keys), (), None)
            label = next((key for key in keys[1:] if class_in(fields[key]) is not None), None)
            # A third field is most often an index or a weight.
            return cls(tuple(keys[: label or 2]), (), label)

        targets = [name for name in LABEL_NAMES if name in fields][:1]
        label = next((name for name in targets if class_in(fields[name]) is not None), None)
        known = [name for name in (*arguments[:1], *INPUT_NAMES) if name in fields]
        if not known:
            rest = (key for key in fields if key != label and key not in _BOOKKEEPING)
            return cls(tuple(rest), (), label)
        named = (name for name in arguments if name in fields and name not in (known[0], *targets))
        inputs = (known[0], *targets) if label is None else (known[0],)
        return cls(inputs, tuple(named), label)
