"""The private parts of torch that we use."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, distributed, nn

from fdp_torch.runtime.internals import MissingInternalError, attribute, imported, running_methods

__all__ = [
    "NormWithStatistics",
    "Operator",
    "TorchDispatchMode",
    "tree_flatten",
    "tree_leaves",
    "tree_map",
    "tree_map_only",
    "tree_unflatten",
]

if TYPE_CHECKING:
    from torch._ops import OpOverload as Operator
    from torch.nn.modules.batchnorm import _NormBase as NormWithStatistics
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import (
        tree_flatten,
        tree_leaves,
        tree_map,
        tree_map_only,
        tree_unflatten,
    )
else:
    Operator = imported("torch._ops", "OpOverload")
    NormWithStatistics = imported("torch.nn.modules.batchnorm", "_NormBase")
    TorchDispatchMode = imported("torch.utils._python_dispatch", "TorchDispatchMode")
    # Libraries register their output classes with these, so no walk of our own would do.
    tree_flatten = imported("torch.utils._pytree", "tree_flatten")
    tree_leaves = imported("torch.utils._pytree", "tree_leaves")
    tree_map = imported("torch.utils._pytree", "tree_map")
    tree_map_only = imported("torch.utils._pytree", "tree_map_only")
    tree_unflatten = imported("torch.utils._pytree", "tree_unflatten")


def index_fetcher() -> type:
    """The class whose ``fetch(indices)`` reads a loader's batch from its ``dataset``."""
    fetcher: type = imported("torch.utils.data._utils.fetch", "_MapDatasetFetcher")
    if not hasattr(fetcher, "fetch"):
        raise MissingInternalError("torch's _MapDatasetFetcher.fetch")
    return fetcher


def loader_iterator_class() -> type:
    """The base class of every `DataLoader`'s iterator, whose ``__next__`` gives each batch."""
    return attribute(torch.utils.data.dataloader, "_BaseDataLoaderIter")


def start_of_backward() -> tuple[object, str]:
    """The module and the name of a function that has returned when a backward pass begins.

    A wrapper around ``backward`` itself would stand in torch's warnings, for the user's line.
    """
    attribute(torch.autograd, "_make_grads")
    return torch.autograd, "_make_grads"


def iterator_factory() -> tuple[type, str]:
    """The class and the name of the method by which a loader chooses to use workers or not."""
    attribute(torch.utils.data.DataLoader, "_get_iterator")
    attribute(torch.utils.data.dataloader, "_SingleProcessDataLoaderIter")
    return torch.utils.data.DataLoader, "_get_iterator"


def iterator_without_workers(loader: "torch.utils.data.DataLoader[Any]") -> Iterator[Any]:
    """An iterator that fetches the loader's batches in this process."""
    return attribute(torch.utils.data.dataloader, "_SingleProcessDataLoaderIter")(loader)


def module_attributes(module: torch.nn.Module) -> dict[str, object]:
    """All that a module holds itself, with its parameters, buffers and children, but no hooks."""
    found = {name: value for name, value in vars(module).items() if "hook" not in name}
    for table in "_parameters", "_buffers", "_modules":
        found |= found.pop(table, {})
    return found


def global_switch(name: str) -> tuple[ModuleType, str]:
    """The module and name of the function through which every public way to set a switch goes."""
    attribute(torch._C, f"_set_{name}")
    return torch._C, f"_set_{name}"


@contextlib.contextmanager
def random_operators_through(
    around: Callable[[str, Callable[[], Any], Sequence[object]], Any],
) -> Iterator[None]:
    """Have each random operator run as ``around(name, call, arguments)``, in all threads.

    Every call passes the dispatcher's key BackendSelect, below autograd and above the device's
    kernel. Only factories such as ``randn`` have a kernel there, and they fill an empty tensor by
    an operator that has none. So the place is free, and other operators cost nothing more.
    """
    key = attribute(torch._C, "DispatchKey").BackendSelect

    def kernel(operator: Any, keys: Any, /, *args: object, **kwargs: object) -> Any:
        call = functools.partial(operator.redispatch, keys.remove(key), *args, **kwargs)
        return around(operator.name(), call, [*args, *kwargs.values()])

    library = torch.library.Library("aten", "IMPL")
    remove_kernels = attribute(library, "_destroy")
    try:
        for operator in random_operators():
            own_kernel = functools.partial(kernel, operator)
            library.impl(operator, own_kernel, key.name, with_keyset=True)
        yield
    finally:
        remove_kernels()


