"""The training loop of a twin run: cutting its epochs short, and counting what it decides.

Many rules act between epochs: a scheduler, early stopping, the choice of a checkpoint. With short
epochs they all get their turn within the few steps that a twin run takes.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import weakref
from collections.abc import Callable
from typing import TypeVar

import torch

from fdp_torch.instrument.loaders import Pass
from fdp_torch.watch.twins.trace import (
    LAST_STEP,
    NEXT_OPTIMIZER,
    SAVED_CHECKPOINTS,
    SKIPPED_BATCHES,
)

_Batch = TypeVar("_Batch")
# A short epoch ends after so many updates, and an evaluation after so many batches. That is the
# least in which a first, a middle and a last batch all occur.
SHORT_EPOCH = 3


class Loop:
    """Follows the loop through its batches, updates and checkpoints.

    Attributes:
        updates: those of all optimizers.
        steps: those of the DP optimizers.
    """

    def __init__(self, *, shortens_epochs: bool) -> None:
        self.updates = 0
        self.steps = 0
        self._shortens_epochs = shortens_epochs
        self._updates_before_pass: weakref.WeakKeyDictionary[Pass, int]
        self._updates_before_pass = weakref.WeakKeyDictionary()
        self._private_pass: Pass | None = None
        self._private_pass_at_step: Pass | None = None
        self._latest_pass: Pass | None = None
        self._private_batches = 0
        self._private_batches_at_step = 0
        self._checkpoints = 0

    def fetch(self, current: Pass, fetch: Callable[[], _Batch], *, is_private: bool) -> _Batch:
        """The next batch of a pass over a loader, unless that has lasted for a short epoch."""
        if not current.batches:
            self._updates_before_pass[current] = self.updates
        if self._shortens_epochs and self._length_of(current) >= SHORT_EPOCH:
            raise StopIteration
        batch = fetch()
        self._latest_pass = current
        if is_private:
            self._private_pass = current
            self._private_batches += 1
        return batch

    def count_update(self, *, is_private: bool) -> None:
        self.updates += 1
        if is_private:
            self.steps += 1
            self._private_batches_at_step = self._private_batches

    def goes_on_in_same_pass(self, loader: object) -> bool:
        """Call at each private step: whether the one before had its batch from the same pass."""
        if self._latest_pass is not None and self._latest_pass.loader is loader:
            self._private_pass = self._latest_pass
        earlier = self._private_pass_at_step
        self._private_pass_at_step = self._private_pass
        return earlier is not None and earlier is self._private_pass

    def count_checkpoint(self) -> None:
        if self.steps:
            self._checkpoints += 1

    @property
    def step_under_way(self) -> int:
        """The last private step, or the next one if its batch has been fetched."""
        has_next_batch = self._private_batches > self._private_batches_at_step
        return self.steps + 1 if has_next_batch else self.steps

    def decisions(self, optimizer: str | None) -> dict[str, object]:
        """What the loop has decided by an update of this ``optimizer``, or with None by its end."""
        return {
            LAST_STEP: optimizer is None,
            NEXT_OPTIMIZER: optimizer,
            SAVED_CHECKPOINTS: self._checkpoints,
            SKIPPED_BATCHES: self._private_batches,
        }

    def _length_of(self, current: Pass) -> int:
        # A pass before the first private step may fit something, and must then see all records.
        is_evaluation = self.steps > 0 and not (current.trains or torch.is_grad_enabled())
        if is_evaluation:
            return current.batches
        return self.updates - self._updates_before_pass[current]
