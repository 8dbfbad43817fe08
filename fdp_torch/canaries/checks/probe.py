"""The sensitivity probe: an extreme record through the user's model, loss and optimizer."""

import contextlib
import math
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from fdp_torch.canaries.checks.scratch import clipped_sum, norm, rows_held, scratch_gradients
from fdp_torch.canaries.findings import Journal
from fdp_torch.errors import InputError

# Under bfloat16 autocast, norms and clipped gradients are good to a percent or two.
TOLERANCE = 0.03
_INPUT_GAIN, _GRADIENT_GAIN = 100.0, 1e4


def is_due(step: int) -> bool:
    """Steps 1, 2, 4, 8 and so on."""
    return step & (step - 1) == 0


@contextlib.contextmanager
def _untouched(model: nn.Module | None, device: torch.device) -> Iterator[None]:
    """Restore the global generators and the model's buffers afterwards."""
    buffers = [(buffer, buffer.clone()) for buffer in (model.buffers() if model else ())]
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        for buffer, saved in buffers:
            buffer.data.copy_(saved)


def _magnified(batch: Any) -> Any:
    """The batch with its first floating-point tensor, the input, far out of range."""
    leaves, structure = tree_flatten(batch)
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, Tensor) and leaf.is_floating_point():
            leaves[index] = leaf * _INPUT_GAIN
            break
    return tree_unflatten(leaves, structure)


def _amplify_gradient(_module: nn.Module, _inputs: Any, outputs: Any) -> None:
    """Acts as a record with a huge loss, which a normalised model may have no input for."""
    for leaf in tree_flatten(outputs)[0]:
        if isinstance(leaf, Tensor) and leaf.requires_grad:
            leaf.register_hook(lambda gradient: gradient * _GRADIENT_GAIN)


class Outcome(NamedTuple):
    """How far one record ``moved`` the sum, in units of C; its ``rows``; whether two ``merged``."""

    moved: float
    rows: int
    merged: bool

    @property
    def too_far(self) -> bool:
        return self.moved > 1 + TOLERANCE

    def record(self, journal: Journal) -> None:
        if self.too_far:
            cause = f": its {self.rows} rows, such as augmented copies, are clipped one by one"
            journal.find(
                "sensitivity",
                f"one record moves the clipped sum by {self.moved:,.2f} times the clipping norm"
                + cause * (self.rows > 1),
            )
        elif self.merged:
            journal.find(
                "clipping_not_per_record",
                "records are merged before they are clipped, as when clipping follows averaging",
            )
        elif self.moved < 0.5:
            journal.note(
                "weak_probe",
                f"the probe moved the sum by only {self.moved:.2f} of the clipping norm.",
            )


class Probe:
    """Calls ``backward(batch)`` on records of the loader's data set, and clips what it leaves."""

    def __init__(self, backward: Callable[[Any], Any], loader: Any, journal: Journal) -> None:
        if not callable(backward):
            raise InputError("probe must be a function that takes a batch and calls backward()")
        self._backward, self._loader, self._journal = backward, loader, journal

    def _batch(self, records: int) -> Any:
        data = self._loader.dataset
        return self._loader.collate_fn(
            [data[(self._journal.step + index) % len(data)] for index in range(records)]
        )

    def _measure(self, optimizer: Any, model: nn.Module | None, batch: Any) -> tuple[float, int]:
        """The clipped sum's norm in units of C, and the rows that the batch became."""
        with scratch_gradients(optimizer, tuple(model.parameters()) if model else ()):
            with torch.enable_grad():
                self._backward(batch)
            rows = rows_held(optimizer)
            if rows is None:
                raise InputError("it left no per-record gradients; it must call backward()")
            return norm(clipped_sum(optimizer)) / float(optimizer.max_grad_norm), rows

    def run(self, optimizer: Any, model: nn.Module | None) -> Outcome:
        with _untouched(model, optimizer.params[0].device), contextlib.ExitStack() as stack:
            try:
                moved, rows = self._measure(optimizer, model, self._batch(1))
                rows_of_two = self._measure(optimizer, model, self._batch(2))[1]
            except Exception as error:
                raise InputError(f"the probe failed on a batch from the loader: {error}") from error
            moves = [moved]
            # A model may rightly refuse input that is out of range.
            with contextlib.suppress(ValueError, RuntimeError, AssertionError):
                moves.append(self._measure(optimizer, model, _magnified(self._batch(1)))[0])
            if model is not None:
                stack.enter_context(model.register_forward_hook(_amplify_gradient))
                moves.append(self._measure(optimizer, model, self._batch(1))[0])
        return Outcome(
            max(filter(math.isfinite, moves), default=0.0), max(rows, 1), rows_of_two < 2
        )
