"""Gradients as nested dicts, lists and JAX pytrees of torch, NumPy or JAX arrays.

A `Layout` is made from the parameters' tree. It takes the arrays out of each gradient's tree in the
parameters' order, and refuses a tree that does not fit.
"""

import copy
import itertools
import sys
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, Protocol, TypeGuard

import numpy as np

from fdp_torch.errors import InputError, require_number
from fdp_torch.runtime.internals.torch_ import tree_map

Path = tuple[str, ...]
"""The keys that lead from a tree's root to one of its arrays."""


class Leaf(Protocol):
    """An array of torch, NumPy or JAX."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Layout:
    """The keys and shapes of the parameters, against which every gradient is matched.

    Attributes:
        names: what a finding calls each array.
    """

    def __init__(self, parameters: object) -> None:
        leaves = list(_flatten(listed(parameters)))
        if not leaves:
            raise InputError("the audit needs trainable parameters")
        self._paths = [path for path, _ in leaves]
        self.shapes = [tuple(leaf.shape) for _, leaf in leaves]
        self.names = tuple(map(_name, itertools.count(), self._paths, self.shapes))

    def leaves(self, tree: object) -> list[Leaf]:
        """The arrays of ``tree``, in the parameters' order."""
        return list(self.match(tree).values())

    def match(self, tree: object) -> dict[Path, Leaf]:
        """The arrays of ``tree`` by their keys, in the parameters' order."""
        found = dict(_flatten(tree))
        if found.keys() == set(self._paths):
            found = {path: found[path] for path in self._paths}
        elif found.keys() & set(self._paths) and not all(map(_is_positional, self._paths)):
            odd = ".".join(min(found.keys() ^ set(self._paths)))
            raise InputError(f"the gradient and the monitor's parameters differ in the key {odd}")
        # With no key in common, as for a list beside a dict, the order decides.
        if [tuple(leaf.shape) for leaf in found.values()] != self.shapes:
            raise InputError("the gradient's shapes differ from those of the monitor's parameters")
        return found

    def numbers(self, tree: object) -> list[float]:
        """One clipping norm for each parameter, from a tree of their form or a list in order."""
        found = dict(_flatten(tree_map(np.asarray, tree)))
        paths = self._paths if found.keys() == set(self._paths) else list(found)
        if len(paths) != len(self._paths) or any(found[path].shape for path in paths):
            raise InputError("max_grad_norm must be one number, or one for each parameter")
        return [require_number("max_grad_norm", np.asarray(found[path]).item()) for path in paths]


def listed(tree: Any) -> Any:
    """``tree``, with an iterator such as ``model.parameters()`` made into a list."""
    is_node = _is_array(tree) or isinstance(tree, Mapping | list | tuple | str) or _jax_tools(tree)
    return list(tree) if not is_node and np.iterable(tree) else tree


def replaced(tree: Any, new: Mapping[Path, Leaf], path: Path = ()) -> Any:
    """A tree of the same form, with the ``new`` arrays at their keys."""
    if _is_array(tree) or tree is None:
        return new.get(path, tree)
    kind: Any = type(tree)
    if isinstance(tree, list | tuple):
        parts = [replaced(part, new, (*path, str(key))) for key, part in enumerate(tree)]
        is_named_tuple = hasattr(kind, "_make")
        return kind._make(parts) if is_named_tuple else kind(parts)
    if isinstance(tree, Mapping):
        entries = {key: replaced(part, new, (*path, str(key))) for key, part in tree.items()}
        if not isinstance(tree, dict):
            return kind(entries)
        # A copy keeps what a subclass holds beside its entries, such as a default.
        duplicate = copy.copy(tree)
        duplicate.update(entries)
        return duplicate
    tools = sys.modules["jax"].tree_util

    def replace(keys: Sequence[object], leaf: Leaf) -> Leaf:
        return new.get((*path, tools.keystr(keys).lstrip(".")), leaf)

    return tools.tree_map_with_path(replace, tree)


def _flatten(tree: object, path: Path = ()) -> Iterator[tuple[Path, Leaf]]:
    """Each array with its keys. None stands for a parameter that is not trained."""
    if tree is None:
        return
    if _is_array(tree):
        if "Tracer" in type(tree).__name__:
            raise InputError("the monitor needs real values; call it outside jax.jit and jax.vmap")
        yield path, tree
        return
    for key, part in _children(tree):
        yield from _flatten(part, (*path, key))


def _children(node: object) -> list[tuple[str, object]]:
    if isinstance(node, Mapping):
        return [(str(key), part) for key, part in node.items()]
    if isinstance(node, list | tuple):
        return [(str(place), part) for place, part in enumerate(node)]
    tools = _jax_tools(node)
    if tools is None:
        raise InputError(
            "gradients must be a tensor, a NumPy array or a JAX array, or lists and dicts of them"
        )
    leaves, _ = tools.tree_flatten_with_path(node)
    return [(tools.keystr(keys).lstrip("."), leaf) for keys, leaf in leaves]


def _is_array(value: object) -> TypeGuard[Leaf]:
    return hasattr(value, "shape") and hasattr(value, "dtype")


def _jax_tools(node: object) -> ModuleType | None:
    """JAX's tree functions, if the user has loaded them and they can take ``node`` apart."""
    tools = getattr(sys.modules.get("jax"), "tree_util", None)
    return None if tools is None or tools.all_leaves([node]) else tools


def _is_positional(path: Path) -> bool:
    return all(key.isdigit() for key in path)


def _name(number: int, path: Path, shape: tuple[int, ...]) -> str:
    return f"tensor {number} {shape}" if _is_positional(path) else ".".join(path)
