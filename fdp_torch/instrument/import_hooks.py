"""Acting on a module as soon as the program has imported it, and not before.

To import a library ourselves would change the program's order of imports, and would take seconds
in a process that never uses it.
"""

import contextlib
import importlib.abc
import importlib.util
import inspect
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from fdp_torch.runtime.imports import without_collections

Action = Callable[[ModuleType], object]
# The audit's code imports these, which it cannot while the program is in the middle of that.
_NEEDED_WHOLE = ("fdp_torch", "opacus", "torch")


def after_import(name: str, action: Action, undo: contextlib.ExitStack) -> None:
    """Call ``action`` on the module ``name``: now if it is whole, or else once it is.

    Args:
        name: the module's full name.
        action: is given the module.
        undo: when it closes, we stop waiting for an import that has not begun.
    """
    if _is_being_imported(name):
        _when_finished(name, action)
    elif name in sys.modules:
        action(sys.modules[name])
    else:
        finder = _Finder(name, action)
        sys.meta_path.insert(0, finder)
        undo.callback(sys.meta_path.remove, finder)


def unfinished_import() -> str | None:
    """A module of torch, Opacus or ours whose import is under way; None if all are whole."""
    # The packages come first, since it is mostly one of them.
    for name in (*_NEEDED_WHOLE, *sys.modules):
        if name.partition(".")[0] in _NEEDED_WHOLE and _is_being_imported(name):
            return name
    return None


def _is_being_imported(name: str) -> bool:
    spec = inspect.getattr_static(sys.modules.get(name), "__spec__", None)
    return bool(getattr(spec, "_initializing", False))


def _when_finished(name: str, action: Action) -> None:
    """For an import that is under way. Python marks its end only in the module's spec."""
    spec: Any = sys.modules[name].__spec__
    spec_class: Any = type(spec)

    class Watched(spec_class):
        def __setattr__(self, key: str, value: object) -> None:
            super().__setattr__(key, value)
            # A module whose import has failed is gone by now.
            if key == "_initializing" and name in sys.modules:
                action(sys.modules[name])

    spec.__class__ = Watched


class _Finder(importlib.abc.MetaPathFinder):
    """Lets the other finders find one module, and has its loader call ``action`` at the end.

    The modules that we wait for are large libraries, and our actions import more of them.
    """

    def __init__(self, name: str, action: Action) -> None:
        self._name = name
        self._action = action
        self._is_asking = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != self._name or self._is_asking:
            return None
        self._is_asking = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_asking = False
        # The loader of built-in and frozen modules is a class, which all of them share.
        if spec is None or spec.loader is None or isinstance(spec.loader, type):
            return spec
        execute = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            with without_collections():
                execute(module)
                # An archive has one loader for all its modules.
                if module.__name__ == name:
                    self._action(module)

        spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec
