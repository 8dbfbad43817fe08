"""Standing between a program and the functions that it calls, for the length of a block.

`Patches` replaces attributes of modules and classes, and puts all of them back when it closes. A
wrapper is given the original function and then the call's arguments, and returns the call's result.
"""

import contextlib
import functools
import inspect
import sys
from array import array
from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

from fdp_torch.instrument import import_hooks

Around = Callable[..., Any]
"""Is given the original function, and then the call's arguments."""

Survey = Mapping[str, Sequence[int]]
"""By a module's name, the identities of all that it holds."""


class _Function:
    """Unlike a Python function it does not bind to a class that keeps it, and nor do built-ins."""

    def __init__(self, call: Callable[..., object]) -> None:
        self.__call = call

    def __call__(self, /, *args: object, **kwargs: object) -> object:
        return self.__call(*args, **kwargs)

    def __reduce__(self) -> str:
        return vars(self)["__qualname__"]


class _Wrapped(NamedTuple):
    """A module's function that has been wrapped: its own ``package``, and its ``wrapper``."""

    package: str
    wrapper: object


def _unwrapped(function: object) -> object:
    """The function inside any wrappers of ours, also those of patches that have closed."""
    while type(function) is _Function:
        function = vars(function)["__wrapped__"]
    return function


def _names_of(module: object) -> dict[str, Any]:
    if not issubclass(type(module), ModuleType):
        return {}
    # Not by vars(), which would set a lazy module loading.
    return object.__getattribute__(module, "__dict__")


def _has_wrapper(values: list[object]) -> bool:
    return id(_Function) in map(id, map(type, values))


def survey_modules() -> Survey:
    """What spares the forks of this process most of `Patches.wrap_aliases`.

    To look at an object changes its reference count, so a fork would copy most of its memory.
    Modules that hold a wrapper are left out, since its identity is not that of its function.
    """
    survey = {}
    for name, module in list(sys.modules.items()):
        values = list(_names_of(module).values())
        if not _has_wrapper(values):
            survey[name] = array("Q", map(id, values))
    return survey


class Patches(contextlib.ExitStack):
    """Each change is undone when the block ends."""

    def __init__(self) -> None:
        super().__init__()
        # By the identity of the original function.
        self._wrapped: dict[int, _Wrapped] = {}

    def set(self, owner: object, name: str, value: object) -> None:
        """Give a module, a class or an object another attribute."""
        if name in vars(owner):
            self.callback(setattr, owner, name, vars(owner)[name])
        else:
            self.callback(delattr, owner, name)
        setattr(owner, name, value)

    def wrap(self, owner: object, name: str, around: Around) -> None:
        """Have a module's function, or a class's method, run as ``around(original, ...)``."""
        original = getattr(owner, name)
        is_open = True

        def close() -> None:
            nonlocal is_open
            is_open = False

        def call(*args: object, **kwargs: object) -> object:
            # A module that is imported meanwhile may keep this wrapper for good.
            if is_open:
                return around(original, *args, **kwargs)
            return original(*args, **kwargs)

        self.callback(close)
        # Torch keeps facts about a function in its attributes, but those of a wrapper are its own.
        copied = () if isinstance(original, _Function) else ("__dict__",)
        wrapper = call if inspect.isclass(owner) else _Function(call)
        self.set(owner, name, functools.update_wrapper(wrapper, original, updated=copied))
        if isinstance(owner, ModuleType):
            package = owner.__name__.partition(".")[0]
            self._wrapped[id(_unwrapped(original))] = _Wrapped(package, wrapper)

    def wrap_aliases(self, but_in: Collection[str] = (), survey: Survey | None = None) -> None:
        """Also wrap what modules have taken by ``from module import function`` before now.

        Args:
            but_in: packages that are known to have taken none, and so need no search.
            survey: from `survey_modules`, if the program has not run since.
        """
        skipped = {"fdp_torch", *but_in}
        for name in list(sys.modules):
            package = name.partition(".")[0]
            if package in skipped:
                continue
            if survey and name in survey and self._wrapped.keys().isdisjoint(survey[name]):
                continue
            names = _names_of(sys.modules.get(name))
            # Few of the thousands of modules have an alias, and this tells it without a loop.
            values = list(names.values())
            if not _has_wrapper(values) and self._wrapped.keys().isdisjoint(map(id, values)):
                continue
            for alias, value in list(names.items()):
                wrapped = self._wrapped.get(id(_unwrapped(value)))
                if wrapped is None or value is wrapped.wrapper:
                    continue
                # The standard library calls its own lowest functions on purpose. But tarfile
                # and bz2 keep ``open`` under another name.
                is_lowest = package in sys.stdlib_module_names and alias == value.__name__
                if package == wrapped.package or not is_lowest:
                    self.callback(names.__setitem__, alias, value)
                    names[alias] = wrapped.wrapper

    def wrap_in_family(self, base: type, name: str, around: Around) -> None:
        """Wrap a method wherever ``base`` or a subclass defines it, now or later."""

        def wrap_own(kind: type) -> None:
            if inspect.isfunction(vars(kind).get(name)):
                self.wrap(kind, name, around)

        family: list[type] = [base]
        for kind in family:
            family += set(type.__subclasses__(kind)) - set(family)
            wrap_own(kind)
        own_hook = vars(base).get("__init_subclass__")

        def init_subclass(kind: type, **options: object) -> None:
            if own_hook is None:
                super(base, kind).__init_subclass__(**options)  # type: ignore[arg-type]
            else:
                own_hook.__get__(None, kind)(**options)
            wrap_own(kind)

        self.set(base, "__init_subclass__", classmethod(init_subclass))

    def after_import(self, name: str, action: import_hooks.Action) -> None:
        """Call ``action`` on a module once the program has imported it."""
        import_hooks.after_import(name, action, undo=self)
