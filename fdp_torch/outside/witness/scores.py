"""The canaries' scores for an attacker who sees weights, but never which canaries were drawn.

Members should score higher. What the scores assume is fitted on the calibration records, so a
poor fit costs power and cannot cause a false alarm.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
"""

import numpy as np
import torch
from torch import Tensor

from fdp_torch.outside.witness.model import displacement
from fdp_torch.outside.witness.observations import Observations

# A move of 10 deviations has given its record away. Cutting there keeps one step from swamping
# the score's precision.
_LONGEST_MOVE = 10.0
# A move that is estimated at 0 or below would erase the scores, or turn them round.
_SHORTEST_MOVE = 0.05
_LEAST_CHANCE = 1e-6


def calibration_move(seen: Observations) -> float:
    """The move that an attacker expects of a draw."""
    return max(seen.mean_move(seen.rows.calibration), _SHORTEST_MOVE)


def every_step_scores(seen: Observations) -> Tensor:
    """Each canary's log-likelihood ratio [canaries] over all steps.

    A member's move is N(shift, 1) with the chance ``rate`` and else N(0, 1), as all others' are.
    """
    shift = min(calibration_move(seen), _LONGEST_MOVE)
    rate = seen.totals.draws[seen.rows.calibration].mean() / seen.steps
    rate = np.clip(rate, _LEAST_CHANCE, 1 - _LEAST_CHANCE)
    scores = np.zeros(len(seen.rows.member))
    for step in seen.log:
        moves = step.moves[seen.rows.canaries].clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        log_ratios_if_drawn = shift * moves - shift**2 / 2
        scores += np.logaddexp(log_ratios_if_drawn + np.log(rate), np.log1p(-rate))
    return torch.from_numpy(scores)


def final_weight_scores(seen: Observations) -> Tensor:
    """How far each canary's row [canaries] has come over the whole training."""
    return displacement(torch.from_numpy(seen.final_weights[seen.rows.canaries]))
