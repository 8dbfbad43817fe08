"""The witness: a model in which each record moves a few weights of its own, as far as it may."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from fdp_torch.errors import InputError
from fdp_torch.outside.witness.arrays import WitnessArrays
from fdp_torch.runtime.seeding import seeded_generator

# Far above any clipping norm in use. Odd rows are twice as steep, which shows only if unclipped.
_STEEPNESS = 1000.0
_PILOTS, _IDLE = 256, 704
# Adam scales each weight by its own gradients, which hides less of a pull that is spread out.
COLUMNS = 6

PassListener = Callable[[Tensor, Tensor, Tensor], None]


@dataclass(frozen=True, eq=False)
class WitnessRows:
    """Who owns each row of the witness's table.

    Canaries come first. Then follow pilots, which are always in the data set, and idle rows,
    which never are. Scores are calibrated on those two alone, so no canary affects another's.

    Attributes:
        member: the canaries' coins [canaries].
    """

    member: Tensor

    @classmethod
    def draw(cls, canaries: int, seed: int) -> "WitnessRows":
        generator = seeded_generator(seed, "witness")
        return cls(torch.rand(canaries, generator=generator, device="cpu") < 0.5)

    @property
    def canaries(self) -> slice:
        return slice(len(self.member))

    @property
    def pilots(self) -> slice:
        return slice(len(self.member), len(self.member) + _PILOTS)

    @property
    def idle(self) -> slice:
        return slice(self.pilots.stop, len(self))

    def __len__(self) -> int:
        return len(self.member) + _PILOTS + _IDLE

    @property
    def trained(self) -> Tensor:
        """Which rows [rows] belong to a record of the data set."""
        return torch.cat([self.member, self.member.new_ones(_PILOTS), self.member.new_zeros(_IDLE)])

    def dataset(self) -> TensorDataset:
        """Records of an int64 input [1], the row, and the label 0."""
        rows = self.trained.nonzero()
        return TensorDataset(rows, torch.zeros_like(rows[:, 0]))


class _Unwrapped(torch.autograd.Function):
    """Calls a listener with plain tensors, also from inside torch.func's ``grad`` and ``vmap``."""

    @staticmethod
    def forward(listener: PassListener, weights: Tensor, rows: Tensor, slopes: Tensor) -> Tensor:
        listener(weights, rows, slopes)
        return slopes.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dimensions: Any, listener: PassListener, *tensors: Tensor) -> Any:
        plain = [
            tensor if dimension is None else tensor.movedim(dimension, 0)
            for tensor, dimension in zip(tensors, dimensions[1:], strict=True)
        ]
        return _Unwrapped.apply(listener, *plain), None


class Witness(nn.Module):
    """Rows [..., 1] to logits [..., 2] that are always 0, and yet have a steep gradient.

    Cross-entropy therefore pulls on a record's row by the full clipping norm, each time
    that the record is drawn.

    Attributes:
        listener: hears each pass that is differentiated: the table's weights, the batch's rows
            [..., 1] and the loss's slope at its logits [..., 2]. Copies of the model have none.
    """

    def __init__(self, rows: int, records: Tensor | None = None) -> None:
        super().__init__()
        self._records = [] if records is None else records.tolist()
        # A plain embedding, because every engine knows how to clip one.
        self.table = nn.Embedding.from_pretrained(torch.zeros(rows, COLUMNS), freeze=False)
        self.listener: PassListener | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"listener": None}

    def as_arrays(self) -> WitnessArrays:
        """This model and its data set for a trainer in NumPy or JAX."""
        steepness = _STEEPNESS * (1 + np.arange(len(self.table.weight)) % 2)
        return WitnessArrays(self, np.array(self._records, dtype=np.int32), steepness)

    def forward(self, rows: Tensor) -> Tensor:
        if rows.shape[-1:] != (1,):
            raise InputError(
                "the witness takes the inputs of the data set that came with it, batched as "
                f"[records, 1], but got the shape {list(rows.shape)}; train on that data set, "
                "without transforms"
            )
        rows = rows.long()
        steep = pull(self.table(rows)) * (_STEEPNESS * (1 + rows % 2))
        logits = functional.pad(steep - steep.detach(), (0, 1))
        if self.listener is not None:
            self._listen(logits, rows)
        return logits

    @torch.compiler.disable
    def _listen(self, logits: Tensor, rows: Tensor) -> None:
        # Opacus's expanded weights wrap the parameter.
        weights = getattr(self.table.weight, "orig_weight", self.table.weight)
        # Ghost clipping differentiates a pass twice, and it must be heard once.
        unheard = [self.listener]

        def hear(slopes: Tensor) -> None:
            if unheard:
                _Unwrapped.apply(unheard.pop(), weights.detach(), rows, slopes.detach())

        if logits.requires_grad:
            logits.register_hook(hear)


def is_whole(weights: Tensor, rows: WitnessRows) -> bool:
    """Whether these are the witness's weights, and not one process's shard of them."""
    return weights.shape == (len(rows), COLUMNS) and not hasattr(weights, "device_mesh")


def pull(weights: Tensor) -> Tensor:
    """How far weights [..., columns] have moved in the direction that their record asks for."""
    return weights.sum(dim=-1) / COLUMNS**0.5
