"""Opacus's module and optimizer, subclassed to clip without forming every record's gradient.

This is book-keeping (Bu et al. 2023, arXiv 2210.00038): there is one backward pass, and it skips
autograd's own weight gradients. Unlike Opacus's ghost clipping it keeps the optimizer's stages,
so ``clip_and_accumulate`` still does the clipping and can be audited from outside.
"""

from collections.abc import Callable, Iterable, Sized
from functools import partial
from typing import Any

import torch
from opacus import GradSampleModule
from opacus.optimizers import DistributedDPOptimizer, DPOptimizer
from opacus.utils.module_utils import trainable_modules
from torch import Tensor, nn

from fdp_torch.errors import InputError
from fdp_torch.runtime.internals.opacus_ import PROCESSED, require_unprocessed
from fdp_torch.runtime.internals.torch_ import saved_statistics
from fdp_torch.runtime.precision import kernels

from .convolution import FactoredGradients, convolution_gradients
from .model import StandardisedConv2d

_LAYERS = (StandardisedConv2d, nn.GroupNorm, nn.Linear)


class FastGradSampleModule(GradSampleModule):
    """Leaves in ``grad_sample`` one gradient for every ``copies`` adjacent rows, their sum."""

    def __init__(self, module: nn.Module, *, copies: int) -> None:
        for name, layer in trainable_modules(module):
            if type(layer) not in _LAYERS:
                raise InputError(
                    f"the fast path cannot clip {name} ({type(layer).__name__}); turn it off"
                )
        super().__init__(module, loss_reduction="sum")
        self._copies = copies
        self._first_outputs: list[Tensor] = []

    def add_hooks(self, **_: object) -> None:
        self.autograd_grad_sample_hooks = self._module.autograd_grad_sample_hooks = [
            layer.register_forward_hook(self._watch) for _, layer in trainable_modules(self._module)
        ]
        self.enable_hooks()

    def forward(self, images: Tensor) -> Tensor:
        self._first_outputs.clear()
        # Convolutions are faster in this layout, and their factors are views of it.
        return self._module(images.to(memory_format=torch.channels_last))

    def backward(self, loss: Tensor) -> None:
        """Propagate back to the first layer's output, so that autograd skips all the weights."""
        torch.autograd.grad(loss, self._first_outputs)
        self._first_outputs.clear()

    def _watch(self, layer: nn.Module, arguments: tuple[Tensor], outputs: Tensor) -> None:
        if self.hooks_enabled and layer.training and outputs.requires_grad:
            (inputs,) = arguments
            if not inputs.requires_grad:
                self._first_outputs.append(outputs)
            sample: Callable[..., None] = self._product
            kept = [inputs, outputs]
            if isinstance(layer, nn.GroupNorm):
                # Autograd has kept each group's mean and inverse deviation.
                node: Any = outputs.grad_fn
                sample = self._normalisation
                kept = [inputs, *saved_statistics(node)]
            # The hook lets go of them when it runs, so that the next layer reuses their memory.
            pending = [partial(sample, layer, *(tensor.detach() for tensor in kept))]
            outputs.register_hook(lambda backprops: pending.pop()(backprops))

    def _product(self, layer: Any, inputs: Tensor, outputs: Tensor, backprops: Tensor) -> None:
        if isinstance(layer, StandardisedConv2d):
            sample = convolution_gradients(layer, inputs, outputs, backprops, copies=self._copies)
            _store(layer.weight, sample)
        else:
            self._store_rows(self.GRAD_SAMPLERS[type(layer)](layer, [inputs], backprops))

    def _normalisation(
        self, layer: nn.GroupNorm, inputs: Tensor, mean: Tensor, scale: Tensor, backprops: Tensor
    ) -> None:
        pixels = tuple(range(2, inputs.ndim))
        groups = (len(inputs), layer.num_groups, -1)
        backprops = backprops.to(layer.weight.dtype)
        shifts = backprops.sum(pixels)
        products = (backprops * inputs).sum(pixels)
        gains = (products.view(groups) - mean[..., None] * shifts.view(groups)) * scale[..., None]
        self._store_rows({layer.weight: gains.flatten(1), layer.bias: shifts})

    def _store_rows(self, by_row: dict[Any, Tensor]) -> None:
        for parameter, rows in by_row.items():
            _store(parameter, sum_copies(rows.to(parameter.dtype), self._copies))


def _store(parameter: Any, sample: Tensor | FactoredGradients) -> None:
    if parameter.requires_grad:
        if parameter.grad_sample is not None:
            raise InputError("the fast path cannot clip a weight used twice; turn it off")
        parameter.grad_sample = sample


class FastDPOptimizer(DPOptimizer):
    """Clips as ``DPOptimizer`` does, from ``grad_sample`` tensors or their factors, in any mix."""

    @property
    def accumulated_iterations(self) -> int:
        samples = (getattr(parameter, "grad_sample", None) for parameter in self.params)
        # A stand-in always comes from a single backward pass.
        if any(map(_is_stand_in, samples)):
            return 1
        return super().accumulated_iterations

    def _get_flat_grad_sample(self, p: nn.Parameter) -> Sized | None:
        sample = getattr(p, "grad_sample", None)
        return sample if _is_stand_in(sample) else super()._get_flat_grad_sample(p)

    @torch.no_grad()
    @kernels()
    def clip_and_accumulate(self) -> None:
        samples = self.grad_samples
        for sample in samples:
            require_unprocessed(sample)
        totals = self.clipped_sums(self.max_grad_norm)
        for parameter, sample, total in zip(self.params, samples, totals, strict=True):
            if parameter.summed_grad is None:
                parameter.summed_grad = total.contiguous()
            else:
                parameter.summed_grad += total
            # Opacus's guard against releasing one batch twice.
            setattr(sample, PROCESSED, True)

    def clipped_sums(self, max_grad_norm: float) -> Iterable[Tensor]:
        """The clipped sum of the gradients that are held, for each parameter."""
        samples = self.grad_samples
        norms = torch.stack([squared_norms(sample) for sample in samples]).sum(0).sqrt()
        factors = (max_grad_norm / (norms + 1e-6)).clamp(max=1.0)
        return (_weighted_sum(sample, factors) for sample in samples)


def _is_stand_in(sample: object) -> bool:
    """Whether a ``grad_sample`` is one of ours, and in none of Opacus's forms."""
    return not (sample is None or isinstance(sample, Tensor | list))


class FastDistributedDPOptimizer(FastDPOptimizer, DistributedDPOptimizer):
    """The same clipping, with Opacus's noise on rank 0 and its mean over the ranks."""


def sum_copies(rows: Tensor, copies: int) -> Tensor:
    """[records * copies, ...] to [records, ...]."""
    return rows if copies == 1 else rows.unflatten(0, (-1, copies)).sum(1)


def squared_norms(sample: Tensor | FactoredGradients) -> Tensor:
    """The squared norm [records] of each record's gradient for one parameter."""
    if isinstance(sample, FactoredGradients):
        return sample.squared_norms
    return torch.linalg.vector_norm(_channels_last(sample).flatten(1), dim=1).square()


def _weighted_sum(sample: Tensor | FactoredGradients, factors: Tensor) -> Tensor:
    if isinstance(sample, FactoredGradients):
        return sample.weighted_sum(factors)
    total = torch.tensordot(factors, _channels_last(sample), dims=1)
    return total.movedim(-1, 1) if total.ndim == 4 else total


def _channels_last(sample: Tensor) -> Tensor:
    """A convolution's gradients in their order of storage, which flattens without a copy."""
    return sample.movedim(2, -1) if sample.ndim == 5 else sample
