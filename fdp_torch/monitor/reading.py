"""Which entries of the gradient an adapter copies from the device at each step.

A full read takes the canaries and a sample of each tensor. A spot check takes far fewer, and is
allowed while `Pace` sees nothing odd. The schedule starts anew with each set-up: a choice of the
tensors that train, and of the modes of the model's layers.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fdp_torch.canaries.placement import Canaries
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.pace import Pace
from fdp_torch.storage.stateful import Stateful

# A loop that keeps changing what it trains is not probed anew for ever.
_MOST_SETUPS = 16


class Reading(Stateful):
    """The coordinates of a full read and of a spot check, and the choice between them.

    Attributes:
        full: the coordinates of a full read.
        setup: the step at which the latest new set-up began.
        pace: decides when a spot check is enough.
    """

    _saved = ("setup", "pace")

    def __init__(
        self, shapes: Sequence[Sequence[int]], canaries: Canaries, seed: int, spare: int
    ) -> None:
        """A full read also takes up to ``spare`` fixed coordinates that hold no canary."""
        self._canaries = canaries
        self._spare = spare
        self._setups: set[tuple[bytes, tuple[bool, ...]]] = set()
        self.setup = 1
        self.pace = Pace()
        self.lay_out(shapes, seed)

    def lay_out(self, shapes: Sequence[Sequence[int]], seed: int) -> None:
        """Choose the coordinates anew, after the tensors or the canaries have changed."""
        canaries = self._canaries.coordinates.numpy()
        spare = self._canaries.spare_coordinates(self._spare, seed)
        self.full = Coordinates(shapes, canaries, seed, spare)
        self._spot_check = Coordinates(shapes, canaries, seed, is_spot_check=True)

    def note_setup(self, step: int, present: NDArray[np.bool_], modes: tuple[bool, ...]) -> None:
        """Note which tensors train in this step, and whether each layer is in training mode."""
        setup = present.tobytes(), modes
        if setup in self._setups or len(self._setups) == _MOST_SETUPS:
            return
        # The first one that a resumed audit sees is the one that it was saved in.
        if self._setups:
            self.setup = step
        self._setups.add(setup)

    def spot_check(self, step: int) -> Coordinates | None:
        """The coordinates of a spot check; None if one is not allowed, or would not save half."""
        # The last edge is the number of entries that are copied.
        saves_work = 2 * self._spot_check.edges[-1] < self.full.edges[-1]
        if saves_work and self.pace.allows_spot_check(step, self.setup):
            return self._spot_check
        return None
