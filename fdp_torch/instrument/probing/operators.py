"""Standing between the user's code and torch's operators while a sandbox is open."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.probing.randomness import FUSED_DROPOUT, call_with_fixed_result
from fdp_torch.instrument.probing.rollback import Rollback

_HALF = (torch.bfloat16, torch.float16)
# A loop's update writes to all weights and moments, and the device may have no room for copies.
_MOST_KEPT_ON_DEVICE = 2**16


class _Traits(NamedTuple):
    """``written`` holds the position and the name of each argument that an operator writes to."""

    written: tuple[tuple[int, str], ...]
    allocates: bool
    is_random: bool
    is_collective: bool
    is_view: bool


@functools.cache
def _traits(operator: Any) -> _Traits:
    schema = operator._schema
    written = [
        (place, argument.name)
        for place, argument in enumerate(schema.arguments)
        if argument.alias_info and argument.alias_info.is_write
    ]
    return _Traits(
        written=() if torch.Tag.inplace_view in operator.tags else tuple(written),
        allocates=not any(result.alias_info for result in schema.returns),
        is_random=torch.Tag.nondeterministic_seeded in operator.tags
        or any(argument.name in FUSED_DROPOUT for argument in schema.arguments),
        is_collective="c10d" in operator.namespace,
        is_view=operator.is_view and operator is not torch.ops.aten.lift_fresh.default,
    )


def _tensors(value: Any) -> list[Tensor]:
    values = value if isinstance(value, list | tuple) else [value]
    return [each for each in values if isinstance(each, Tensor)]


def _memory(tensor: Tensor) -> Any:
    """A weak reference frees the values, but keeps a later storage from taking the address."""
    is_dense = tensor.layout == torch.strided
    return StorageWeakRef(tensor.untyped_storage()) if is_dense else id(tensor)


def _as_if_alone(operator: Any, args: Any) -> Any:
    """A collective, as a group of one process would answer it."""
    name = operator.overloadpacket.__name__
    if name not in ("allreduce_", "barrier"):
        raise CannotTestError(
            f"the probe waits for other processes ({name.rstrip('_')}), which a probe never may; "
            "give one that leaves that call out"
        )
    future: Any = torch.futures.Future()
    future.set_result(_tensors(args[0]))
    done = torch._C._distributed_c10d._create_work_from_future(future).boxed()
    return done if name == "barrier" else (args[0], done)


class GuardedOperators(TorchDispatchMode):
    """Has ``rollback`` keep each older tensor and generator just before an operator changes it.

    No collective reaches another process, and with ``fix_randomness`` no result is random.

    Attributes:
        is_coarse: whether anything was computed in less than float32's precision.
        is_on_accelerator: whether anything was computed elsewhere than on the CPU.
    """

    def __init__(self, rollback: Rollback, *, fix_randomness: bool) -> None:
        super().__init__()
        self._rollback, self._fix_randomness = rollback, fix_randomness
        self._new_memory: set[Any] = set()
        self._kept: set[Any] = set()
        self.is_coarse = False
        self.is_on_accelerator = False

    def has_written_to(self, tensor: Tensor) -> bool:
        return _memory(tensor) in self._kept

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, traits = kwargs or {}, _traits(func)
        if traits.is_view:
            return func(*args, **kwargs)
        if traits.is_collective:
            return _as_if_alone(func, args)
        for place, name in traits.written:
            for tensor in _tensors(args[place] if place < len(args) else kwargs.get(name)):
                self._keep(tensor)
        for value in (*args, *kwargs.values()) if traits.is_random else ():
            if isinstance(value, torch.Generator):
                self._rollback.keep_generator(value)
        if traits.is_random and self._fix_randomness:
            result = call_with_fixed_result(func, args, kwargs)
        else:
            result = func(*args, **kwargs)
        # torch.tensor() arrives here with new memory, and from_numpy() with borrowed memory.
        is_literal = func is torch.ops.aten.lift_fresh.default
        if traits.allocates or (is_literal and result.untyped_storage().resizable()):
            for tensor in _tensors(result):
                self._new_memory.add(_memory(tensor))
                self.is_coarse |= tensor.dtype in _HALF
                self.is_on_accelerator |= not (tensor.is_cpu or tensor.is_meta)
        return result

    def _keep(self, tensor: Tensor) -> None:
        if (memory := _memory(tensor)) in self._new_memory:
            return
        is_dense = tensor.layout == torch.strided
        part = (memory, tensor.shape, is_dense and (tensor.storage_offset(), tensor.stride()))
        if part not in self._kept:
            self._kept.update((memory, part))
            self._rollback.keep_values(tensor, on_host=tensor.numel() > _MOST_KEPT_ON_DEVICE)
