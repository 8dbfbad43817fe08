"""Reading the noisy count from which Opacus's adaptive clipping chooses the next norm.

``AdaClipDPOptimizer`` noises its count in ``add_noise``, so that noise is seen. Adaptive ghost
clipping does so within ``backward()`` and keeps nothing, so only its stated scale is known.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from fdp_torch.monitor.record import NoisyCount
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.runtime.internals.opacus_ import adapts_norm

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# Adaptive ghost clipping gives the count a standard deviation of the batch's size over this.
_RECORDS_PER_STD = 20
_NOT_SEEN = Gap.failed(
    "add_noise leaves the count of adaptive clipping as it is, and whether the optimizer's own "
    "update of the norm noises it cannot be seen; noise it in add_noise, as Opacus does",
    Code.UNSETTLED,
)


class CountWatch:
    """Call `before_noising` and `after_noising` around ``add_noise``.

    Attributes:
        gap: set once a count's noise should have been seen, and was not.
    """

    def __init__(self, optimizer: "DPOptimizer") -> None:
        self._optimizer = optimizer
        self._before: Tensor | None = None
        self.gap: Gap | None = None

    def stated_std(self, parts: list[int] | None) -> float | None:
        """That of the count's noise, in a step with these physical batches; None if no count."""
        # A count that never moves the norm is not released.
        is_ignored = getattr(self._optimizer, "clipbound_learning_rate", None) == 0
        if is_ignored or not adapts_norm(self._optimizer):
            return None
        if hasattr(self._optimizer, "unclipped_num_std"):
            return float(self._optimizer.unclipped_num_std)
        is_ghost = not hasattr(self._optimizer, "unclipped_num")
        return parts[-1] / _RECORDS_PER_STD if parts and is_ghost else None

    def before_noising(self) -> None:
        count = getattr(self._optimizer, "unclipped_num", None)
        self._before = None if count is None else _as_number(count)

    def after_noising(self) -> Tensor | None:
        """What was added to the count, on its device."""
        if self._before is None:
            return None
        return _as_number(self._optimizer.unclipped_num) - self._before

    def count(self, std: float | None, noise: float | None) -> NoisyCount | None:
        """The step record's field, once the ``noise`` is on the host."""
        if std is None:
            return None
        if noise == 0 and not self._updates_as_opacus_does():
            self.gap = _NOT_SEEN
            return NoisyCount(std, None)
        return NoisyCount(std, noise)

    def _updates_as_opacus_does(self) -> bool:
        from opacus.optimizers import AdaClipDPOptimizer

        optimizer = self._optimizer
        if not isinstance(optimizer, AdaClipDPOptimizer) or "update_max_grad_norm" in vars(
            optimizer
        ):
            return False
        return type(optimizer).update_max_grad_norm is AdaClipDPOptimizer.update_max_grad_norm


def _as_number(count: object) -> Tensor:
    """A copy, in float32."""
    return torch.as_tensor(count).detach().to(torch.float32, copy=True).sum()
