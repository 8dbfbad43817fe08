"""The private parts of torch that we use."""

from typing import TYPE_CHECKING

from fdp_torch.runtime.internals import imported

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
