"""Clipping the per-record gradients of a padded pass, behind Opacus's optimizer."""

from dataclasses import dataclass

import torch
from opacus.optimizers import DistributedDPOptimizer
from torch import Tensor

from ..clipping import FastDPOptimizer
from .compiler import compiled
from .layers import at_least_float32

Standardisation = tuple[Tensor, Tensor]
"""A convolution's filters [out, size, size, in] and the scale [out, 1, 1, 1] of each."""


@dataclass(eq=False)
class PaddedGradients:
    """Stands in for a ``grad_sample`` whose first ``records`` rows are real.

    Attributes:
        rows: one gradient for each record of the pass. A padding record's is 0.
        standardisation: if given, ``rows`` are gradients of these filters, not yet of the weights.
        is_compiled: whether the pass had the shape that the clipping is compiled for.
    """

    rows: Tensor
    standardisation: Standardisation | None
    records: int = 0
    is_compiled: bool = False

    def __len__(self) -> int:
        return self.records


def _of_the_weights(rows: Tensor, standardisation: Standardisation | None) -> Tensor:
    """The chain rule through the centring and scaling of each filter."""
    rows = at_least_float32(rows)
    if standardisation is None:
        return rows
    filters, scale = standardisation
    within_filter = (2, 3, 4)
    mean = rows.mean(within_filter, keepdim=True)
    along_filter = (rows * filters).sum(within_filter, keepdim=True)
    return ((rows - mean - along_filter * filters) * scale).movedim(-1, 2)


def clipped_sums(
    samples: list[Tensor], standardisations: list[Standardisation | None], max_grad_norm: Tensor
) -> list[Tensor]:
    """The sum over records of their clipped gradients, for each parameter.

    The norms are taken in float32 from the very numbers that are summed, so a coarse gradient is
    still clipped exactly.
    """
    gradients = [_of_the_weights(*pair) for pair in zip(samples, standardisations, strict=True)]
    squared_norms = [rows.square().sum(tuple(range(1, rows.ndim))) for rows in gradients]
    norms = torch.stack(squared_norms).sum(0).sqrt()
    factors = (max_grad_norm / (norms + 1e-6)).clamp(max=1.0)
    return [
        (rows * factors.view(-1, *[1] * (rows.ndim - 1))).sum(0).contiguous() for rows in gradients
    ]


class CompiledDPOptimizer(FastDPOptimizer):
    """Clips `PaddedGradients`, or plain ``grad_sample`` tensors, by `clipped_sums`."""

    def clipped_sums(self, max_grad_norm: float) -> list[Tensor]:
        padded = [
            sample if isinstance(sample, PaddedGradients) else PaddedGradients(sample, None)
            for sample in self.grad_samples
        ]
        # A tensor, so that another norm needs no new compilation.
        limit = self.params[0].new_full((), max_grad_norm)
        clip = compiled(clipped_sums) if padded[0].is_compiled else clipped_sums
        rows = [sample.rows for sample in padded]
        return clip(rows, [sample.standardisation for sample in padded], limit)


class CompiledDistributedDPOptimizer(CompiledDPOptimizer, DistributedDPOptimizer):
    """The same clipping, with Opacus's noise on rank 0 and its mean over the ranks."""
