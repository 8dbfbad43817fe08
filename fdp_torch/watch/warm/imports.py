"""Finding the end of a running script's imports, where the warm process pauses.

A task must see all that the script does with torch, so the pause has to come before that. Every
import after the pause is repeated in each run, so it should come late. It therefore comes once
torch is imported, as soon as the user's code would call something before its next import.

The *warm process* is forked from that pause for each repeat of the script that the audit makes. A
*task* is the audit's code in such a run.
"""

import ast
import builtins
import functools
import importlib
import linecache
import os
import sys
import threading
from collections.abc import Callable
from types import FrameType, ModuleType

from fdp_torch.instrument.import_hooks import unfinished_import
from fdp_torch.instrument.patches import Patches
from fdp_torch.runtime.user_line import is_library_file

_TORCH_AND_OPACUS = ("torch", "opacus")
# From the wrapper below to the importing code, past the two frames of `Patches.wrap`.
_IMPORTER_DEPTH = 3


class EndOfImports:
    """Follows the main thread's imports.

    Args:
        before_torch: is called just before the script first imports torch or Opacus.
        at_end: is called once, inside the import statement after which the script must not go on.
    """

    def __init__(self, before_torch: Callable[[], None], at_end: Callable[[], None]) -> None:
        self._before_torch = before_torch
        self._at_end = at_end
        self._has_torch = False
        self._has_ended = False
        # How many import statements of the user's own code are under way.
        self._users_imports = 0
        self._patches = Patches()
        self._patches.wrap(builtins, "__import__", self._import)
        self._patches.wrap(importlib, "import_module", self._import)

    def _import(
        self, original: Callable[..., ModuleType], name: str, *args: object, **kwargs: object
    ) -> ModuleType:
        if threading.current_thread() is not threading.main_thread():
            return original(name, *args, **kwargs)
        if not self._has_torch and name.partition(".")[0] in _TORCH_AND_OPACUS:
            self._has_torch = True
            self._before_torch()
        importer = sys._getframe(_IMPORTER_DEPTH)
        is_users = _is_users(importer)
        self._users_imports += is_users
        try:
            module = original(name, *args, **kwargs)
        finally:
            self._users_imports -= is_users
        if self._is_end(importer if is_users else None, name):
            self.end()
        return module

    def end(self) -> None:
        """End the imports here, unless they have ended. More may follow, and are then repeated."""
        if not self._has_ended:
            self._has_ended = True
            self._patches.close()
            self._at_end()

    def _is_end(self, users_frame: FrameType | None, name: str) -> bool:
        if self._has_ended or not self._has_torch or "torch" not in sys.modules:
            return False
        # An import that is under way in the user's code asks again when it is done.
        is_nested = self._users_imports > 0
        if users_frame is None:
            goes_on = is_nested
        else:
            goes_on = _only_imports_follow(users_frame, name, is_nested=is_nested)
        return not goes_on and unfinished_import() is None


def _is_users(frame: FrameType) -> bool:
    """The main program's package counts as the user's, also where it is installed."""
    name = str(frame.f_globals.get("__name__"))
    main_package = getattr(sys.modules["__main__"], "__package__", None) or "__main__"
    if name == "__main__" or name.partition(".")[0] == main_package.partition(".")[0]:
        return True
    return _is_users_file(frame.f_code.co_filename)


@functools.cache
def _is_users_file(file: str) -> bool:
    # Most files are installed, and this tells it much faster than the whole test.
    if file.startswith("<") or f"{os.sep}site-packages{os.sep}" in file:
        return False
    return not is_library_file(file)


def _only_imports_follow(frame: FrameType, name: str, *, is_nested: bool) -> bool:
    """Whether the code that has just imported ``name`` is sure to import again before any call."""
    if frame.f_code.co_name != "<module>":
        return False
    statements = _statements(frame.f_code.co_filename)
    for statement in statements:
        if (statement.end_lineno or 0) < frame.f_lineno:
            continue
        if _calls(statement):
            return False
        is_later = statement.lineno > frame.f_lineno
        if is_later and isinstance(statement, ast.Import | ast.ImportFrom):
            return True
        if isinstance(statement, ast.Import) and _names_more(statement, name):
            return True
    return is_nested and bool(statements)


def _names_more(statement: ast.Import, name: str) -> bool:
    """Whether ``name`` is not the last in a statement such as ``import torch, opacus``."""
    *earlier, last = (alias.name for alias in statement.names)
    return name in earlier and name != last


@functools.cache
def _statements(file: str) -> list[ast.stmt]:
    """A module's top-level statements; none if its source cannot be read."""
    try:
        return ast.parse("".join(linecache.getlines(file))).body
    except (SyntaxError, ValueError):
        return []


def _calls(node: ast.AST) -> bool:
    """Whether to execute this calls anything. To define a function does not run its body."""
    if isinstance(node, ast.Call) or getattr(node, "decorator_list", None):
        return True
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
        return _calls(node.args)
    return any(map(_calls, ast.iter_child_nodes(node)))
