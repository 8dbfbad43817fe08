"""The private parts of torch that we use."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torch

from fdp_torch.runtime.internals import MissingInternalError, attribute, imported

__all__ = [
    "TorchDispatchMode",
    "tree_flatten",
    "tree_leaves",
    "tree_map",
    "tree_map_only",
    "tree_unflatten",
]

if TYPE_CHECKING:
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import (
        tree_flatten,
        tree_leaves,
        tree_map,
        tree_map_only,
        tree_unflatten,
    )
else:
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
    around: Callable[[Callable[[], Any], Sequence[object]], Any],
) -> Iterator[None]:
    """Have each random operator run as ``around(call, arguments)``, in all threads.

    Every call passes the dispatcher's key BackendSelect, below autograd and above the device's
    kernel. Only factories such as ``randn`` have a kernel there, and they fill an empty tensor by
    an operator that has none. So the place is free, and other operators cost nothing more.
    """
    key = attribute(torch._C, "DispatchKey").BackendSelect

    def kernel(operator: Any, keys: Any, /, *args: object, **kwargs: object) -> Any:
        call = functools.partial(operator.redispatch, keys.remove(key), *args, **kwargs)
        return around(call, [*args, *kwargs.values()])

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
