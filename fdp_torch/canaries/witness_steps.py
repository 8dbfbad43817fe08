"""The steps of a trainer, as the witness sees them from the batches and weights of its passes."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.canaries.witness import COLUMNS, WitnessRows, is_whole, pull
from fdp_torch.storage.spool import Spool

# Momentum and Adam carry earlier updates into this one.
_LAGS = 3
_WIDEST_MOVE = 10.0


class WitnessSteps:
    """Listens to a witness. A step ends when the weights have changed.

    A row's *move* in a step is its pull, less what earlier steps predict, in units of the noise.
    Under DP-SGD it is normal with variance 1, around 1/σ if the record was drawn and else 0.

    Attributes:
        sizes: the number of distinct records in each step.
        draws: in how many steps each row [rows] was drawn.
        drawn_moves: the sum of each row's moves [rows] over those steps.
        repeats: how often a record came up again within a step.
        foreseen_steps: the steps whose noise followed from that of earlier ones.
    """

    def __init__(self, rows: WitnessRows) -> None:
        self.rows = rows
        self._weights = torch.zeros(len(rows), COLUMNS, dtype=torch.float64, device="cpu")
        self._updates: list[Tensor] = []
        # How often each row has come up in the open step; None until its first pass.
        self._batch: Tensor | None = None
        # The promise comes only when the training has ended, so the steps wait until then.
        fields = [("moves", "f4", len(rows)), ("drawn", "?", len(rows)), ("was_heard", "?")]
        self._steps = Spool(np.dtype(fields))
        self.sizes: list[int] = []
        self.draws = self._weights.new_zeros(len(rows))
        self.drawn_moves = self._weights.new_zeros(len(rows))
        self.repeats = self.foreseen_steps = 0

    def hear(self, weights: Tensor, rows: Tensor, slopes: Tensor) -> None:
        """Take a pass, as the listener of a :class:`~fdp_torch.canaries.witness.Witness`."""
        if not is_whole(weights, self.rows):
            return
        self.see(weights)
        # Padding that the loss leaves out has no slope.
        used = rows.cpu().flatten()[slopes.cpu().reshape(-1, 2).ne(0).any(dim=1)]
        counts = torch.bincount(used, minlength=len(self.rows))
        self._batch = counts if self._batch is None else self._batch + counts

    def see(self, weights: Tensor) -> None:
        """Take the table's weights, and end the open step if they have changed."""
        weights = weights.detach().to("cpu", torch.float64, copy=True)
        if torch.equal(weights, self._weights) or not weights.isfinite().all():
            return
        update = weights - self._weights
        moves = self._moves(update)
        self._weights, self._updates = weights, [update, *self._updates[: _LAGS - 1]]
        drawn = False if self._batch is None else self._batch.numpy() > 0
        self._steps.append(moves.numpy(), drawn, self._batch is not None)
        if self._batch is not None:
            self._count(self._batch, moves)
        self._batch = None

    def _moves(self, update: Tensor) -> Tensor:
        """Undo momentum and weight decay, as far as the idle rows show them to be linear."""
        idle = self.rows.idle
        past = torch.stack([self._weights, *self._updates], dim=-1)
        fit = torch.linalg.pinv(past[idle].flatten(0, 1), rtol=1e-5) @ update[idle].flatten()
        fresh = update - past @ fit
        noise, whole = (part[idle].square().mean().sqrt() for part in (fresh, update))
        self.foreseen_steps += bool(noise < 1e-3 * whole)
        # The floor keeps the moves finite where there is no noise.
        return pull(fresh) / noise.maximum(1e-9 * update.abs().max())

    def _count(self, batch: Tensor, moves: Tensor) -> None:
        drawn = batch > 0
        self.sizes.append(int(drawn.sum()))
        self.repeats += int(batch.sum()) - self.sizes[-1]
        self.draws += drawn
        self.drawn_moves += moves * drawn

    def heard_steps(self) -> Iterator[tuple[NDArray[np.float64], NDArray[np.bool_]]]:
        """The moves [rows] and who was drawn [rows], for each step whose passes were heard."""
        return ((s["moves"].astype(np.float64), s["drawn"]) for s in self._steps if s["was_heard"])

    def mean_move(self, rows: slice = slice(None)) -> float:
        """The mean move of these rows when they were drawn: 1/σ under DP-SGD."""
        return float(self.drawn_moves[rows].sum() / self.draws[rows].sum().clamp(min=1))

    def steepness_ratio(self) -> float:
        """The mean move of the steep rows over that of the others: 1 if both are clipped."""
        return self.mean_move(slice(1, None, 2)) / max(self.mean_move(slice(0, None, 2)), 1e-9)

    def scores(self) -> Tensor:
        """Each canary's log-likelihood ratio [canaries], at the pilots' rate and mean move.

        It rests on the weights alone. Which canaries were drawn plays no part.
        """
        pilots = self.rows.pilots
        shift = min(max(self.mean_move(pilots), 0.05), _WIDEST_MOVE)
        rate = np.clip(float(self.draws[pilots].mean()) / len(self.sizes), 1e-6, 1 - 1e-6)
        total = np.zeros(len(self.rows.member))
        for step in self._steps:
            moves = step["moves"][self.rows.canaries].clip(-_WIDEST_MOVE, _WIDEST_MOVE)
            total += np.logaddexp(shift * moves - shift**2 / 2 + np.log(rate), np.log1p(-rate))
        return torch.from_numpy(total)
