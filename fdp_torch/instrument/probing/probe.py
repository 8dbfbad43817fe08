"""A user's probe, and the data set from which its batches are made.

A probe is the part of a training step that takes a batch and ends in ``backward()``. The checks
call it inside a sandbox, on batches of their own choosing.
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch

from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox

StandIns = Iterable[tuple[object, dict[str, object]]]
"""Objects, each with the attributes that replace its own."""


class IndexedRecords(Protocol):
    """A data set that gives its length, and its records by index."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Any: ...


class _UpdateReached(BaseException):
    """Not an ``Exception``, so that a step's own ``except`` lets it pass."""


def do_nothing(*_args: object, **_kwargs: object) -> None:
    """Stands in for logging and the like."""


def stop_at_update(closure: object = None, *_args: object, **_kwargs: object) -> None:
    """Stands in for the DP optimizer's ``step``, and ends the probe."""
    if callable(closure):
        closure()
    raise _UpdateReached


@dataclass(frozen=True)
class Probe:
    """The part of a training step that ends in ``backward()``.

    Attributes:
        function: takes a batch.
        owned: further objects that it changes, such as a framework's module.
        stand_ins: gives what is replaced while it runs, such as logging.
    """

    function: Callable[[Any], object]
    owned: Sequence[object] = ()
    stand_ins: Callable[[], StandIns] = tuple

    def run(self, batch: object, box: Sandbox) -> None:
        """Call the function on ``batch``, inside the open sandbox ``box``."""
        for owner, attributes in self.stand_ins():
            box.replace(owner, **attributes)
        with contextlib.suppress(_UpdateReached):
            self.function(batch)


class SandboxedRecords:
    """A data set whose reading advances no generator and fills no cache.

    Attributes:
        device: the one whose generator a record's augmentation may draw from.
    """

    def __init__(self, dataset: Any, device: torch.device) -> None:
        self._dataset: IndexedRecords = dataset
        self.device = device

    def __len__(self) -> int:
        return len(self._dataset)

    def fetch(self, indices: Iterable[int], seed: int = 0) -> list[Any]:
        """These records, with ``seed`` for their augmentation."""
        with sandbox([self._dataset], device=self.device, seed=seed, fix_randomness=False):
            return [self._dataset[index] for index in indices]
