"""Sampling the per-record gradients that two successive batches hand to the clipping.

The optimizer's parameters go in, just before they are clipped. Out comes the step record's
``clipping_inputs``, in the few steps in which the checks look for gradients that are carried over.
"""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.record import CARRY_PERIOD, ClippingInput

# The last layers have dense gradients. These many entries are plenty for a fit of two vectors.
_TENSORS = 8
_ENTRIES_EACH = 32


def _is_read_at(step: int) -> bool:
    """In these steps the probes wait for the device anyway."""
    return step == 2 or step % CARRY_PERIOD == 0


def _sample(parameter: Tensor) -> Tensor | None:
    """Some entries of the plain gradient, and below them those of each record [1 + rows, ...]."""
    held = getattr(parameter, "grad_sample", None)
    parts = [parameter.grad, *(held if isinstance(held, list) else [held])]
    size = parameter.numel()
    stride = max(size // _ENTRIES_EACH, 1)
    samples = []
    for part in parts:
        if not isinstance(part, Tensor) or part.layout != torch.strided:
            return None
        # To flatten any other layout would copy all per-record gradients.
        if not part.is_contiguous() or not part.numel() or part.numel() % size:
            return None
        samples.append(part.detach().view(-1, size)[:, ::stride].float())
    return torch.cat(samples)


class RowSamples:
    """Keeps the samples of the last two batches on their device, until they are read."""

    def __init__(self) -> None:
        self._latest: deque[Tensor] = deque(maxlen=2)

    def note(self, parameters: Sequence[Tensor], step: int) -> None:
        """Sample a batch of logical ``step`` that is about to be clipped, if it will be read."""
        if not (_is_read_at(step) or _is_read_at(step + 1)):
            return
        samples = [_sample(parameter) for parameter in parameters[-_TENSORS:]]
        found = [sample for sample in samples if sample is not None]
        if len({(len(sample), sample.device) for sample in found}) == 1:
            self._latest.append(torch.cat(found, dim=1))
        else:
            self._latest.clear()

    def read(self, step: int) -> tuple[ClippingInput, ClippingInput] | None:
        """The earlier and the later batch, in one read; None if this step has no such pair."""
        if not _is_read_at(step):
            return None
        samples = list(self._latest)
        self._latest.clear()
        if len(samples) < 2 or len({(each.shape[1], each.device) for each in samples}) > 1:
            return None
        both = as_array(torch.cat(samples))
        earlier = both[: len(samples[0])]
        later = both[len(samples[0]) :]
        return ClippingInput(earlier[0], earlier[1:]), ClippingInput(later[0], later[1:])
