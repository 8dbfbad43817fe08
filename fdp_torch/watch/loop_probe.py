"""The program's own loop as a probe: its loader gives our batches, and each round is undone."""

import contextlib
import enum
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.opacus.workbench import OutputGain, Workbench
from fdp_torch.adapters.sketch import as_vector
from fdp_torch.instrument.interpose import Interposer
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.reachable import TRAINING_PARTS, reachable
from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.instrument.variables import program_variables
from fdp_torch.monitor.wealth import Array

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# A loop that takes this many batches without clipping one does not use them as they come.
_MOST_BATCHES = 256


@dataclass(frozen=True, kw_only=True)
class Request:
    """One round: the batches that the loop takes up to its next clipping.

    Attributes:
        batches: the records of the first batches. All later ones hold the ``filler``.
        after: the records of a round before, of which only the update is undone.
    """

    batches: Sequence[Sequence[Any]]
    filler: Sequence[Any]
    gain: float = 1.0
    seed: int = 0
    exact: bool = False
    after: Sequence[Any] = ()


class Answer(NamedTuple):
    """A round's clipped sum in units of C, and the ``batches`` and ``rows`` that went into it."""

    total: Array
    batches: int
    rows: int | None
    has_gained: bool
    is_coarse: bool
    is_adaptive: bool


class NoAnswer(enum.Enum):
    """Why a round gave no clipped sum."""

    KEPT = "the loop took our batches and clipped none"
    BROKE = "the script failed in the round"


class LoopRounds:
    """Call `batch` in place of the loader. ``exchange`` takes an answer for a request.

    Before the first round there is no answer either, and ``exchange`` is given `NoAnswer.KEPT`.
    """

    def __init__(
        self, bench: Workbench, patches: Patches, exchange: Callable[[Answer | NoAnswer], Request]
    ) -> None:
        self._bench, self._gradients, self._exchange = bench, bench.gradients, exchange
        self._round = patches.enter_context(contextlib.ExitStack())
        self._request: Request | None = None
        self._given: int
        self._box: Sandbox
        self._gain: OutputGain
        self._weights: list[tuple[Tensor, Tensor]] = []
        self._start(is_before=False)
        variables = [value for _, value in program_variables()]
        kinds = (*_GENERATORS, *TRAINING_PARTS)
        self._parts = [
            each for each, _ in reachable([], variables) if issubclass(type(each), kinds)
        ]
        optimizer = self._gradients.optimizer
        for stage, around in (self._gradients.clip_stage, self._clip), ("add_noise", self._noise):
            patches.callback(Interposer(optimizer, stage, around).remove)

    def batch(self) -> Any:
        # A sum that is not noised yet goes on into the next batch by right.
        is_over = self._total is not None and (self._is_noised or not self._is_before)
        if self._request is None or is_over or self._given == _MOST_BATCHES:
            self._next_round()
        request, self._given = self._request, self._given + 1
        assert request is not None
        batches = [request.after] if self._is_before else request.batches
        records = batches[self._given - 1] if self._given <= len(batches) else request.filler
        return self._bench.collate(list(records))

    def _next_round(self) -> None:
        if self._request is not None and self._is_before and self._is_noised:
            with torch.no_grad():
                for tensor, values in self._weights:
                    tensor.copy_(values)
            self._box.reseed()
            self._start(is_before=False)
            return
        answer: Answer | NoAnswer = NoAnswer.KEPT
        if self._total is not None and not self._is_before:
            flags = self._gain.has_fired, self._box.is_coarse, self._is_adaptive
            answer = Answer(self._total, self._given, self._rows, *flags)
        self._round.close()
        request = self._request = self._exchange(answer)
        optimizer = self._gradients.optimizer
        self._box = self._round.enter_context(self._bench.emptied([], self._parts, request.seed))
        self._box.replace(optimizer, _step_skip_queue=[], _is_last_step_skipped=False)
        self._gain = self._round.enter_context(self._bench.gained(request.gain))
        trained = [each for each in self._parts if isinstance(each, torch.optim.Optimizer)]
        groups = [group for each in (optimizer, *trained) for group in each.param_groups]
        tensors = {id(p): p for group in groups for p in group["params"] if request.after}
        self._weights = [(tensor, tensor.detach().clone()) for tensor in tensors.values()]
        self._start(is_before=bool(request.after))

    def _start(self, *, is_before: bool) -> None:
        self._is_before, self._is_noised = is_before, False
        self._given = 0
        self._total: Array | None = None
        self._rows: int | None = 0
        self._is_adaptive: bool = False
        self._norm = float(self._gradients.optimizer.max_grad_norm)

    def _clip(self, call: Callable[[], Any]) -> Any:
        if self._request is None or self._is_noised:
            return call()
        gradients, rows = self._gradients, self._gradients.rows()
        self._rows = None if rows is None or self._rows is None else self._rows + rows
        norm, outcome = float(gradients.optimizer.max_grad_norm), call()
        self._is_adaptive |= norm != self._norm
        sums = [getattr(p, "summed_grad", None) for p in gradients.optimizer.params]
        sums = gradients.sums() if gradients.is_sharded else sums
        if found := [total for total in sums if total is not None]:
            self._total = as_vector(found, exact=self._request.exact) / norm
        return outcome

    def _noise(self, call: Callable[[], Any]) -> Any:
        """A second update on the same batch is none of this round's."""
        self._is_noised = True
        return call()
