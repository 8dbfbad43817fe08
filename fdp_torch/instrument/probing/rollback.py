"""Noting the state of objects, so that it can be put back in place.

Nothing is deep-copied. A `Rollback` notes what each dictionary, container, variable and generator
holds, and `restore` writes that back into the same object, to which others may still refer.
"""

import operator
import random
import types
from collections import deque
from collections.abc import Callable, Collection, Iterable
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
from fdp_torch.instrument.tensors import is_sharded

# NumPy's writes cannot be observed, so small arrays are copied, up to this many elements in all.
_ARRAY_ELEMENTS = 2**22


class _Access(NamedTuple):
    """How to read one kind of state from its holder, and to write it back."""

    read: Callable[[Any], Any]
    write: Callable[[Any, Any], object]


class _Leaf(NamedTuple):
    """What can be assigned to a leaf tensor without any operator."""

    data: Tensor
    requires_grad: bool
    grad: Tensor | None


def _same_items(now: Collection[object], before: Collection[object]) -> bool:
    return len(now) == len(before) and all(map(operator.is_, now, before))


def _refill_table(table: dict[object, object], before: dict[object, object]) -> None:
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


def _refill(container: list[object] | set[object] | deque[object], before: list[object]) -> None:
    if _same_items(container, before):
        return
    container.clear()
    if isinstance(container, set):
        container.update(before)
    else:
        container.extend(before)


def _restore_leaf(tensor: Tensor, before: _Leaf) -> None:
    tensor.grad = None
    if not is_sharded(tensor):
        tensor.data = before.data
    tensor.requires_grad = before.requires_grad
    tensor.grad = before.grad


def _overwrite(tensor: Tensor, values: Tensor) -> None:
    """Through ``.data``, so that autograd does not see a change that is none."""
    is_expanded = tensor.layout == torch.strided and 0 in tensor.stride()
    if not is_expanded:
        tensor.data.copy_(values)


def _attribute(name: str) -> _Access:
    return _Access(operator.attrgetter(name), lambda holder, value: setattr(holder, name, value))


_TABLE = _Access(dict, _refill_table)
_CONTAINER = _Access(list, _refill)
_CELL = _attribute("cell_contents")
_GLOBAL = _Access(
    lambda variable: variable.table[variable.name],
    lambda variable, value: variable.table.update({variable.name: value}),
)
_LEAF = _Access(lambda tensor: _Leaf(tensor.data, tensor.requires_grad, tensor.grad), _restore_leaf)
_VALUES = _Access(lambda tensor: tensor.detach().clone(), _overwrite)
_VALUES_ON_HOST = _Access(lambda tensor: tensor.to("cpu", copy=True), _overwrite)
_ARRAY = _Access(np.copy, np.copyto)
_RNG_STATE = _Access(lambda rng: rng.get_state(), lambda rng, state: rng.set_state(state))
_NUMPY_RNG_STATE = _attribute("state")
_PYTHON_RNG_STATE = _Access(random.Random.getstate, random.Random.setstate)
_RNG_STATES = (_RNG_STATE, _NUMPY_RNG_STATE, _PYTHON_RNG_STATE)

_CONTAINERS = (list, set, deque)
# The commonest objects, which need none of the slower tests for their kind.
_PLAIN_HOLDERS = {dict, list, tuple, types.CellType, types.FunctionType}


class Rollback:
    """The state of all that the ``owned`` objects reach, as it is now.

    Of what only the ``borrowed`` ones reach it holds the generators and whatever holds arrays, so
    that a function's own counters and logs stay as the function leaves them. The values of tensors
    are not copied, but for buffers: the sandbox observes the operators that write to them.
    """

    def __init__(self, owned: Iterable[object], borrowed: Iterable[object] = ()) -> None:
        # Each is a kind of state, its holder, and what that held.
        self._notes: list[tuple[_Access, object, object]] = []
        self._room_for_arrays = _ARRAY_ELEMENTS
        for value, is_part in reachable(owned, borrowed):
            if type(value) not in _PLAIN_HOLDERS and self._note_array_or_generator(value):
                continue
            if is_part or _holds_arrays(value):
                self._note_holder(value)

    def keep_attributes(self, owner: object) -> None:
        """Note what each attribute of ``owner`` refers to."""
        self._note(_TABLE, vars(owner))

    def keep_values(self, tensor: Tensor, *, on_host: bool = False) -> Tensor:
        """Copy the tensor's values, and return the copy."""
        may_move = tensor.layout == torch.strided and not is_sharded(tensor)
        access = _VALUES_ON_HOST if on_host and may_move else _VALUES
        return self._note(access, tensor.detach())

    def keep_generator(self, generator: torch.Generator) -> None:
        self._note(_RNG_STATE, generator)

    def go_back_to(self, earlier: "Rollback") -> None:
        """Take on an earlier state, until `restore` brings back the present one."""
        for access, holder, _ in earlier._notes:
            self._note(access, holder)
        earlier.restore()

    def restore(self, *, generators_only: bool = False) -> None:
        """Put everything back, the latest note first, so that the earliest one counts."""
        for access, holder, state in reversed(self._notes):
            if not generators_only or access in _RNG_STATES:
                access.write(holder, state)

    def _note(self, access: _Access, holder: object) -> Any:
        state = access.read(holder)
        self._notes.append((access, holder, state))
        return state

    def _note_array_or_generator(self, value: object) -> bool:
        """Note ``value`` if it is a tensor, an array or a generator, and say if it is."""
        if isinstance(value, Tensor):
            if value.is_leaf and not value.is_inference():
                self.keep_attributes(value)
                self._note(_LEAF, value)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= self._room_for_arrays:
                self._room_for_arrays -= value.size
                self._note(_ARRAY, value)
        elif isinstance(value, (torch.Generator, np.random.RandomState)):
            self._note(_RNG_STATE, value)
        elif isinstance(value, np.random.Generator):
            self._note(_NUMPY_RNG_STATE, value.bit_generator)
        elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            self._note(_PYTHON_RNG_STATE, value)
        else:
            return False
        return True

    def _note_holder(self, value: object) -> None:
        if isinstance(value, dict):
            self._note(_TABLE, value)
        elif isinstance(value, _CONTAINERS):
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


def _holds_arrays(value: object) -> bool:
    return any(hasattr(type(item), "shape") for item in contents(value))
