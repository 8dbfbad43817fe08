"""Finding the objects that a user's model, data set or function can reach and change."""

import functools
import queue
import sys
import threading
import types
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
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
TRAINING_PARTS = (nn.Module, torch.optim.Optimizer, LRScheduler, torch.amp.GradScaler)
# An object that holds one of these is changed by other threads, whose work must not be undone.
_THREADED = (threading.Thread, queue.Queue, type(threading.Lock()), type(threading.RLock()))
_PLAIN = {bool, bytes, float, int, str, type(None), type, types.ModuleType}
# Anything deeper, or in a longer container, is data rather than state.
_MOST_DEPTH, _MOST_ITEMS = 6, 256


@dataclass(frozen=True)
class GlobalVariable:
    """A name in a module, which one of the user's functions reads or binds."""

    table: dict[str, Any]
    name: str


def has_attributes(value: Any) -> bool:
    """Whether ``value`` keeps its state in an attribute dictionary."""
    return isinstance(getattr(value, "__dict__", None), dict) and not isinstance(
        value, types.FunctionType | types.MethodType | GlobalVariable
    )


def _package(owner: Any) -> str:
    return str(getattr(owner, "__module__", "")).partition(".")[0]


def _is_off_limits(value: Any) -> bool:
    if isinstance(value, (*TRAINING_PARTS, torch.Tensor, Dataset, Sampler, GlobalVariable, type)):
        return isinstance(value, type)
    return has_attributes(value) and (
        _package(type(value)) in _MACHINERY
        or any(isinstance(v, _THREADED) for v in vars(value).values())
    )


def _variables(function: types.FunctionType) -> Iterator[Any]:
    yield from function.__closure__ or ()
    yield from function.__defaults__ or ()
    if _package(function) not in _LIBRARIES:
        table, code = function.__globals__, function.__code__
        inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
        names = {name for each in (code, *inner) for name in each.co_names}
        yield from (GlobalVariable(table, name) for name in sorted(names & table.keys()))


def _methods(kind: type) -> Iterator[Any]:
    """What a data set, a transform or a model runs. It may draw from a module's own generator."""
    for name in "__getitem__", "__getitems__", "__call__", "forward", "training_step":
        if isinstance(method := getattr(kind, name, None), types.FunctionType):
            yield method


def contents(value: Any) -> Iterable[Any]:
    """The objects that ``value`` refers to."""
    if isinstance(value, dict):
        return list(value.values()) if len(value) <= _MOST_ITEMS else ()
    if isinstance(value, list | tuple | set | deque):
        return list(value) if len(value) <= _MOST_ITEMS else ()
    if isinstance(value, GlobalVariable):
        return [value.table.get(value.name)]
    if isinstance(value, types.CellType):
        return [] if value == types.CellType() else [value.cell_contents]
    if isinstance(value, types.FunctionType):
        return _variables(value)
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if has_attributes(value) and not isinstance(value, torch.Tensor):
        return *vars(value).values(), *_methods(type(value))
    return ()


def reachable(owned: Iterable[Any], borrowed: Iterable[Any] = ()) -> Iterator[tuple[Any, bool]]:
    """Each object within reach once, and whether it is part of the training.

    That is so for whatever lies within the ``owned`` objects, and within any model, optimizer,
    scheduler or loss scaler. The rest of what the ``borrowed`` ones reach is not.
    """
    waiting = deque((root, 0) for root in owned)
    others = deque((root, 0) for root in borrowed)
    # The objects are held, so that none is freed and its id given to another.
    seen: dict[tuple[Any, bool], Any] = {}
    while waiting or others:
        value, depth = waiting.popleft() if (is_part := bool(waiting)) else others.popleft()
        key = (id(value.table), value.name) if type(value) is GlobalVariable else id(value)
        if (key, True) in seen or (key, is_part) in seen or (depth and _is_off_limits(value)):
            continue
        if not is_part and isinstance(value, TRAINING_PARTS):
            waiting.append((value, 0))
            continue
        seen[key, is_part] = value
        yield value, is_part
        line = waiting if is_part else others
        if isinstance(value, nn.Module):
            # A model's depth does not count.
            line.extendleft((child, depth) for child in value.children())
        # Nor does a variable, which is only a name for its value.
        depth += not isinstance(value, types.CellType | GlobalVariable)
        if depth <= _MOST_DEPTH:
            line.extend((item, depth) for item in contents(value) if type(item) not in _PLAIN)
