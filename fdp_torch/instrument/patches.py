"""Standing between a program and the functions that it calls, for the length of a block."""

import contextlib
import functools
import importlib.abc
import importlib.util
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

Around = Callable[..., Any]
"""Is given the original function, and then the call's arguments."""


class _Function:
    """Unlike a Python function it does not bind to a class that keeps it, and nor do built-ins."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.__call = call

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__call(*args, **kwargs)

    def __reduce__(self) -> str:
        return vars(self)["__qualname__"]


class _AfterImport(importlib.abc.MetaPathFinder):
    def __init__(self, name: str, action: Callable[[ModuleType], Any]) -> None:
        self._name, self._action, self._is_asking = name, action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self._name or self._is_asking:
            return None
        self._is_asking = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_asking = False
        if spec is not None and not isinstance(spec.loader, type | None):
            execute = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                execute(module)
                # An archive has one loader for all its modules.
                if module.__name__ == name:
                    self._action(module)

            spec.loader.exec_module = exec_module
        return spec


def is_being_imported(name: str) -> bool:
    spec = inspect.getattr_static(sys.modules.get(name), "__spec__", None)
    return bool(getattr(spec, "_initializing", False))


def _when_imported(name: str, action: Callable[[ModuleType], Any]) -> None:
    """For an import that is under way. Python marks its end only in the module's spec."""
    spec: Any = sys.modules[name].__spec__
    kind: Any = type(spec)

    class Watched(kind):
        def __setattr__(self, key: str, value: object) -> None:
            super().__setattr__(key, value)
            # A module whose import has failed is gone by now.
            if key == "_initializing" and name in sys.modules:
                action(sys.modules[name])

    spec.__class__ = Watched


def _unwrapped(function: Any) -> Any:
    while type(function) is _Function:
        function = vars(function)["__wrapped__"]
    return function


class Patches(contextlib.ExitStack):
    """Each change is undone when the block ends."""

    def __init__(self) -> None:
        super().__init__()
        # Each wrapped function of a module, by its identity: its package and its wrapper.
        self._wrappers: dict[int, tuple[str, Any]] = {}

    def set(self, owner: Any, name: str, value: Any) -> None:
        if name in vars(owner):
            self.callback(setattr, owner, name, vars(owner)[name])
        else:
            self.callback(delattr, owner, name)
        setattr(owner, name, value)

    def wrap(self, owner: Any, name: str, around: Around) -> None:
        """Have a module's function, or a class's method, run as ``around(original, ...)``."""
        original, is_open = getattr(owner, name), [True]
        self.callback(is_open.clear)

        def call(*args: Any, **kwargs: Any) -> Any:
            # A module that is imported meanwhile may keep this wrapper for good.
            return around(original, *args, **kwargs) if is_open else original(*args, **kwargs)

        # Torch keeps facts about a function in its attributes, but those of a wrapper are its own.
        copied = () if isinstance(original, _Function) else ("__dict__",)
        wrapper = call if inspect.isclass(owner) else _Function(call)
        self.set(owner, name, functools.update_wrapper(wrapper, original, updated=copied))
        if isinstance(owner, ModuleType):
            self._wrappers[id(_unwrapped(original))] = owner.__name__.partition(".")[0], wrapper

    def reach_aliases(self) -> None:
        """Also wrap what modules have taken by ``from module import function`` before now."""
        for name, module in list(sys.modules.items()):
            package = name.partition(".")[0]
            if package == "fdp_torch" or not issubclass(type(module), ModuleType):
                continue
            # Not by vars(), which would set a lazy module loading.
            names = object.__getattribute__(module, "__dict__")
            for alias, value in list(names.items()):
                if found := self._wrappers.get(id(_unwrapped(value))):
                    # The standard library calls its own lowest functions on purpose. But
                    # tarfile and bz2 keep ``open`` under another name.
                    is_lowest = package in sys.stdlib_module_names and alias == value.__name__
                    is_open = package == found[0] or not is_lowest
                    if is_open and value is not found[1]:
                        self.callback(names.__setitem__, alias, value)
                        names[alias] = found[1]

    def wrap_in_family(self, base: type, name: str, around: Around) -> None:
        """Wrap a method wherever ``base`` or a subclass defines it, now or later."""

        def wrap_own(kind: type) -> None:
            if inspect.isfunction(vars(kind).get(name)):
                self.wrap(kind, name, around)

        family: list[type] = [base]
        for kind in family:
            family += set(type.__subclasses__(kind)) - set(family)
            wrap_own(kind)
        earlier = vars(base).get("__init_subclass__")

        def init_subclass(kind: type, **options: Any) -> None:
            parent: Any = super(base, kind)
            (earlier.__get__(None, kind) if earlier else parent.__init_subclass__)(**options)
            wrap_own(kind)

        self.set(base, "__init_subclass__", classmethod(init_subclass))

    def after_import(self, name: str, action: Callable[[ModuleType], Any]) -> None:
        """Call ``action`` on a module once the program has imported it."""
        if is_being_imported(name):
            _when_imported(name, action)
        elif name in sys.modules:
            action(sys.modules[name])
        else:
            sys.meta_path.insert(0, finder := _AfterImport(name, action))
            self.callback(sys.meta_path.remove, finder)
