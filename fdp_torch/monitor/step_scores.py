"""A step's canary scores: they are read off its record, and go to the user's file and callback."""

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

_NOT_FINITE = Remark("not_finite", "the gradient is NaN or infinite; such steps are not scored.")
_DIVERGED = Remark(
    "diverged",
    "the gradient became NaN or infinite, and has stayed so. The training has diverged, and those "
    "steps were not scored.",
    warning=True,
)


def scores_of(record: StepRecord, member: Tensor) -> StepScores | None:
    """The step at the canaries' coordinates; None if it was not seen or is not finite."""
    if record.released is None or record.clipped is None or not record.is_finite:
        return None
    at = record.coordinates.canary_at
    released = record.released[at] / record.max_grad_norm
    residual = released - record.clipped[at] / record.max_grad_norm + record.took_part
    if record.levelling is not None and record.noise is not None:
        # A record that uses every tensor's norm is as easy to find as a canary under this noise.
        change = record.noise[at] * (record.levelling[record.coordinates.canary_tensor] - 1)
        released = released + change / record.max_grad_norm
        residual = residual + change / record.max_grad_norm
    if not record.injected:
        # The noise is additive, so canaries may join a copy of the sum after it.
        released = released + record.took_part
    if not np.isfinite(residual).all():
        return None
    return StepScores(
        step=record.step,
        released=torch.from_numpy(released),
        residual=torch.from_numpy(residual),
        took_part=torch.from_numpy(record.took_part),
        member=member,
    )


def note_unscored(record: StepRecord, journal: Journal, *, is_scored: bool) -> None:
    """Say that a step was not finite, and warn of divergence for as long as no later one is."""
    if is_scored:
        journal.warnings.pop(_DIVERGED.kind, None)
    elif record.noised is not None:
        journal.enter(_NOT_FINITE)
        # A GradScaler lets the gradient overflow on purpose, to find its scale.
        if not record.scaler_skipped:
            journal.enter(_DIVERGED)


class Outlets:
    """``stream_to`` is written at once, and ``on_step`` is called outside the monitor's guard."""

    def __init__(self, options: Options, journal: Journal) -> None:
        self._on_step = options.on_step
        self._journal = journal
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
            message = f"no more scores are streamed: {error}."
            self._journal.enter(Remark("stream", message, warning=True))
            _log.warning("no more scores are streamed: %s", error)
