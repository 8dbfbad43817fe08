"""The one setting of ``torch.compile`` for all parts of the step."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@functools.cache
def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """One graph for one shape. A graph break is an error, since it would cost most of the gain."""
    return torch.compile(function, fullgraph=True, dynamic=False)
