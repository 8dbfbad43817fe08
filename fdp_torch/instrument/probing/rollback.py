"""Noting the state of objects, so that it can be put back in place."""

import operator
import random
import types
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fdp_torch.instrument.probing.reachable import (
    GlobalVariable,
    contents,
    has_attributes,
    reachable,
)

# NumPy's writes cannot be heard, so small arrays are copied, up to this many elements in all.
_ARRAY_ELEMENTS = 2**22


class _Access(NamedTuple):
    """How to read one kind of state from its holder, and to write it back."""

    read: Callable[[Any], Any]
    write: Callable[[Any, Any], Any]


def _same_items(now: Any, before: Any) -> bool:
    return len(now) == len(before) and all(map(operator.is_, now, before))


def _refill_table(table: dict[Any, Any], before: dict[Any, Any]) -> None:
    if _same_items(table.values(), before.values()) and _same_items(table, before):
        return
    # Never emptied on the way, since another thread may be reading these attributes.
    for key in table.keys() - before.keys():
        del table[key]
    for key, value in before.items():
        table[key] = value
    if not _same_items(table, before):
        # The order of hooks and of layers matters.
        for key in before:
            table[key] = table.pop(key)


def _refill(container: Any, before: list[Any]) -> None:
    if not _same_items(container, before):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(before)


def _restore_leaf(tensor: Tensor, before: tuple[Tensor, bool, Tensor | None]) -> None:
    tensor.grad = None
    # Assigning to .data is no operator, so it cannot be heard.
    if not hasattr(tensor, "to_local"):
        tensor.data = before[0]
    tensor.requires_grad, tensor.grad = before[1:]


def overwrite(tensor: Tensor, values: Tensor) -> None:
    """Through ``.data``, so that autograd does not see a change that is none."""
    if tensor.layout != torch.strided or 0 not in tensor.stride():
        tensor.data.copy_(values)


_TABLE, _CONTAINER = _Access(dict, _refill_table), _Access(list, _refill)
_LEAF = _Access(lambda t: (t.data, t.requires_grad, t.grad), _restore_leaf)
_VALUES = _Access(lambda tensor: tensor.detach().clone(), overwrite)
_HOST_VALUES = _Access(lambda tensor: tensor.to("cpu", copy=True), overwrite)
_ARRAY = _Access(np.copy, np.copyto)
_CELL = _Access(lambda cell: cell.cell_contents, lambda c, v: setattr(c, "cell_contents", v))
_GLOBAL = _Access(lambda g: g.table[g.name], lambda g, value: g.table.update({g.name: value}))
_STATE = _Access(lambda source: source.get_state(), lambda source, state: source.set_state(state))
_BITS = _Access(lambda bits: bits.state, lambda bits, state: setattr(bits, "state", state))
_PYTHON_STATE = _Access(random.Random.getstate, random.Random.setstate)
_GENERATORS = (_STATE, _BITS, _PYTHON_STATE)


def _holds_arrays(value: Any) -> bool:
    return any(hasattr(type(item), "shape") for item in contents(value))


class Rollback:
    """The state of all that the ``owned`` objects reach, as it is now.

    Of what only the ``borrowed`` ones reach it holds the generators and whatever holds arrays, so
    that a function's own counters and logs stay as the function leaves them. The values of tensors
    are not copied, but for buffers: the sandbox hears the operators that write to them.
    """

    def __init__(self, owned: Iterable[Any], borrowed: Iterable[Any] = ()) -> None:
        self._notes: list[tuple[_Access, Any, Any]] = []
        self._room = _ARRAY_ELEMENTS
        for value, is_part in reachable(owned, borrowed):
            self._note_object(value, is_part=is_part)

    def _note(self, access: _Access, holder: Any) -> Any:
        self._notes.append((access, holder, state := access.read(holder)))
        return state

    def _note_object(self, value: Any, *, is_part: bool) -> None:
        if isinstance(value, torch.Generator | np.random.RandomState):
            self._note(_STATE, value)
        elif isinstance(value, np.random.Generator):
            self._note(_BITS, value.bit_generator)
        elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            self._note(_PYTHON_STATE, value)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= self._room:
                self._room -= self._note(_ARRAY, value).size
        elif isinstance(value, Tensor):
            if value.is_leaf and not value.is_inference():
                self._note(_TABLE, vars(value))
                self._note(_LEAF, value)
        elif is_part or _holds_arrays(value):
            self._note_holder(value)

    def _note_holder(self, value: Any) -> None:
        if isinstance(value, dict):
            self._note(_TABLE, value)
        elif isinstance(value, list | set | deque):
            self._note(_CONTAINER, value)
        elif isinstance(value, GlobalVariable):
            self._note(_GLOBAL, value)
        elif isinstance(value, types.CellType):
            if contents(value):
                self._note(_CELL, value)
        elif has_attributes(value):
            self.keep_attributes(value)
        if isinstance(value, nn.Module):
            # Batch normalisation's kernels write to buffers without saying so.
            for buffer in value.buffers(recurse=False):
                self.keep_values(buffer)

    def keep_attributes(self, owner: Any) -> None:
        self._note(_TABLE, vars(owner))

    def keep_values(self, tensor: Tensor, *, on_host: bool = False) -> Tensor:
        """Copy the tensor's values, and return the copy."""
        may_move = tensor.layout == torch.strided and not hasattr(tensor, "to_local")
        return self._note(_HOST_VALUES if on_host and may_move else _VALUES, tensor.detach())

    def keep_generator(self, generator: torch.Generator) -> None:
        self._note(_STATE, generator)

    def go_back_to(self, earlier: "Rollback") -> None:
        """Take on an earlier state, until `restore` brings back the present one."""
        for access, holder, _ in earlier._notes:
            self._note(access, holder)
        earlier.restore()

    def restore(self, *, generators_only: bool = False) -> None:
        """Put everything back, the latest note first, so that the earliest one counts."""
        for access, holder, state in reversed(self._notes):
            if not generators_only or access in _GENERATORS:
                access.write(holder, state)
