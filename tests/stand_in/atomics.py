"""The sums that CUDA makes with atomic additions, in whatever order its threads arrive."""

import time

import torch

aten = torch.ops.aten
# Each takes (tensor, dim, index, source).
_ALONG_AN_AXIS = {aten.index_add, aten.index_add_}
_ENTRY_BY_ENTRY = {aten.scatter_add, aten.scatter_add_, aten.scatter_reduce, aten.scatter_reduce_}
# Bound here, since tests and twin runs replace the name.
_CpuGenerator = torch.Generator


def in_any_order(operator, args):
    """The arguments with their terms shuffled, unless deterministic kernels were asked for."""
    name = operator.overloadpacket
    if name not in _ALONG_AN_AXIS and name not in _ENTRY_BY_ENTRY:
        return args
    tensor, dim, index, source, *rest = args
    if torch.are_deterministic_algorithms_enabled() or not index.ndim:
        return args
    index_dim = 0 if name in _ALONG_AN_AXIS else dim
    # No seed that a program sets has any bearing on the order.
    clock = _CpuGenerator().manual_seed(time.perf_counter_ns())
    order = torch.randperm(index.shape[index_dim], generator=clock, device="cpu")
    if len(order) > source.shape[dim] or (
        name in _ALONG_AN_AXIS and len(order) < source.shape[dim]
    ):
        # The kernel will name the mistake.
        return args
    return [
        tensor,
        dim,
        index.index_select(index_dim, order),
        source.index_select(dim, order),
        *rest,
    ]
