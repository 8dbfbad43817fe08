"""Finds noise that was drawn in too small a shape and then broadcast or tiled.

One value for a whole tensor, for a row or for a column, and a block that is repeated, all leave
the same mark: each entry of the flattened update equals the entry a fixed distance further on.
Mere correlation does not count, since an optimizer may smooth or project a noised gradient.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import correlate

# Independent symmetric noise gives two entries the same sign with a chance of 1/2, whatever the
# optimizer then does to each. By Hoeffding's bound, 3/4 of 400 pairs agree with a chance of at most
# exp(-2 · 400 / 4²) = 2e-22. One value for each row of six makes 5/6 of the neighbours agree.
_LEAST_PAIRS = 400
_LEAST_EQUAL_SHARE = 3 / 4


def is_shared(noise: NDArray[np.float64], rounding: float) -> bool:
    """Whether entries at some fixed distance have the same noise.

    Args:
        noise: one step's update [entries] of weights that no record touches.
        rounding: the difference up to which two entries count as equal.
    """
    signs = np.sign(noise) * (np.abs(noise) > rounding)
    agreement = correlate(signs, signs)[len(noise) :]
    distance = 1 + int(agreement.argmax())
    has_moved = signs[:-distance] != 0
    if has_moved.sum() < _LEAST_PAIRS:
        return False
    is_equal = np.abs(noise[:-distance] - noise[distance:]) <= rounding
    return bool(is_equal[has_moved].mean() >= _LEAST_EQUAL_SHARE)
