"""A step's scores, and their way to the user's file and callback."""

import contextlib
import copy
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.scoring import StepScores
from fdp_torch.errors import InputError
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Remark
from fdp_torch.storage.step_scores import StepScoreWriter

_log = logging.getLogger("fdp_torch")


def scores_of(record: StepRecord, member: Tensor) -> StepScores | None:
    """The step at the canaries' coordinates; None if it was not seen or is not finite."""
    if record.released is None or record.clipped is None or not record.is_finite:
        return None
    at = record.coordinates.canary_at
    released = record.released[at] / record.max_grad_norm
    residual = released - record.clipped[at] / record.max_grad_norm + record.took_part
    if record.levelling is not None and record.noise is not None:
        # A record that uses every tensor's norm is as exposed as a canary under this noise.
        change = record.noise[at] * (record.levelling[record.coordinates.canary_tensor] - 1)
        released, residual = (x + change / record.max_grad_norm for x in (released, residual))
    # The noise is additive, so canaries may join a copy of the sum after it.
    released = released if record.injected else released + record.took_part
    if not np.isfinite(residual).all():
        return None
    return StepScores(
        step=record.step,
        released=torch.from_numpy(released),
        residual=torch.from_numpy(residual),
        took_part=torch.from_numpy(record.took_part),
        member=member,
    )


class Outlets:
    """``stream_to`` is written at once, and ``on_step`` is called outside the monitor's guard."""

    def __init__(self, options: Options, journal: Journal) -> None:
        self._on_step, self._journal = options.on_step, journal
        self._stream = StepScoreWriter(Path(options.stream_to)) if options.stream_to else None
        self._undelivered: list[StepScores] = []

    def take(self, scores: StepScores) -> None:
        if self._stream is not None:
            fields = map(Tensor.numpy, (scores.released, scores.residual, scores.took_part))
            with self._streaming():
                self._stream.write(scores.step, *fields, member=scores.member.numpy())
        if self._on_step is not None:
            # The callback may change its tensors in place, and the monitor still needs its own.
            self._undelivered.append(copy.deepcopy(scores))

    def deliver(self) -> None:
        """Call the user's ``on_step``. What that raises is the user's own, and is let through."""
        while self._undelivered and self._on_step is not None:
            self._on_step(self._undelivered.pop(0))

    def sync(self) -> None:
        if self._stream is not None:
            with self._streaming():
                self._stream.sync()

    @contextlib.contextmanager
    def _streaming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._stream = None
            self._journal.enter(Remark("stream", f"no more scores are streamed: {error}.", True))
            _log.warning("no more scores are streamed: %s", error)
