"""The sensitivity probe: an extreme record through the user's model, loss and optimizer."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from fdp_torch.canaries.checks.model import opacus_hooks
from fdp_torch.canaries.checks.scratch import (
    clipped_sum,
    norm,
    rows_held,
    scratch_gradients,
)
from fdp_torch.canaries.findings import Journal
from fdp_torch.errors import InputError
from fdp_torch.seeding import forked_generators

# Under bfloat16 autocast, norms and clipped gradients are good to a percent or two.
TOLERANCE = 0.03
_INPUT_GAIN, _GRADIENT_GAIN = 100.0, 1e4
# What a forward pass leaves on layers and parameters for the backward pass to clear.
_STATE = ("training", "activations", "max_batch_len", "_forward_counter", "_current_grad_sample")


def is_due(step: int) -> bool:
    """Steps 1, 2, 4, 8 and so on."""
    return step & (step - 1) == 0


@contextlib.contextmanager
def _untouched(model: nn.Module | None) -> Iterator[None]:
    """Have Opacus's hooks record one pass, then restore the model, even if the pass broke off."""
    roots = model, getattr(opacus_hooks(model), "_module", None)
    modules = {module for root in roots if root is not None for module in root.modules()}
    buffers = [(b, b.clone()) for module in modules for b in module.buffers(recurse=False)]
    parts = [*modules, *(p for module in modules for p in module.parameters(recurse=False))]
    held = [(vars(part), {k: v for k, v in vars(part).items() if k in _STATE}) for part in parts]
    try:
        for module in modules:
            # The hooks ignore a layer in eval mode, as after a validation before step().
            if hasattr(module, "activations"):
                vars(module).update(activations=[], training=True)
        yield
    finally:
        for attributes, saved in held:
            for name in _STATE:
                attributes.pop(name, None)
            attributes.update(saved)
        for buffer, value in buffers:
            buffer.data.copy_(value)


def _magnified(batch: Any) -> Any:
    """The batch with its input far out of range; None if it has no input that is safe to scale."""
    leaves, structure = tree_flatten(batch)
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, Tensor) and leaf.is_floating_point():
            # These may be probabilities or indices, and out of range they abort a CUDA context.
            if torch.equal(leaf, leaf.clamp(0, 1)) or torch.equal(leaf, leaf.round()):
                return None
            leaves[index] = leaf * _INPUT_GAIN
            return tree_unflatten(leaves, structure)
    return None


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

    def _batch(self, *offsets: int) -> Any:
        data = self._loader.dataset
        return self._loader.collate_fn(
            [data[(self._journal.step + offset) % len(data)] for offset in offsets]
        )

    def _measure(self, optimizer: Any, model: nn.Module | None, batch: Any) -> tuple[float, int]:
        """The clipped sum's norm in units of C, and the rows that the batch became."""
        others = () if model is None else tuple(model.parameters())
        with _untouched(model), scratch_gradients(optimizer, others):
            with torch.enable_grad():
                self._backward(batch)
            rows = rows_held(optimizer)
            if rows is None:
                raise InputError("it left no per-record gradients; it must call backward()")
            return norm(clipped_sum(optimizer)) / float(optimizer.max_grad_norm), rows

    def run(self, optimizer: Any, model: nn.Module | None) -> Outcome:
        measure = functools.partial(self._measure, optimizer, model)
        first = optimizer.params[0]
        with (
            forked_generators([first.device] if first.is_cuda else []),
            contextlib.ExitStack() as stack,
        ):
            try:
                rows_of_two = measure(self._batch(0, 1))[1]
                try:
                    record, (moved, rows) = [0], measure(self._batch(0))
                except (ValueError, RuntimeError, IndexError):
                    # A bare squeeze() breaks on one record. Twice the record moves twice as far.
                    record, (moved, rows) = [0, 0], measure(self._batch(0, 0))
            except Exception as error:
                raise InputError(f"the probe failed on a batch from the loader: {error}") from error
            moves = [moved]
            if (extreme := _magnified(self._batch(*record))) is not None:
                # A model may rightly refuse input that is out of range.
                with contextlib.suppress(ValueError, RuntimeError, AssertionError, IndexError):
                    moves.append(measure(extreme)[0])
            if model is not None:
                stack.enter_context(model.register_forward_hook(_amplify_gradient))
                moves.append(measure(self._batch(*record))[0])
        moved = max(filter(math.isfinite, moves), default=0.0) / len(record)
        return Outcome(moved, max(rows // len(record), 1), rows_of_two < 2)
