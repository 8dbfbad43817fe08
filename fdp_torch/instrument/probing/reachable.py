"""Finding the objects that a user's model, data set or function can reach and change.

`reachable` walks from some roots through attributes, containers, closures and the global variables
that a function names. It stops at other libraries' machinery, and at what is too large to be state.
"""

import functools
import queue
import sys
import threading
import types
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset, Sampler

# These packages' objects are machinery, with nothing of the user's that a step would change.
_MACHINERY = {
    "_pytest",
    "accelerate",
    "datasets",
    "fdp_torch",
    "lightning",
    "lightning_fabric",
    "logging",
    "peft",
    "pytorch_lightning",
    "torch",
    "tqdm",
    "transformers",
    "unittest",
}
# Their functions' global variables are none of the user's either.
_LIBRARIES = {"jax", "numpy", "opacus", "scipy", *_MACHINERY, *sys.stdlib_module_names}
# What a data set, a transform or a model runs. It may draw from a module's own generator.
_METHODS = ("__getitem__", "__getitems__", "__call__", "forward", "training_step")
# Anything deeper, or in a longer container, is data rather than state.
_MOST_DEPTH = 6
_MOST_ITEMS = 256


@dataclass(frozen=True)
class GlobalVariable:
    """A name in a module, which one of the user's functions reads or binds."""

    table: dict[str, object]
    name: str


TRAINING_PARTS = (nn.Module, torch.optim.Optimizer, LRScheduler, torch.amp.GradScaler)
# These are walked even though their classes may be a library's.
_ALWAYS_WALKED = (Tensor, *TRAINING_PARTS, Dataset, Sampler, GlobalVariable)
# An object that holds one of these is changed by other threads, whose work must not be undone.
_THREADED = (threading.Thread, queue.Queue, type(threading.Lock()), type(threading.RLock()))
_STATELESS = {bool, bytes, float, int, str, type(None), type, types.ModuleType}
_VARIABLES = (types.CellType, GlobalVariable)
_NO_ATTRIBUTES = (types.FunctionType, types.MethodType, GlobalVariable)
_SEQUENCES = (list, tuple, set, deque)


def reachable(
    owned: Iterable[object], borrowed: Iterable[object] = ()
) -> Iterator[tuple[object, bool]]:
    """Each object within reach, and whether it is part of the training.

    That is so for whatever lies within the ``owned`` objects, and within any model, optimizer,
    scheduler or loss scaler. The rest of what the ``borrowed`` ones reach is not.
    """
    # Each entry of these queues is an object with its depth. The parts go first.
    parts = deque((root, 0) for root in owned)
    others = deque((root, 0) for root in borrowed)
    # The objects are held, so that none is freed and its id given to another.
    seen_parts: dict[Hashable, object] = {}
    seen_others: dict[Hashable, object] = {}
    while parts or others:
        is_part = bool(parts)
        waiting = parts if is_part else others
        seen = seen_parts if is_part else seen_others
        value, depth = waiting.popleft()
        key = (id(value.table), value.name) if type(value) is GlobalVariable else id(value)
        if key in seen_parts or key in seen or (depth and _is_off_limits(value)):
            continue
        if not is_part and isinstance(value, TRAINING_PARTS):
            parts.append((value, 0))
            continue
        seen[key] = value
        yield value, is_part
        if isinstance(value, nn.Module):
            # A model's depth does not count.
            waiting.extendleft((child, depth) for child in value.children())
        # Nor does a variable, which is only a name for its value.
        if not isinstance(value, _VARIABLES):
            depth += 1
        if depth <= _MOST_DEPTH:
            waiting += [(item, depth) for item in contents(value) if type(item) not in _STATELESS]


def contents(value: object) -> Iterable[object]:
    """The objects that ``value`` refers to."""
    if isinstance(value, dict):
        return list(value.values()) if len(value) <= _MOST_ITEMS else ()
    if isinstance(value, _SEQUENCES):
        return list(value) if len(value) <= _MOST_ITEMS else ()
    if isinstance(value, GlobalVariable):
        return [value.table.get(value.name)]
    if isinstance(value, types.CellType):
        return _cell_contents(value)
    if isinstance(value, types.FunctionType):
        return _variables(value)
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if not isinstance(value, Tensor) and has_attributes(value):
        return *vars(value).values(), *_methods(type(value))
    return ()


def has_attributes(value: object) -> bool:
    """Whether ``value`` keeps its state in an attribute dictionary."""
    if isinstance(value, _NO_ATTRIBUTES):
        return False
    return isinstance(getattr(value, "__dict__", None), dict)


def _package(owner: object) -> str:
    return str(getattr(owner, "__module__", "")).partition(".")[0]


def _is_off_limits(value: object) -> bool:
    if isinstance(value, type):
        return True
    if not has_attributes(value) or isinstance(value, _ALWAYS_WALKED):
        return False
    if _package(type(value)) in _MACHINERY:
        return True
    return any(isinstance(each, _THREADED) for each in vars(value).values())


def _cell_contents(cell: types.CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:
        # Its variable is not bound yet.
        return []


def _variables(function: types.FunctionType) -> Iterator[object]:
    """What a function keeps, and the global variables that it or a function within it names."""
    yield from function.__closure__ or ()
    yield from function.__defaults__ or ()
    if _package(function) in _LIBRARIES:
        return
    code = function.__code__
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    names = {name for each in (code, *inner) for name in each.co_names}
    for name in sorted(names & function.__globals__.keys()):
        yield GlobalVariable(function.__globals__, name)


def _methods(kind: type) -> list[object]:
    found = [getattr(kind, name, None) for name in _METHODS]
    return [method for method in found if isinstance(method, types.FunctionType)]
