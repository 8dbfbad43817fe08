"""A hash of a value and of all that it depends on, to tell whether a stored result is its own.

For a function that is its code, its defaults, its closure, and the globals that it names, and so on
through the user's other functions, classes and modules. An installed library counts by its name and
the time of its installation. Environment variables count if the code names them in full. The files
that a function reads are left to `files_used`.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.util
import io
import os
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType

import numpy as np
import torch

_PACKAGE_FOLDERS = frozenset({"site-packages", "dist-packages"})
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
# With these, code reaches a module's attributes, or its own globals, by names that it computes.
_ANY_ATTRIBUTE = frozenset({"getattr", "vars"})
_ANY_GLOBAL = frozenset({"eval", "exec", "globals"})
_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis))
# These cannot be pickled, and hold no setting.
_STATELESS = (io.IOBase, type(threading.Lock()), type(threading.RLock()), threading.Thread)
# What Python keeps on a class for its own use.
_BOOKKEEPING = frozenset(
    {
        "__annotations__",
        "__dataclass_fields__",
        "__dataclass_params__",
        "__dict__",
        "__firstlineno__",
        "__orig_bases__",
        "__parameters__",
        "__slotnames__",
        "__weakref__",
        "_abc_impl",
    }
)


class NoFingerprintError(Exception):
    """The value depends on an object whose state cannot be read. The message names its type."""


def fingerprint(*values: object) -> str:
    """The same in every process for the same values and code."""
    return fingerprint_and_texts(*values)[0]


def fingerprint_and_texts(*values: object) -> tuple[str, set[str]]:
    """The `fingerprint`, and all the strings and paths that went into it."""
    walk = _Walk()
    walk.add(values)
    return walk.digest.hexdigest(), walk.texts


def is_in_a_library(path: str) -> bool:
    """Whether a file belongs to an installed package, or to Python itself."""
    is_standard = path.startswith(_STANDARD_LIBRARY + os.sep)
    return is_standard or not _PACKAGE_FOLDERS.isdisjoint(path.split(os.sep))


@functools.cache
def _installed(package: str) -> str | None:
    """When a library was installed. None for the user's own code."""
    if package in ("fdp_torch", *sys.builtin_module_names):
        return ""
    try:
        spec = None if package == "__main__" else importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    if spec.origin == "frozen":
        return ""
    for path in [spec.origin] if spec.origin else spec.submodule_search_locations or ():
        if is_in_a_library(path):
            return f"{os.path.getmtime(path):.0f}"
    return None


def _library(module: str | None) -> tuple[str, str] | None:
    """What stands for a module of an installed library. None for the user's own."""
    stamp = _installed(module.partition(".")[0]) if module else None
    return None if module is None or stamp is None else (module, stamp)


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _own_names(scope: dict[str, object]) -> list[str]:
    return sorted(name for name in scope if not name.startswith("__"))


def _imported_by(codes: list[CodeType], scope: dict[str, object]) -> Iterator[object]:
    """The modules that a function imports in its body. No library is imported for this."""
    for code in codes:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for position, step in enumerate(steps):
            if step.opname != "IMPORT_NAME":
                continue
            dots, names = (earlier.argval for earlier in steps[position - 2 : position])
            if not dots and (library := _library(step.argval)):
                yield library
                continue
            with contextlib.suppress(ImportError):
                yield __import__(step.argval, scope, None, names, dots)


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.texts: set[str] = set()
        # The values are kept, so that no other takes their id.
        self._seen: dict[int, tuple[int, object]] = {}

    def _write(self, text: str) -> None:
        self.digest.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

    def add(self, value: object) -> None:
        if isinstance(value, str | Path):
            self.texts.add(str(value))
        if type(value) in _PLAIN:
            self._write(repr(value))
        elif type(value) is tuple:
            self._write(f"{len(value)} parts")
            for part in value:
                self.add(part)
        elif id(value) in self._seen:
            self._write(f"as number {self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = (len(self._seen), value)
            self._write(type(value).__qualname__)
            try:
                self.add(self._parts(value))
            except NoFingerprintError:
                raise
            except Exception:  # Reading an object's state runs its own code.
                raise NoFingerprintError(type(value).__name__) from None

    def _parts(self, value: object) -> object:
        """What decides how ``value`` behaves."""
        if isinstance(value, torch.Tensor) and value.layout == torch.strided and not value.is_meta:
            flat = value.detach().cpu().reshape(-1)
            # A single entry counts as contiguous with any stride, but cannot be viewed as bytes.
            if flat.stride() != (1,):
                flat = flat.clone(memory_format=torch.contiguous_format)
            self.digest.update(flat.view(torch.uint8).numpy().data)
            return str(value.dtype), tuple(value.shape), value.requires_grad
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self.digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return str(value.dtype), value.shape
        if type(value) is list:
            return tuple(value)
        if type(value) is dict or isinstance(value, MappingProxyType):
            return tuple(value.items())
        if isinstance(value, set | frozenset):
            return tuple(sorted(map(fingerprint, value)))
        if isinstance(value, _STATELESS):
            return None
        return self._parts_of_code(value) or self._pickled_parts(value)

    def _parts_of_code(self, value: object) -> tuple[object, ...] | None:
        if isinstance(value, ModuleType):
            return _library(value.__name__) or (value.__name__,)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, type):
            if library := _library(value.__module__):
                return library, value.__qualname__
            own = {name: part for name, part in vars(value).items() if name not in _BOOKKEEPING}
            return value.__qualname__, value.__bases__, own
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return (value.func,)
        if isinstance(value, staticmethod | classmethod) or hasattr(type(value), "cache_info"):
            return (value.__wrapped__,)  # type: ignore[attr-defined]
        return None

    def _parts_of_function(self, function: FunctionType) -> tuple[object, ...]:
        closure = []
        for cell in function.__closure__ or ():
            # A variable that has no value yet.
            with contextlib.suppress(ValueError):
                closure.append(cell.cell_contents)
        # A decorator's wrapper takes on the __module__ of what it wraps, but not its globals.
        scope = function.__globals__
        if library := _library(scope.get("__name__")):
            return library, function.__qualname__, closure

        codes = list(_with_nested(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        loaded = {
            step.argval
            for code in codes
            for step in dis.get_instructions(code)
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        }
        if loaded & _ANY_GLOBAL:
            loaded.update(_own_names(scope))
        used = [scope[name] for name in sorted(loaded) if name in scope]
        used += _imported_by(codes, scope)
        used += closure
        constants = [each for code in codes for each in code.co_consts]
        texts = [each for each in (*constants, *used) if isinstance(each, str)]
        used += [os.environ[text] for text in texts if text.isidentifier() and text in os.environ]
        # Of the user's own modules, the attributes that the code may name. The list grows.
        for module in used:
            if isinstance(module, ModuleType) and not _library(module.__name__):
                wanted = _own_names(vars(module)) if loaded & _ANY_ATTRIBUTE else names
                found = (vars(module)[name] for name in wanted if name in vars(module))
                used += [each for each in found if not any(each is known for known in used)]
        return function.__code__, function.__defaults__, function.__kwdefaults__, used

    def _pickled_parts(self, value: object) -> object:
        """The state that pickle would store. Nothing is pickled, or ever read back."""
        registered = copyreg.dispatch_table.get(type(value))
        reduced = registered(value) if registered else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced
        return tuple(list(part) if isinstance(part, Iterator) else part for part in reduced)
