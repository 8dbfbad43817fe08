"""A user's probe, and the data set from which its batches are made."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox

StandIns = Iterable[tuple[Any, dict[str, Any]]]


class _UpdateReached(BaseException):
    """Not an ``Exception``, so that a step's own ``except`` lets it pass."""


def do_nothing(*_args: Any, **_kwargs: Any) -> None:
    """Stands in for logging and the like."""


def stop_at_update(closure: object = None, *_args: Any, **_kwargs: Any) -> None:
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
        stand_ins: gives objects with the attributes to replace while it runs, such as logging.
    """

    function: Callable[[Any], Any]
    owned: Sequence[Any] = ()
    stand_ins: Callable[[], StandIns] = tuple

    def run(self, batch: Any, box: Sandbox) -> None:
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
        self._dataset, self.device = dataset, device

    def __len__(self) -> int:
        return len(self._dataset)

    def fetch(self, indices: Iterable[int], seed: int = 0) -> list[Any]:
        with sandbox([self._dataset], device=self.device, seed=seed, fix_randomness=False):
            return [self._dataset[index] for index in indices]