@functools.cache
def random_operators() -> list[Any]:
    """Those that draw numbers themselves, and not by calling others. To find them takes 0.1 s."""
    has_kernel = attribute(torch._C, "_dispatch_has_kernel_for_dispatch_key")
    operators = []
    for full_name in attribute(torch._C, "_dispatch_get_all_op_names")():
        namespace, _, name = full_name.partition("::")
        is_factory = has_kernel(full_name, "BackendSelect")
        is_composite = has_kernel(full_name, "CompositeImplicitAutograd")
        if namespace != "aten" or is_factory or is_composite:
            continue
        packet, _, overload = name.partition(".")
        operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
        if torch.Tag.nondeterministic_seeded in operator.tags:
            operators.append(operator)
    return operators


def schema_of(operator: Operator) -> torch.FunctionSchema:
    """An operator's arguments and results, with those that it writes to."""
    return attribute(operator, "_schema")


def add_each(targets: Sequence[Tensor], amounts: Sequence[Tensor]) -> None:
    """Add in place, in one kernel where the device has one."""
    if hasattr(torch, "_foreach_add_"):
        torch._foreach_add_(list(targets), list(amounts))
        return
    for target, amount in zip(targets, amounts, strict=True):
        target.add_(amount)


def default_store() -> "distributed.Store":
    """The key-value store of the default process group."""
    return attribute(distributed.distributed_c10d, "_get_default_store")()


def finished_work(results: list[Tensor]) -> object:
    """What a collective operator returns beside its results, as if it had already ended."""
    future: torch.futures.Future[list[Tensor]] = torch.futures.Future()
    future.set_result(results)
    return imported("torch._C._distributed_c10d", "_create_work_from_future")(future).boxed()


def own_saved_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters and persistent buffers of this module, without those of its children."""
    tensors = attribute(module, "_parameters") | attribute(module, "_buffers")
    unsaved = attribute(module, "_non_persistent_buffers_set")
    return {name: v for name, v in tensors.items() if v is not None and name not in unsaved}


def forward_hooks(module: nn.Module) -> list[Callable[..., object]]:
    """The hooks that run after this module's forward pass."""
    return list(attribute(module, "_forward_hooks").values())


def changed_tables(
    module: nn.Module,
    stand_ins: Mapping[Tensor, Tensor],
    keeps_hook: Callable[[Callable[..., object]], bool],
) -> dict[str, object]:
    """The attributes that give a module ``stand_ins`` for its parameters, and fewer hooks."""
    parameters = attribute(module, "_parameters")
    tables: dict[str, object] = {
        "_parameters": {name: stand_ins.get(p, p) for name, p in parameters.items()}
    }
    for name in "_forward_pre_hooks", "_forward_hooks":
        hooks = attribute(module, name)
        tables[name] = type(hooks)((key, hook) for key, hook in hooks.items() if keeps_hook(hook))
    return tables


def stepping_scaler() -> torch.amp.GradScaler | None:
    """The loss scaler whose ``step`` is on the call stack. An optimizer is told of none."""
    for frame in running_methods():
        if frame.f_code.co_name == "step":
            owner = frame.f_locals.get("self")
            if isinstance(owner, torch.amp.GradScaler):
                return owner
    return None


def scaler_counters(scaler: torch.amp.GradScaler) -> tuple[Tensor, Tensor]:
    """Its scale, and its good steps in a row. The public getters would wait for the device."""
    return attribute(scaler, "_scale"), attribute(scaler, "_growth_tracker")


def initial_scale(scaler: torch.amp.GradScaler) -> float:
    return attribute(scaler, "_init_scale")


def reroute_indices(
    iterator: Any, sampler: object, through: Callable[[Iterator[Any]], Iterator[Any]]
) -> None:
    """Pass on what a loader's running ``iterator`` takes from ``sampler``, unless it is ahead."""
    is_its_sampler = attribute(iterator, "_index_sampler") is sampler
    if is_its_sampler and not attribute(iterator, "_num_workers"):
        iterator._sampler_iter = through(attribute(iterator, "_sampler_iter"))


def in_function_transform() -> bool:
    """Whether ``torch.func``'s ``vmap`` or ``grad`` is running. Its tensors must not outlive it."""
    return bool(attribute(torch._C, "_are_functorch_transforms_active")())


def without_transforms(tensor: Tensor) -> Tensor:
    """The plain tensor that ``torch.func`` has wrapped, or else this one."""
    functorch = attribute(torch._C, "_functorch")
    while functorch.is_functorch_wrapped_tensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return tensor


def has_backward_hooks(module: nn.Module) -> bool:
    return bool(attribute(module, "_backward_hooks"))


def saved_statistics(node: object) -> list[Tensor]:
    """The mean and the inverse standard deviation that a normalisation's autograd node keeps."""
    return [attribute(node, "_saved_result1"), attribute(node, "_saved_result2")]
