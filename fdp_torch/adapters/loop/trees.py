"""Gradients as nested dicts, lists and JAX pytrees of torch, NumPy or JAX arrays."""

import copy
import sys
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from fdp_torch.errors import InputError, require_number

Path = tuple[str, ...]


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "dtype")


def _jax_tree(node: Any) -> Any:
    """JAX's tree functions, if the user has loaded them and they can take ``node`` apart."""
    tools = getattr(sys.modules.get("jax"), "tree_util", None)
    return None if tools is None or tools.all_leaves([node]) else tools


def flatten(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each array with its keys. None stands for a parameter that is not trained."""
    if _is_array(tree):
        if "Tracer" in type(tree).__name__:
            raise InputError("the monitor needs real values; call it outside jax.jit and jax.vmap")
        yield path, tree
    elif isinstance(tree, Mapping | list | tuple):
        for key, part in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from flatten(part, (*path, str(key)))
    elif tree is not None and (tools := _jax_tree(tree)):
        for keys, leaf in tools.tree_flatten_with_path(tree)[0]:
            yield from flatten(leaf, (*path, tools.keystr(keys).lstrip(".")))
    elif tree is not None:
        raise InputError(
            "gradients must be a tensor, a NumPy array or a JAX array, or lists and dicts of them"
        )


def listed(tree: Any) -> Any:
    """``tree``, with an iterator such as ``model.parameters()`` made into a list."""
    is_node = _is_array(tree) or isinstance(tree, Mapping | list | tuple | str) or _jax_tree(tree)
    return list(tree) if not is_node and np.iterable(tree) else tree


def replaced(tree: Any, new: Mapping[Path, Any], path: Path = ()) -> Any:
    """A tree of the same form, with the ``new`` arrays at their keys."""
    if _is_array(tree) or tree is None:
        return new.get(path, tree)
    if isinstance(tree, list | tuple):
        parts = [replaced(part, new, (*path, str(key))) for key, part in enumerate(tree)]
        return tree._make(parts) if hasattr(tree, "_make") else type(tree)(parts)
    if isinstance(tree, Mapping):
        entries = {key: replaced(part, new, (*path, str(key))) for key, part in tree.items()}
        if isinstance(tree, dict):
            twin: MutableMapping[Any, Any] = copy.copy(tree)
            twin.update(entries)
            return twin
        kind: Any = type(tree)
        return kind(entries)
    tools = _jax_tree(tree)
    return tools.tree_map_with_path(
        lambda keys, leaf: new.get((*path, tools.keystr(keys).lstrip(".")), leaf), tree
    )


class Layout:
    """The keys and shapes of the parameters, against which every gradient is matched."""

    def __init__(self, parameters: Any) -> None:
        leaves = list(flatten(listed(parameters)))
        if not leaves:
            raise InputError("the audit needs trainable parameters")
        self._paths = [path for path, _ in leaves]
        self.shapes = [tuple(leaf.shape) for _, leaf in leaves]
        self.names = tuple(
            f"tensor {number} {shape}" if all(map(str.isdigit, path)) else ".".join(path)
            for number, (path, shape) in enumerate(zip(self._paths, self.shapes, strict=True))
        )

    def numbers(self, tree: Any) -> list[float]:
        """One number for each parameter, from a tree of their form or a list in their order."""
        found = dict(flatten(tree_map(np.asarray, tree)))
        paths = self._paths if found.keys() == set(self._paths) else list(found)
        if len(paths) != len(self._paths) or any(found[path].ndim for path in paths):
            raise InputError("max_grad_norm must be one number, or one for each parameter")
        return [require_number("max_grad_norm", found[path].item()) for path in paths]

    def match(self, tree: Any) -> tuple[Sequence[Path], list[Any]]:
        """The keys and arrays of ``tree``, in the parameters' order."""
        found = dict(flatten(tree))
        paths = self._paths
        if found.keys() != set(paths):
            if found.keys() & set(paths) and not all(map(str.isdigit, sum(paths, ()))):
                odd = ".".join(min(found.keys() ^ set(paths)))
                raise InputError(
                    f"the gradient and the monitor's parameters differ in the key {odd}"
                )
            # With no key in common, as for a list beside a dict, the order decides.
            paths = list(found)
        leaves = [found[path] for path in paths]
        if [tuple(leaf.shape) for leaf in leaves] != self.shapes:
            raise InputError("the gradient's shapes differ from those of the monitor's parameters")
        return paths, leaves
