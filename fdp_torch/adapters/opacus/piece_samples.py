"""Sampling what each piece of a batch adds to the clipped sum, in a few of the steps.

The clipping stage is watched for each piece, and the sum is read before its noise. Out comes the
step record's ``pieces``. Nothing is read in a loop whose batches come whole.

A *piece* is a physical batch, as ``BatchMemoryManager`` makes them.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.gathering import TensorByTensor
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import Pieces
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.internals.opacus_ import will_skip_step

# Of more pieces than this, those in the middle are added up.
_MOST_PIECES = 8


@dataclass(frozen=True)
class SampledPieces:
    """A step's `Pieces`, while the ``rows`` are on the device: the total, the sums, the plain."""

    rows: Tensor
    norms: Array

    def on_host(self, values: Array) -> Pieces:
        rows = values.reshape(self.rows.shape)
        end = 1 + len(self.norms)
        return Pieces(total=rows[0], sums=rows[1:end], plain=rows[end:], norms=self.norms)


class PieceSamples:
    """Call `start_piece` and `end_piece` around each clipping, and `finish` before the noise."""

    def __init__(self, gradients: Gradients) -> None:
        self._gradients = gradients
        self._gatherer: TensorByTensor | None = None
        self._has_split = False
        self._is_reading = False
        self._before: Tensor | None = None
        self._sums: list[Tensor] = []
        self._plain: list[Tensor] = []
        self._norms: list[float] = []

    def start_piece(self, *, is_first: bool, is_due: bool) -> None:
        """``is_first`` if there is no clipped sum yet; ``is_due`` if this step is to be read."""
        gradients = self._gradients
        if is_first:
            may_split = self._has_split or will_skip_step(gradients.optimizer)
            self._begin(is_reading=may_split and is_due and not gradients.is_sharded)
        else:
            self._has_split = True
        if not self._is_reading:
            return
        # Ghost clipping has the piece's clipped sum in grad, where other modes have its plain one.
        if gradients.is_ghost:
            _append(self._sums, self._sample(gradients.held("grad")))
        else:
            _append(self._plain, self._sample(gradients.held("grad")))
            self._before = self._sample(gradients.sums())

    def end_piece(self) -> None:
        if not self._is_reading:
            return
        gradients = self._gradients
        if self._before is not None:
            _append(self._sums, self._sample(gradients.sums()) - self._before)
        owner = gradients.hooks if gradients.is_ghost else gradients.optimizer
        if len(self._norms) == _MOST_PIECES:
            self._norms[-2:] = [min(self._norms[-2:])]
        self._norms.append(
            float(getattr(owner, "max_grad_norm", gradients.optimizer.max_grad_norm))
        )

    def finish(self, noise_norm: float) -> SampledPieces | None:
        """None unless the batch was read, and came in several pieces."""
        is_whole = len(self._sums) == len(self._norms)
        sampled = None
        if self._is_reading and is_whole and len(self._sums) > 1:
            rows = torch.stack([self._sample(self._gradients.sums()), *self._sums, *self._plain])
            # A last piece whose norm is too wide for the noise is another check's finding.
            norms = np.array(self._norms) / max(self._norms[-1], noise_norm)
            sampled = SampledPieces(rows, norms)
        self._begin(is_reading=False)
        return sampled

    def forget_layout(self) -> None:
        """Call when more tensors have begun to train."""
        self._gatherer = None
        self._begin(is_reading=False)

    def _begin(self, *, is_reading: bool) -> None:
        self._is_reading = is_reading
        self._before = None
        self._sums = []
        self._plain = []
        self._norms = []

    @torch.no_grad()
    def _sample(self, tensors: list[Tensor | None]) -> Tensor:
        if self._gatherer is None:
            parameters = self._gradients.parameters
            shapes = [parameter.shape for parameter in parameters]
            first_entries = Coordinates(shapes, np.zeros(0, np.int64), seed=0, is_spot_check=True)
            self._gatherer = TensorByTensor(first_entries, parameters, torch.float32)
        return self._gatherer.gather(tensors, step=1)


def _append(rows: list[Tensor], row: Tensor) -> None:
    if len(rows) == _MOST_PIECES:
        rows[-2:] = [rows[-2] + rows[-1]]
    rows.append(row)
