"""The arguments with which a subclass of ``DPOptimizer`` calls its clipping and its noising.

Opacus's own stages take none. Research code passes a bound for the step, a bound or a group for
each record, or the norm to which the noise is scaled. The checks call the clipping stage on
made-up rows, so the latest real call is kept here, and is fitted to their number.
"""

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.instrument.interpose import Call
from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox
from fdp_torch.instrument.tensors import joint_norm
from fdp_torch.runtime.internals.torch_ import tree_flatten, tree_unflatten

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

_Array = Tensor | np.ndarray | list | tuple


@dataclass(frozen=True)
class _OneRecord:
    """Of an argument with an entry for each record: one entry, as an array of length 1."""

    entry: _Array

    def repeated(self, rows: int) -> _Array:
        if isinstance(self.entry, Tensor):
            return self.entry.repeat_interleave(rows, dim=0)
        if isinstance(self.entry, np.ndarray):
            return self.entry.repeat(rows, axis=0)
        return self.entry * rows


class StageArguments:
    """Keeps what the stages were last given, and says what the clipping norm C is.

    Attributes:
        values: the clipping stage's arguments, flattened. A probe must undo what it does to them.
        may_fit_real_rows: whether they could hold a norm or a factor for each real row.
    """

    def __init__(self, optimizer: "DPOptimizer") -> None:
        self._optimizer = optimizer
        self.values: list[object] = []
        self.may_fit_real_rows = False
        self._structure: Any = None
        # The places in `values` of those whose length has once differed from the number of rows.
        self._not_per_record: set[int] = set()
        # An argument may follow the optimizer's norm, which may have moved on when a probe runs.
        self._optimizers_norm: float | None = None
        self._passed_norm: float | None = None
        self._norm_key: int | str | None = None
        self._has_searched_for_norm = False

    def note_clipping(self, call: Call, rows: int | None) -> None:
        """Take a real call to the clipping stage on so many ``rows``, before it is made."""
        arguments = _by_key(call)
        if not arguments:
            return
        self._optimizers_norm = float(self._optimizer.max_grad_norm)
        values, self._structure = tree_flatten(arguments, is_leaf=_is_array)
        lengths = [len(value) if _is_array(value) else None for value in values]
        is_plain = all(_is_number(value) or isinstance(value, str | None) for value in values)
        self.may_fit_real_rows = rows == 1 or not is_plain
        # An empty batch has no entries. With a row for each tensor, they may be the tensors' own.
        is_telling = rows not in (None, 0, len(self._optimizer.params))
        if not is_telling and not is_plain and len(self.values) == len(values):
            # The arguments of the last batch stay.
            return
        if is_telling:
            self._not_per_record |= {place for place, found in enumerate(lengths) if found != rows}
            places = [place for place in range(len(values)) if place not in self._not_per_record]
            entries = _entries_of_one_record([values[place] for place in places])
            for place, entry in zip(places, entries, strict=True):
                values[place] = _OneRecord(entry)
        self.values = values

    def note_noising(self, call: Call) -> None:
        """Take a real call to ``add_noise``, before it is made."""
        arguments = _by_key(call)
        if not self._has_searched_for_norm and arguments:
            self._has_searched_for_norm = True
            keys = (key for key in arguments if _is_norm(self._optimizer, call, key))
            self._norm_key = next(keys, None)
        self._passed_norm = None
        if self._norm_key in arguments:
            self._passed_norm = float(arguments[self._norm_key])
        if self._optimizers_norm is not None or self._passed_norm is not None:
            self._optimizers_norm = float(self._optimizer.max_grad_norm)

    def noise_norm(self) -> float:
        """The norm to which the noise of the step under way is scaled."""
        if self._passed_norm is not None:
            return self._passed_norm
        return float(self._optimizer.max_grad_norm)

    def clipping_norm(self) -> float:
        """The norm to which a probe's clipping is held."""
        if self._passed_norm is None and self._optimizers_norm is not None:
            return self._optimizers_norm
        return self.noise_norm()

    def restore_norm(self, box: Sandbox) -> None:
        """Give the optimizer the norm that it had beside the arguments that are kept."""
        if self._optimizers_norm is not None:
            box.replace(self._optimizer, max_grad_norm=self._optimizers_norm)

    def for_rows(self, rows: int) -> tuple[list[object], dict[str, object]]:
        """The positional and the named arguments with which to clip so many made-up ``rows``."""
        if self._structure is None:
            return [], {}
        values = [v.repeated(rows) if isinstance(v, _OneRecord) else v for v in self.values]
        return _split(tree_unflatten(values, self._structure))


def _by_key(call: Call) -> dict:
    """A call's arguments, each under its position or its name."""
    return dict(enumerate(call.args)) | call.keywords


def _split(arguments: dict) -> tuple[list[object], dict[str, object]]:
    """The inverse of `_by_key`."""
    args = [value for key, value in arguments.items() if isinstance(key, int)]
    kwargs = {key: value for key, value in arguments.items() if isinstance(key, str)}
    return args, kwargs


def _is_array(value: object) -> bool:
    """Whether it has entries, and those are no arrays in their turn."""
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple) and all(_is_number(item) for item in value)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or (isinstance(value, Tensor) and value.ndim == 0)


def _entries_of_one_record(arrays: list[_Array]) -> list[_Array]:
    """Those of the record for which the first array is largest, since that may be its bound."""
    if not arrays:
        return []
    first = torch.as_tensor(arrays[0]).detach().float()
    place = first.reshape(len(first), -1)[:, 0].argmax().view(1)
    entries: list[_Array] = []
    for array in arrays:
        if isinstance(array, Tensor):
            # The place stays on the device, so that the step does not wait for it.
            entries.append(array.detach().index_select(0, place.to(array.device)))
        else:
            entries.append(array[int(place) : int(place) + 1])
    return entries


def _is_norm(optimizer: "DPOptimizer", call: Call, key: int | str) -> bool:
    """Whether this argument of ``add_noise`` takes the place of the optimizer's own norm.

    It does if the noise doubles with it and with σ, and not with the optimizer's norm. Dry runs
    show that, so the training's own noise plays no part in the choice.
    """
    arguments = _by_key(call)
    if not _is_number(arguments[key]):
        return False
    args, kwargs = _split(arguments | {key: 2 * arguments[key]})
    try:
        usual = _noise_length(optimizer, call)
        doubled = [
            _noise_length(optimizer, Call(call.func, *args, **kwargs)),
            _noise_length(optimizer, call, noise_multiplier=2 * optimizer.noise_multiplier),
            _noise_length(optimizer, call, max_grad_norm=2 * optimizer.max_grad_norm),
        ]
        powers = [round(math.log2(each / usual)) for each in doubled]
    except Exception:
        # The stage refuses a dry run, or adds no noise. The checks still judge the real noise.
        return False
    # The noise's power of 2 for the doubled argument, σ and optimizer's norm, in that order.
    return powers == [1, 1, 0]


def _noise_length(optimizer: "DPOptimizer", call: Call, **settings: float) -> float:
    """The norm of what ``add_noise`` makes of sums of 0, with these settings of the optimizer."""
    parameters = optimizer.params
    owned = [optimizer, call.args, call.keywords]
    with sandbox(owned, [call.func], device=parameters[0].device, fix_randomness=False) as box:
        box.replace(optimizer, **settings)
        for parameter in parameters:
            box.replace(parameter, summed_grad=torch.zeros_like(parameter))
        call()
        return joint_norm([parameter.grad for parameter in parameters])
