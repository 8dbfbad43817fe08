"""Standing between the user's code and torch's operators while a sandbox is open.

Every operator call passes through `GuardedOperators`. That copies an older tensor just before it
is written to, answers collectives itself, and gives random operators a fixed result.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.probing.randomness import FUSED_DROPOUT, call_with_fixed_result
from fdp_torch.instrument.probing.rollback import Rollback
from fdp_torch.runtime.internals.torch_ import Operator, TorchDispatchMode, finished_work, schema_of

_HALF_PRECISION = (torch.bfloat16, torch.float16)
# A loop's update writes to all weights and moments, and the device may have no room for copies.
_MOST_KEPT_ON_DEVICE = 2**16


class _Traits(NamedTuple):
    """What an operator's schema says of it.

    Attributes:
        written: the position and the name of each argument that it writes to.
        allocates: whether its results lie in new memory.
        lifts: whether it is the one by which ``torch.tensor()`` and ``from_numpy()`` arrive.
    """

    written: tuple[tuple[int, str], ...]
    allocates: bool
    lifts: bool
    is_random: bool
    is_collective: bool
    is_view: bool


def _read_traits(operator: Operator) -> _Traits:
    schema = schema_of(operator)
    written = tuple(
        (place, argument.name)
        for place, argument in enumerate(schema.arguments)
        if argument.alias_info and argument.alias_info.is_write
    )
    lifts = operator is torch.ops.aten.lift_fresh.default
    has_dropout = any(argument.name in FUSED_DROPOUT for argument in schema.arguments)
    return _Traits(
        written=() if torch.Tag.inplace_view in operator.tags else written,
        allocates=not any(result.alias_info for result in schema.returns),
        lifts=lifts,
        is_random=torch.Tag.nondeterministic_seeded in operator.tags or has_dropout,
        is_collective="c10d" in operator.namespace,
        is_view=operator.is_view and not lifts,
    )


# By each operator's id, since its own hash is a slow call. It is held, to keep that id.
_known_traits: dict[int, tuple[Operator, _Traits]] = {}


class GuardedOperators(TorchDispatchMode):
    """Has ``rollback`` keep each older tensor and generator just before an operator changes it.

    No collective reaches another process, and with ``fix_randomness`` no result is random.

    Attributes:
        is_coarse: whether anything was computed in less than float32's precision.
        is_on_accelerator: whether anything was computed elsewhere than on the CPU.
    """

    def __init__(self, rollback: Rollback, *, fix_randomness: bool) -> None:
        super().__init__()
        self._rollback = rollback
        self._fix_randomness = fix_randomness
        self._new_memory: set[Hashable] = set()
        self._written_memory: set[Hashable] = set()
        self._kept_views: set[Hashable] = set()
        self.is_coarse = False
        self.is_on_accelerator = False

    def has_written_to(self, tensor: Tensor) -> bool:
        """Whether an operator has written to this older tensor, or to another view of it."""
        return _memory_of(tensor) in self._written_memory

    def note_new(self, tensors: Iterable[Tensor]) -> None:
        """Take these as made inside the sandbox, so that a write to them needs no copy."""
        for tensor in tensors:
            self._new_memory.add(_memory_of(tensor))
            self.is_coarse |= tensor.dtype in _HALF_PRECISION
            self.is_on_accelerator |= not (tensor.is_cpu or tensor.is_meta)

    def __torch_dispatch__(
        self,
        func: Operator,
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if id(func) not in _known_traits:
            _known_traits[id(func)] = func, _read_traits(func)
        traits = _known_traits[id(func)][1]
        if traits.is_view:
            return func(*args, **kwargs)
        if traits.is_collective:
            return _as_if_alone(func, args)
        if traits.written or traits.is_random:
            self._keep_what_changes(traits, args, kwargs)
        if traits.is_random and self._fix_randomness:
            result = call_with_fixed_result(func, args, kwargs)
        else:
            result = func(*args, **kwargs)
        # from_numpy() borrows its memory, which cannot be resized.
        if traits.allocates or (traits.lifts and result.untyped_storage().resizable()):
            self.note_new(_tensors_in(result))
        return result

    def _keep_what_changes(
        self, traits: _Traits, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> None:
        for place, name in traits.written:
            argument = args[place] if place < len(args) else kwargs.get(name)
            for tensor in _tensors_in(argument):
                self._keep(tensor)
        if traits.is_random:
            for value in (*args, *kwargs.values()):
                if isinstance(value, torch.Generator):
                    self._rollback.keep_generator(value)

    def _keep(self, tensor: Tensor) -> None:
        memory = _memory_of(tensor)
        if memory in self._new_memory:
            return
        view: tuple[Hashable, ...] = (memory, tensor.shape)
        if tensor.layout == torch.strided:
            view += (tensor.storage_offset(), tensor.stride())
        if view not in self._kept_views:
            self._kept_views.add(view)
            self._written_memory.add(memory)
            self._rollback.keep_values(tensor, on_host=tensor.numel() > _MOST_KEPT_ON_DEVICE)


def _tensors_in(value: object) -> list[Tensor]:
    """Those of one argument or result of an operator."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, (list, tuple)):
        return [each for each in value if isinstance(each, Tensor)]
    return []


def _memory_of(tensor: Tensor) -> Hashable:
    """A weak reference frees the values, but keeps a later storage from taking the address."""
    if tensor.layout == torch.strided:
        return StorageWeakRef(tensor.untyped_storage())
    return id(tensor)


def _as_if_alone(operator: Operator, args: Sequence[object]) -> object:
    """A collective, as a group of one process would answer it."""
    name = operator.overloadpacket.__name__
    if name == "barrier":
        return finished_work(_tensors_in(args[0]))
    if name == "allreduce_":
        return args[0], finished_work(_tensors_in(args[0]))
    raise CannotTestError(
        f"the probe waits for other processes ({name.rstrip('_')}), which a probe never may; "
        "give one that leaves that call out"
    )
