"""Which parts of a value's name a report may show.

A dict's key or an attribute's name may be made of a record, in any spelling: a one-hot column, a
formatted date, a number as text. No list of such spellings is complete. So a part of a name is
shown only if it is written in the program's source, and any other is shown as ``*``.
"""

import contextlib
import functools
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from torch import nn

from fdp_torch.runtime.internals.opacus_ import bare_model
from fdp_torch.runtime.user_line import is_library_file

_MOST_WORDS = 200_000
# Runs are compared by their whole names, so a hidden part is marked and only later taken out.
_OPEN = "\ufdd0"
_CLOSE = "\ufdd1"
_HIDDEN = re.compile(f"{_OPEN}[^{_OPEN}]*{_CLOSE}")
_NO_MARKS = str.maketrans("", "", _OPEN + _CLOSE)


def in_full(name: str) -> str:
    """The name as its user would write it. It may quote a record."""
    return name.translate(_NO_MARKS)


def shown(name: str) -> str:
    """The name as a report gives it."""
    return _HIDDEN.sub("*", name)


@dataclass(frozen=True)
class Vocabulary:
    """The words of a function and of its data.

    Attributes:
        of_data: the data's strings and their words, in lower case.
        of_program: the names and strings in the function's source; None hides nothing.
    """

    of_data: frozenset[str] = frozenset()
    of_program: frozenset[str] | None = None

    @classmethod
    def of(cls, function: Callable[..., object], columns: Iterable[object]) -> "Vocabulary":
        return cls(words_in(columns), _written_in_program(function))

    def with_running_code(self) -> "Vocabulary":
        """For a script: the words of the user's code on the call stack are those of the program."""
        if self.of_program is not None:
            return self
        codes = {frame.f_code for frame, _ in traceback.walk_stack(None)}
        own = [code for code in codes if not is_library_file(code.co_filename)]
        words = frozenset(word for code in own for word in _written_in_code(code))
        return Vocabulary(self.of_data, words)

    def key(self, key: str) -> str:
        """A dict's key, as a part of a name."""
        if self.of_program is None or (key in self.of_program and key.lower() not in self.of_data):
            return key
        return f"{_OPEN}{in_full(key)}{_CLOSE}"

    def attribute(self, owner: object, name: str) -> str:
        """The name of an attribute, a field or a layer of ``owner``, as a part of a name."""
        kind: type = type(owner)
        if name in _written_in_class(kind):
            return name
        if isinstance(owner, nn.Sequential | nn.ModuleList | nn.ParameterList):
            is_position = name.isdecimal() and int(name) < len(owner)
            if is_position:
                return name
        return self.key(name)

    def path(self, module: nn.Module, path: str) -> str:
        """A key of a module's state dict. Only its dicts of layers can have the data's keys."""
        parts = []
        owner: object = bare_model(module)
        for part in path.split("."):
            is_key = isinstance(owner, nn.ModuleDict | nn.ParameterDict)
            parts.append(self.key(part) if is_key else part)
            owner = getattr(owner, part, None)
        return ".".join(parts)


def words_in(columns: Iterable[object]) -> frozenset[str]:
    """The data's strings and their words, in lower case."""
    words: set[str] = set()
    waiting = list(columns)
    while waiting and len(words) < _MOST_WORDS:
        value = waiting.pop()
        if isinstance(value, str):
            text = value.lower()
            words.update([text, *text.split(), *re.findall(r"\w+", text)])
        elif isinstance(value, Mapping):
            waiting += value.values()
        elif isinstance(value, list | tuple):
            waiting += value
        elif getattr(getattr(value, "dtype", None), "kind", "f") in "OSUV":
            waiting += np.asarray(value).ravel().tolist()
    return frozenset(words)


def _written_in_code(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    yield from code.co_varnames
    yield from code.co_freevars
    constants = list(code.co_consts)
    while constants:
        constant = constants.pop()
        if isinstance(constant, str):
            yield constant
        elif isinstance(constant, tuple):
            constants += constant
        elif isinstance(constant, types.CodeType):
            yield from _written_in_code(constant)


def _functions_of(kind: type) -> Iterator[types.FunctionType]:
    for base in kind.__mro__:
        for member in vars(base).values():
            function = getattr(member, "__func__", member)
            # A decorator keeps the function that it wraps.
            while isinstance(function, types.FunctionType):
                yield function
                function = getattr(function, "__wrapped__", None)


@functools.cache
def _written_in_class(kind: type) -> frozenset[str]:
    """The names that a class's methods use. Those of a named tuple may have been computed."""
    if issubclass(kind, tuple):
        return frozenset()
    words = {word for each in _functions_of(kind) for word in _written_in_code(each.__code__)}
    return frozenset(words)


def _is_library(module_name: str, own_package: str) -> bool:
    if module_name.partition(".")[0] == own_package:
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None:
        # A notebook has no file, and neither has a built-in module.
        return module_name != "__main__"
    return is_library_file(file)


def _written_in_program(function: Callable[..., object]) -> frozenset[str]:
    """The words of a function, and of the user's other functions and classes that it names."""
    own_package = str(getattr(function, "__module__", "")).partition(".")[0]
    words: set[str] = set()
    seen: dict[int, object] = {}
    waiting: list[object] = [function]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, functools.partial):
            waiting += [value.func, *value.args, *value.keywords.values()]
        elif isinstance(value, types.MethodType):
            waiting += [value.__func__, value.__self__]
        elif isinstance(value, types.FunctionType):
            waiting.append(getattr(value, "__wrapped__", None))
            if not _is_library(str(value.__module__), own_package):
                written = set(_written_in_code(value.__code__))
                words |= written
                waiting += _named_by(value, written, own_package)
        elif not isinstance(value, type):
            waiting.append(type(value))
        elif not _is_library(str(value.__module__), own_package):
            words.update(getattr(value, "__match_args__", ()))
            waiting += _functions_of(value)
    return frozenset(words)


def _named_by(function: types.FunctionType, names: set[str], own_package: str) -> list[object]:
    """What a function's variables hold, and what it names in the user's modules among those."""
    found = [function.__globals__.get(name) for name in names]
    for cell in function.__closure__ or ():
        # A cell may not be filled yet.
        with contextlib.suppress(ValueError):
            found.append(cell.cell_contents)
    modules = set()
    # The list grows on the way, so that a module's modules are searched too.
    for value in found:
        if not isinstance(value, types.ModuleType) or value.__name__ in modules:
            continue
        if not _is_library(value.__name__, own_package):
            modules.add(value.__name__)
            found += [vars(value).get(name) for name in names]
    return found
