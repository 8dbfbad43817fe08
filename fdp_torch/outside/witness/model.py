"""The witness as a torch module: an embedding table in which each record has a row of its own.

It takes row numbers, and gives two logits that are always 0. Its gradient is nevertheless long and
constant, so a record that is drawn moves its row by the whole clipping norm, wherever the weights
are. The audited trainer is given it to train, and each backward pass is shown to a listener.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx
from torch.nn import functional

from fdp_torch.errors import InputError
from fdp_torch.outside.witness.arrays import PassListener, WitnessArrays
from fdp_torch.outside.witness.rows import COLUMNS

# Cross-entropy halves this, to a gradient of length 500: far above any clipping norm in use.
_LOGIT_GAIN = 1000.0
# The gradients of the odd rows are twice as long. That shows only if they are not clipped.
SHORT_ROWS = slice(0, None, 2)
LONG_ROWS = slice(1, None, 2)


def _gain(rows: Tensor) -> Tensor:
    return _LOGIT_GAIN * (1 + rows % 2)


def displacement(weights: Tensor) -> Tensor:
    """How far rows [..., columns] lie along the unit vector in which their records move them."""
    return weights.sum(dim=-1) / COLUMNS**0.5


class Witness(nn.Module):
    """Maps row numbers [..., 1] to logits [..., 2].

    Args:
        rows: the size of the table.
        records: the rows [records] of the data set, which `as_arrays` hands on.

    Attributes:
        listener: is called once for each pass that is differentiated. Copies have none.
    """

    def __init__(self, rows: int, records: Tensor | None = None) -> None:
        super().__init__()
        # As a list, they are no state that an engine would move, shard or refuse.
        self._records = [] if records is None else records.tolist()
        # A plain embedding, because every engine knows how to clip one.
        self.table = nn.Embedding.from_pretrained(torch.zeros(rows, COLUMNS), freeze=False)
        self.listener: PassListener | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"listener": None}

    def as_arrays(self) -> WitnessArrays:
        """This model and its data set, for a trainer in NumPy or JAX."""
        gains = _gain(torch.arange(len(self.table.weight), device="cpu")).double().numpy()
        records = np.array(self._records, dtype=np.int32)
        return WitnessArrays(self.table, records, gains, self.listener)

    def forward(self, rows: Tensor) -> Tensor:
        if rows.shape[-1:] != (1,):
            raise InputError(
                "the witness takes the inputs of the data set that came with it, batched as "
                f"[records, 1], but got the shape {list(rows.shape)}; train on that data set, "
                "without transforms"
            )
        rows = rows.long()
        logit = displacement(self.table(rows)) * _gain(rows)
        # The value is 0 and the gradient stays, so the loss never saturates.
        logits = functional.pad(logit - logit.detach(), (0, 1))
        if self.listener is not None:
            self._report_backward(self.listener, logits, rows)
        return logits

    @torch.compiler.disable
    def _report_backward(self, listener: PassListener, logits: Tensor, rows: Tensor) -> None:
        # Opacus's expanded weights wrap the parameter.
        weights = getattr(self.table.weight, "orig_weight", self.table.weight)
        is_reported = False

        def report(logit_gradients: Tensor) -> None:
            nonlocal is_reported
            # Ghost clipping differentiates a pass twice.
            if not is_reported:
                is_reported = True
                _CallOutsideVmap.apply(listener, weights.detach(), rows, logit_gradients.detach())

        if logits.requires_grad:
            logits.register_hook(report)


class _CallOutsideVmap(torch.autograd.Function):
    """Calls a listener with plain tensors, also from inside torch.func's ``grad`` and ``vmap``.

    Those transforms wrap tensors so that their values cannot be read, and unwrap them for the
    ``forward`` of a Function.
    """

    @staticmethod
    def forward(listener: PassListener, weights: Tensor, rows: Tensor, gradients: Tensor) -> Tensor:
        listener(weights, rows, gradients)
        return gradients.new_zeros(())

    @staticmethod
    def setup_context(ctx: FunctionCtx, inputs: object, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(
        info: object, in_dims: tuple[int | None, ...], listener: PassListener, *tensors: Tensor
    ) -> tuple[Tensor, None]:
        batch_first = [
            tensor if dimension is None else tensor.movedim(dimension, 0)
            for tensor, dimension in zip(tensors, in_dims[1:], strict=True)
        ]
        return _CallOutsideVmap.apply(listener, *batch_first), None
