"""A private step whose passes all have one shape, so that it is compiled once."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx
from torch.nn import functional

from ..model import StandardisedConv2d, WideResNet
from ..step import PrivateStep
from .clipping import PaddedGradients, Standardisation
from .compiler import compiled
from .layers import per_record_logits, weighted_layers

# An uncompiled pass, such as a probe's few records, is padded to a multiple of this.
_UNCOMPILED_RECORDS = 8


def _shared_weights(
    model: WideResNet, dtype: torch.dtype
) -> tuple[list[Tensor], list[Standardisation | None]]:
    """For each parameter, the weights that its layer computes with, and how they came about."""
    weights: list[Tensor] = []
    standardisations: list[Standardisation | None] = []
    for layer in weighted_layers(model):
        if isinstance(layer, StandardisedConv2d):
            filters, scale = layer.standardise()
            filters = filters.movedim(1, -1).contiguous()
            weights.append(filters.to(dtype))
            standardisations.append((filters, scale))
        else:
            for parameter in layer.parameters():
                weights.append(parameter)
                standardisations.append(None)
    return weights, standardisations


class _Pass(FunctionCtx):
    """What `_OnceARecord` keeps for its backward pass."""

    parameters: tuple[Tensor, ...]
    standardisations: list[Standardisation | None]


class _OnceARecord(torch.autograd.Function):
    """Hands out views [records, ...] of the weights, and leaves their gradients for Opacus."""

    @staticmethod
    def forward(
        ctx: _Pass,
        records: int,
        weights: list[Tensor],
        standardisations: list[Standardisation | None],
        *parameters: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.parameters = parameters
        ctx.standardisations = standardisations
        return tuple(weight.expand(records, *weight.shape).detach() for weight in weights)

    @staticmethod
    def backward(ctx: _Pass, *gradients: Tensor) -> tuple[None, ...]:
        for parameter, rows, standardisation in zip(
            ctx.parameters, gradients, ctx.standardisations, strict=True
        ):
            vars(parameter)["grad_sample"] = PaddedGradients(rows, standardisation)
        return (None,) * (3 + len(gradients))


class PerRecordWideResNet(WideResNet):
    """Gives the model's logits. Their backward pass leaves each record's gradient.

    Attributes:
        is_compiled: whether the next pass runs compiled.
    """

    def __init__(self, model: nn.Module, *, copies: int) -> None:
        # It builds no layers, but shares those of the model under their own names.
        nn.Module.__init__(self)
        for name, layer in model.named_children():
            self.add_module(name, layer)
        self._copies = copies
        self.is_compiled = False
        for parameter in self.parameters():
            vars(parameter)["grad_sample"] = None

    def forward(self, images: Tensor, *, bfloat16: bool = False) -> Tensor:
        share = compiled(_shared_weights) if self.is_compiled else _shared_weights
        logits = compiled(per_record_logits) if self.is_compiled else per_record_logits
        with torch.no_grad():
            shared = share(self, torch.bfloat16 if bfloat16 else self.head.weight.dtype)
        # The monitor replays single rows too, which make up no whole record.
        records = len(images) // math.gcd(len(images), self._copies)
        weights = _OnceARecord.apply(records, *shared, *self.parameters())
        return logits(self, list(weights), images)


@dataclass(frozen=True)
class CompiledStep(PrivateStep):
    """Pads each pass to ``records``, with records whose loss has a weight of 0.

    Only a `training_pass` is compiled. Any other runs the same functions as they are written, so a
    probe tests what trains and causes no compilation.
    """

    model: PerRecordWideResNet
    records: int

    @contextlib.contextmanager
    def training_pass(self) -> Iterator[None]:
        self.model.is_compiled = True
        try:
            yield
        finally:
            self.model.is_compiled = False

    def _differentiate(self, images: Tensor, labels: Tensor, bfloat16: bool) -> Tensor:
        is_compiled = self.model.is_compiled
        unit = self.records if is_compiled else min(self.records, _UNCOMPILED_RECORDS)
        padding = -len(images) % (unit * self.copies)
        # Made anew, so that no pass has other strides than the compiled one.
        padded = images.new_zeros(len(images) + padding, *images.shape[1:])
        padded[: len(images)] = images
        logits = self.model(padded, bfloat16=bfloat16)
        losses = functional.cross_entropy(
            logits, functional.pad(labels, (0, padding)), reduction="none"
        )
        loss = (losses * self.mask(len(images), len(padded))).sum() / self.copies
        loss.backward()
        for parameter in self.optimizer.params:
            parameter.grad_sample.records = len(images) // self.copies
            parameter.grad_sample.is_compiled = is_compiled
        return loss.detach()

    def mask(self, real_rows: int, rows: int) -> Tensor:
        """Whether each row of a padded pass counts."""
        return torch.arange(rows, device=self.optimizer.params[0].device) < real_rows
