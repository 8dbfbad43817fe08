"""Clipping made-up per-record gradients with the user's own optimizer.

The checks say which entries of a gradient hold which amount. Those gradients are put where
``backward()`` leaves the real ones, and the clipped sum comes back in units of the clipping norm C.
No record, model or loss takes part.
"""

import contextlib
import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.opacus import dry_run
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.sketch import as_vector, is_sketched
from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox
from fdp_torch.instrument.tensors import as_array, joint_norm
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload

# The sum of more equal squares than this would lose a part in a hundred in float32.
_MOST_SPREAD = 2**20
# In units of C: so long that any bound cuts it, and still finite in half precision.
_VERY_LONG = 1e3
# Clipped on its own, a tensor keeps the same length whatever the others hold, up to bfloat16's
# rounding of 0.4% an operation. Clipped together with as many again, it keeps 29% less.
_SAME_LENGTH = 0.02

_Entries = dict[int, Tensor | slice]
"""Some flat entries of each parameter, by its id."""


class OpacusRows:
    """The checks' `RowClipper`.

    Attributes:
        rows_per_record: how many rows the clipping expects of each record.
        one_by_one: whether the training clips each record in a pass of its own.
    """

    def __init__(self, gradients: Gradients) -> None:
        self._gradients = gradients
        self.rows_per_record = 1
        self.one_by_one = False

    @property
    def _trained(self) -> list[Tensor]:
        return self._gradients.optimizer.params

    def clip_rows(
        self, positions: Sequence[Indices], amounts: Sequence[float], after: Sequence[float] = ()
    ) -> Array:
        """The clipped sum, as a linear sketch, of one record for each of the ``amounts``.

        Args:
            positions: each tensor's flat entries at which a record's gradient holds its amount.
            after: the amounts of records that are clipped first, as the step before.
        """
        if self.one_by_one and len(amounts) > 1:
            return np.sum([self.clip_rows(positions, [each], after) for each in amounts], axis=0)
        return self._clipped_at(positions, [amounts], after)

    def clip_pieces(self, positions: Sequence[Indices], amounts: Sequence[float]) -> Array:
        """The same for one batch, in which each record is a physical batch of its own."""
        return self._clipped_at(positions, [[amount] for amount in amounts])

    def _clipped_at(
        self,
        positions: Sequence[Indices],
        pieces: Sequence[Sequence[float]],
        after: Sequence[float] = (),
    ) -> Array:
        joined = upload(torch.from_numpy(np.concatenate(positions)), self._gradients.device)
        parts = joined.split([len(each) for each in positions])
        pairs = zip(self._gradients.parameters, parts, strict=True)
        places = {id(parameter): part.to(parameter.device) for parameter, part in pairs}

        def read(sums: list[Tensor]) -> Array:
            # Of a large tensor, the positions are read exactly, and only the rest is sketched.
            exact = []
            for total, parameter in zip(sums, self._trained, strict=True):
                if is_sketched(total):
                    exact.append(total[places[id(parameter)]])
                    total.index_fill_(0, places[id(parameter)], 0)
            return as_vector(exact + sums, exact=False)

        *earlier_pieces, amounts = pieces
        return self._clipped(dict(places), amounts, read, after, earlier_pieces)

    def clip_spread_row(self, size: float) -> float:
        """The length that is left of a gradient of this ``size``, with very many tiny entries."""
        count = sum(min(parameter.numel(), _MOST_SPREAD) for parameter in self._trained)
        entries: _Entries = {id(parameter): slice(_MOST_SPREAD) for parameter in self._trained}

        def read(sums: list[Tensor]) -> Array:
            return np.array(joint_norm([total.float() for total in sums]))

        return float(self._clipped(entries, [size / count**0.5], read))

    def tensor_norms(self) -> Array | None:
        """Each tensor's own clipping norm; None if what it keeps depends on the others."""
        together = self._lengths_kept(self._trained)
        if len(self._trained) < 2:
            return None
        for half in slice(0, None, 2), slice(1, None, 2):
            apart = self._lengths_kept(self._trained[half])
            if not np.allclose(apart[half], together[half], rtol=_SAME_LENGTH):
                return None
        return together

    def takes_norms_from_rows(self) -> bool:
        """Whether the clipping cuts a long made-up row and a longer one to the same length.

        Otherwise its arguments may hold the real rows' norms or factors, which fit no other rows.
        """
        entries: _Entries = {id(parameter): slice(1) for parameter in self._trained}

        def read(sums: list[Tensor]) -> Array:
            return as_array(torch.cat([total[:1].float() for total in sums]))

        empty = self._clipped(entries, [0], read)
        long = self._clipped(entries, [_VERY_LONG / 10], read)
        longer = self._clipped(entries, [_VERY_LONG], read)
        return bool(np.linalg.norm(longer - long) < np.linalg.norm(long - empty))

    def _lengths_kept(self, chosen: Sequence[Tensor]) -> Array:
        """What each tensor keeps of a gradient that is very long in the ``chosen`` ones."""
        entries: _Entries = {id(parameter): slice(0) for parameter in self._trained}
        entries |= {id(parameter): slice(1) for parameter in chosen}

        def read(sums: list[Tensor]) -> Array:
            return as_array(torch.stack([total.float().norm() for total in sums]))

        return self._clipped(entries, [_VERY_LONG], read)

    def _clipped(
        self,
        entries: _Entries,
        amounts: Sequence[float],
        read: Callable[[list[Tensor]], Array],
        after: Sequence[float] = (),
        earlier_pieces: Sequence[Sequence[float]] = (),
    ) -> Array:
        """What ``read`` makes of the flat clipped sums. It may write to those that are sketched."""
        gradients = self._gradients
        norm = gradients.arguments.clipping_norm()

        def clip() -> Array:
            owned = [gradients.optimizer, gradients.arguments.values]
            with sandbox(owned, device=gradients.device) as box, torch.no_grad():
                dry_run.empty(gradients, box)
                optimizers_norm = copy.copy(gradients.optimizer.max_grad_norm)
                if after:
                    self._plant(entries, np.multiply(after, norm), box)
                    dry_run.clip(gradients)
                    dry_run.end_step(gradients, box)
                for piece in earlier_pieces:
                    self._plant(entries, np.multiply(piece, norm), box)
                    dry_run.clip(gradients)
                    dry_run.end_piece(gradients, box)
                    # A norm that the clipping has moved is judged on the real pieces.
                    box.replace(gradients.optimizer, max_grad_norm=optimizers_norm)
                self._plant(entries, np.multiply(amounts, norm), box)
                sums = dry_run.clip(gradients)
                dry_run.drop_rows(gradients)
                may_write = any(map(is_sketched, sums))
                with contextlib.nullcontext() if may_write else box.own_work():
                    return read([total.reshape(-1) for total in sums])

        return gradients.with_room(clip) / norm

    def _plant(self, entries: _Entries, amounts: Array, box: Sandbox) -> None:
        """Give each parameter its gradients, as ``backward()`` would."""
        with box.own_work() as made:
            column = torch.from_numpy(np.repeat(amounts, self.rows_per_record))[:, None]
            kinds = {(parameter.dtype, parameter.device) for parameter in self._trained}
            columns = {(dtype, device): upload(column.to(dtype), device) for dtype, device in kinds}
            for parameter in self._gradients.optimizer.params:
                rows = parameter.new_zeros(len(column), parameter.numel())
                rows[:, entries[id(parameter)]] = columns[parameter.dtype, parameter.device]
                parameter.grad_sample = rows.view(-1, *parameter.shape)
                # For clipping that starts from the batch's gradient.
                parameter.grad = parameter.grad_sample.mean(dim=0)
                made += [rows, parameter.grad]
