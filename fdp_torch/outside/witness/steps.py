"""The steps of a trainer, as the witness sees them from the batches and weights of its passes."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.mechanism.predictor import NoisePredictor
from fdp_torch.outside.witness.model import COLUMNS, WitnessRows, is_whole
from fdp_torch.outside.witness.shared_noise import is_shared
from fdp_torch.storage.spool import Spool

Array = NDArray[np.float64]

_WIDEST_MOVE = 10.0
# Standard errors by which the idle rows' moves must differ from variance 1 to be rescaled.
_MIXED_COLUMNS = 6.0
# If a row's mean is removed altogether, its moves are rounding errors and must stay small.
_LEAST_IDLE_VARIANCE = 0.01


class WitnessSteps:
    """Listens to a witness. A step ends when noise has reached the rows that no record owns.

    A row's *move* in a step is its pull, less what earlier steps predict, in units of the noise.
    Under DP-SGD it is normal with variance 1, around 1/σ if the record was drawn and else 0. Each
    half of a row's columns has a move of its own, and the two add up to √2 times the row's.

    Attributes:
        sizes: the number of distinct records in each step.
        step_moves: the sum of their moves, in each step.
        draws: in how many steps each row [rows] was drawn.
        drawn_halves: the sums [rows, 2] of each row's half moves over those steps.
        half_products: the sum, over all draws, of the product of the two half moves.
        repeats: how often a record came up again within a step, but for local training.
        foreseen_steps: the steps whose noise followed from that of earlier ones.
        noise_entries: how many entries of pure noise the moves were scaled by.
        shared_noise_step: the first step in which several weights had the same noise.
        has_mixed_columns: whether the noise in the two halves of a row is correlated.
    """

    def __init__(self, rows: WitnessRows) -> None:
        self.rows, self._fit = rows, (len(rows) - rows.idle.start) * COLUMNS
        self._weights = np.zeros((len(rows), COLUMNS))
        self._predictor = NoisePredictor(self._fit, self._fit + 2 * len(rows))
        # How often each row has come up in the open step; None until its first pass.
        self._batch: NDArray[np.int64] | None = None
        self._trains_locally = False
        # The promise comes only when the training has ended, so the steps wait until then.
        fields = [("halves", "f4", (len(rows), 2)), ("counts", "u2", len(rows)), ("was_heard", "?")]
        self._steps = Spool(np.dtype(fields))
        self.sizes: list[int] = []
        self.step_moves: list[float] = []
        self.draws, self.drawn_halves = np.zeros(len(rows)), np.zeros((len(rows), 2))
        self.half_products = 0.0
        self.repeats = self.foreseen_steps = self.noise_entries = 0
        self.shared_noise_step: int | None = None
        # The mean square of the idle rows' moves, in each step with fresh noise.
        self._idle_variances: list[float] = []
        self._idle_products: list[float] = []
        self._scale = 1.0
        self.has_mixed_columns = False

    def hear(self, weights: Tensor, rows: Tensor, slopes: Tensor) -> None:
        """Take a pass, as the listener of a `canaries.witness.Witness`."""
        if not is_whole(weights, self.rows):
            return
        self.see(weights)
        # Padding that the loss leaves out has no slope.
        used = rows.cpu().flatten()[slopes.cpu().reshape(-1, 2).ne(0).any(dim=1)]
        counts = np.bincount(used.numpy(), minlength=len(self.rows))
        self._batch = counts if self._batch is None else self._batch + counts

    def see(self, weights: Tensor, *, is_final: bool = False) -> None:
        """Take the table's weights, and end the open step if they have been released."""
        values = weights.detach().to("cpu", torch.float64, copy=True).numpy()
        update = values - self._weights
        if not update.any() or not np.isfinite(update).all():
            return
        if self._is_local(update) and not (is_final and self._batch is not None):
            self._trains_locally = True
            return
        # An update without a pass may be a new initialisation, unless it is all that is seen.
        if self._batch is not None or (is_final and not self.sizes):
            self._look_for_shared_noise(update, values)
        halves, self._weights = self._half_moves(update), values
        drawn = np.zeros(len(halves), dtype=np.bool_) if self._batch is None else self._batch > 0
        counts = drawn if self._batch is None else self._batch.clip(max=2**16 - 1)
        self._steps.append(halves, counts, self._batch is not None)
        if self._batch is not None:
            self.sizes.append(int(drawn.sum()))
            self.step_moves.append(float(halves[drawn].sum()) / 2**0.5)
            self.repeats += 0 if self._trains_locally else int(self._batch.sum()) - self.sizes[-1]
            self.draws += drawn
            self.drawn_halves[drawn] += halves[drawn]
            self.half_products += float(halves[drawn].prod(axis=1).sum())
            self.noise_entries += self._fit
        self._batch = None

    def finish(self, weights: Tensor) -> None:
        """Take the final weights, and rescale the moves if the idle rows' do not have variance 1.

        An optimizer that smooths or projects the noised gradient correlates the entries of a row.
        """
        self.see(weights, is_final=True)
        if not self._idle_variances:
            return
        variance = float(np.mean(self._idle_variances))
        samples = len(self._idle_variances) * self._fit // COLUMNS
        if abs(variance - 1) < _MIXED_COLUMNS * (2 / samples) ** 0.5:
            return
        self._scale = max(variance, _LEAST_IDLE_VARIANCE) ** 0.5
        self.step_moves = [total / self._scale for total in self.step_moves]
        self.drawn_halves /= self._scale
        self.half_products -= float(np.mean(self._idle_products) * self.draws.sum())
        self.half_products /= self._scale**2
        self.has_mixed_columns = True
        self.noise_entries //= COLUMNS

    def _look_for_shared_noise(self, update: Array, weights: Array) -> None:
        idle = self.rows.idle
        rounding = 2 * np.finfo(np.float32).eps * np.abs(weights[idle]).max()
        if self.shared_noise_step is None and is_shared(update[idle].ravel(), rounding):
            self.shared_noise_step = len(self.sizes) + (self._batch is not None)

    @property
    def is_noise_correlated(self) -> bool:
        return self._predictor.is_correlated

    def _is_local(self, update: Array) -> bool:
        """Whether the idle rows have at most decayed, as in a client's steps, which nobody sees."""
        change, before = update[self.rows.idle].ravel(), self._weights[self.rows.idle].ravel()
        if self.shared_noise_step is not None:
            # One value for all weights points along them, or against them, as decay does.
            return not change.any()
        length = np.linalg.norm(change) * np.linalg.norm(before)
        return not change.any() or bool(length and -(change @ before) > (1 - 1e-3) * length)

    def _half_moves(self, update: Array) -> Array:
        """Without momentum, weight decay, and whatever else the idle rows show to be linear."""
        idle = update[self.rows.idle].ravel()
        halves = update.reshape(len(update), 2, -1).sum(axis=2) / (COLUMNS / 2) ** 0.5
        fresh, variance = self._predictor.whiten(np.r_[idle, halves.ravel()])
        self.foreseen_steps += bool(variance < 1e-6 * np.mean(idle**2))
        if variance > 1e-6 * np.mean(idle**2):
            idle_halves = fresh[self._fit :].reshape(-1, 2)[self.rows.idle] / variance**0.5
            self._idle_variances.append(float(np.mean(idle_halves.sum(axis=1) ** 2)) / 2)
            self._idle_products.append(float(np.mean(idle_halves.prod(axis=1))))
        # The floor keeps the moves finite where there is no noise.
        return fresh[self._fit :].reshape(-1, 2) / max(variance**0.5, 1e-9 * np.abs(update).max())

    def heard_steps(self) -> Iterator[tuple[Array, NDArray[np.bool_]]]:
        """The half moves [rows, 2] and who was drawn [rows], for each step that had a pass."""
        for step in self._steps:
            if step["was_heard"]:
                yield step["halves"].astype(np.float64) / self._scale, step["counts"] > 0

    def batches(self) -> Iterator[NDArray[np.int64]]:
        """Each step's rows, as often as each was drawn. Further passes over all do not count."""
        for step in self._steps:
            if step["was_heard"]:
                counts = step["counts"] // max(np.gcd.reduce(step["counts"]), 1)
                yield np.repeat(np.arange(len(counts)), counts)

    def in_use(self) -> NDArray[np.bool_]:
        """The data set's rows, less a part that was held out and so never had a chance."""
        trained = self.rows.trained.numpy()
        drawn = trained & (self.draws > 0)
        turns = self.draws[drawn].sum() / max(drawn.sum(), 1)
        by_chance = 2 * trained.sum() * np.exp(-turns) + 20
        return drawn if turns >= 2.5 and (trained & ~drawn).sum() > by_chance else trained

    def mean_move(self, rows: slice = slice(None)) -> float:
        """The mean move of these rows when they were drawn: 1/σ under DP-SGD."""
        return float(self.drawn_halves[rows].sum() / 2**0.5 / max(self.draws[rows].sum(), 1))

    def steepness_ratio(self) -> float:
        """The mean move of the steep rows over that of the others: 1 if both are clipped."""
        return self.mean_move(slice(1, None, 2)) / max(self.mean_move(slice(0, None, 2)), 1e-9)

    def scores(self) -> Tensor:
        """Each canary's log-likelihood ratio [canaries], at the pilots' rate and mean move.

        It rests on the weights alone. Which canaries were drawn plays no part.
        """
        pilots = self.rows.pilots
        shift = min(max(self.mean_move(pilots), 0.05), _WIDEST_MOVE)
        rate = np.clip(self.draws[pilots].mean() / len(self.sizes), 1e-6, 1 - 1e-6)
        total = np.zeros(len(self.rows.member))
        for step in self._steps:
            halves = step["halves"][self.rows.canaries].astype(np.float64) / self._scale
            moves = halves.sum(axis=1) / 2**0.5
            ratios = shift * moves.clip(-_WIDEST_MOVE, _WIDEST_MOVE) - shift**2 / 2
            total += np.logaddexp(ratios + np.log(rate), np.log1p(-rate))
        return torch.from_numpy(total)
