"""Who owns each row of the witness's table, and the data set that follows from that."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import TensorDataset

from fdp_torch.runtime.seeding import seeded_generator

# Adam scales each weight by its own gradients. Spread over six weights, a record's gradient is
# small beside the noise in each, so Adam hides little of it. The number is even, for two halves.
COLUMNS = 6
# Enough to tell the sampling rate and the length of a move to a few percent over a run.
_CALIBRATION_ROWS = 256
# 4,224 entries, which give one step's noise to 1 / √(2 · 4,224) = 1.1%.
_IDLE_ROWS = 704


@dataclass(frozen=True, eq=False)
class WitnessRows:
    """The three blocks of the table, in this order.

    A fair coin puts each *canary* into the data set or not. The *calibration* records are always
    in it, and the *idle* rows never. Scores are calibrated on the last two blocks alone, so no
    canary affects another's score.

    Attributes:
        member: the canaries' coins [canaries].
    """

    member: Tensor

    @classmethod
    def draw(cls, canaries: int, seed: int) -> "WitnessRows":
        """Toss the coins of so many canaries."""
        generator = seeded_generator(seed, "witness")
        return cls(torch.rand(canaries, generator=generator, device="cpu") < 0.5)

    def __len__(self) -> int:
        return len(self.member) + _CALIBRATION_ROWS + _IDLE_ROWS

    @property
    def canaries(self) -> slice:
        return slice(0, len(self.member))

    @property
    def calibration(self) -> slice:
        return slice(len(self.member), len(self.member) + _CALIBRATION_ROWS)

    @property
    def idle(self) -> slice:
        return slice(self.calibration.stop, len(self))

    @property
    def idle_entries(self) -> int:
        """How many weights get nothing but noise."""
        return _IDLE_ROWS * COLUMNS

    @property
    def in_dataset(self) -> NDArray[np.bool_]:
        """Which rows [rows] belong to a record of the data set."""
        mask = np.zeros(len(self), dtype=np.bool_)
        mask[self.canaries] = self.member.numpy()
        mask[self.calibration] = True
        return mask

    def dataset(self) -> TensorDataset:
        """The records: each has its row as an int64 input [1], and the label 0."""
        inputs = torch.from_numpy(self.in_dataset).nonzero()
        return TensorDataset(inputs, torch.zeros_like(inputs[:, 0]))

    def is_whole_table(self, weights: Tensor) -> bool:
        """Whether these are all of the table's weights, and not one process's shard of them."""
        return weights.shape == (len(self), COLUMNS) and not hasattr(weights, "device_mesh")
