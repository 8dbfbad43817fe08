"""The program's own loop as a probe: its loader gives our batches, and each round is undone.

A round begins when the loop asks its loader for a batch, and ends when it asks again after it has
clipped. A `Request` says which records the round's batches hold. The `Answer` is the clipped sum
that the loop made of them. A round runs in a sandbox, so the next starts from the same state.

A *probe* is a way to take records of our choosing through the user's own model, loss and clipping.
"""

import contextlib
import enum
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.opacus.workbench import OutputGain, Workbench
from fdp_torch.adapters.sketch import as_vector
from fdp_torch.instrument.interpose import Call, Interposer
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.reachable import TRAINING_PARTS, reachable
from fdp_torch.instrument.probing.sandbox import Sandbox
from fdp_torch.instrument.variables import program_variables
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.internals.opacus_ import without_skipped_steps

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# A loop that takes this many batches without clipping one does not use them as they come. Its
# probe is then reported as not made. Loops that accumulate gradients take far fewer for a step.
_MOST_BATCHES = 256


@dataclass(frozen=True, kw_only=True)
class Request:
    """One round: the batches that the loop takes up to its next clipping.

    Attributes:
        batches: the records of the first batches.
        filler: the records of all later ones.
        gain: a factor on the gradient at the model's output.
        seed: for randomness that cannot be held still.
        exact: otherwise a large model's sum comes as a short linear sketch.
        after: the records of a step before, of which only the update is undone.
    """

    batches: Sequence[Sequence[object]]
    filler: Sequence[object]
    gain: float = 1.0
    seed: int = 0
    exact: bool = False
    after: Sequence[object] = ()


class Answer(NamedTuple):
    """What the loop made of a request.

    Attributes:
        total: the clipped sum, in units of C.
        batches: how many it took for that.
        rows: how many per-record gradients it clipped; None if it left none.
        has_gained: whether the request's gain took effect.
        is_coarse: whether it computed in less than float32's precision.
        is_adaptive: whether the clipping norm changed with the batch.
    """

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


Ask = Callable[[Request], Answer | NoAnswer]
"""Has the loop make one round."""


@dataclass
class _Step:
    """What the loop has done in one step of a round. A request with ``after`` has two steps.

    Attributes:
        first_norm: the clipping norm C when the step began.
        total: the clipped sum so far, in units of ``norm``, which is C as it was last seen.
    """

    is_step_before: bool
    first_norm: float
    batches: int = 0
    rows: int | None = 0
    total: Array | None = None
    norm: float = 1.0
    is_noised: bool = False
    is_adaptive: bool = False

    @property
    def is_over(self) -> bool:
        if self.batches == _MOST_BATCHES:
            return True
        # In the step before, a sum that is not noised yet goes on into the next batch by right.
        return self.total is not None and (self.is_noised or not self.is_step_before)


@dataclass
class _Round:
    """A request under way. ``weights`` pairs each trained tensor with its values at the start."""

    request: Request
    box: Sandbox
    gain: OutputGain
    weights: list[tuple[Tensor, Tensor]]
    step: _Step

    def next_records(self) -> Sequence[object]:
        chosen = [self.request.after] if self.step.is_step_before else self.request.batches
        place = self.step.batches
        self.step.batches += 1
        return chosen[place] if place < len(chosen) else self.request.filler

    @torch.no_grad()
    def undo_update(self, norm: float) -> None:
        """End the step before. All else that it has left stays, such as the clipping ``norm``."""
        for tensor, values in self.weights:
            tensor.copy_(values)
        self.box.reseed()
        self.step = _Step(is_step_before=False, first_norm=norm)

    def answer(self) -> Answer | NoAnswer:
        step = self.step
        if step.total is None or step.is_step_before:
            return NoAnswer.KEPT
        return Answer(
            total=step.total,
            batches=step.batches,
            rows=step.rows,
            has_gained=self.gain.has_fired,
            is_coarse=self.box.is_coarse,
            is_adaptive=step.is_adaptive,
        )


class LoopRounds:
    """Call `batch` in place of the loader.

    Args:
        bench: the training's model and optimizer.
        patches: undoes the open round and our hooks.
        exchange: takes a round's answer and gives the next request. At first there is no answer.
    """

    def __init__(
        self, bench: Workbench, patches: Patches, exchange: Callable[[Answer | NoAnswer], Request]
    ) -> None:
        self._bench = bench
        self._gradients = bench.gradients
        self._optimizer = bench.gradients.optimizer
        self._arguments = bench.gradients.arguments
        self._exchange = exchange
        self._undo_round = patches.enter_context(contextlib.ExitStack())
        self._round: _Round | None = None
        # The loop may change any model, optimizer or generator that its variables lead to.
        variables = [value for _, value in program_variables()]
        kinds = (*_GENERATORS, *TRAINING_PARTS)
        self._parts = [
            part for part, _ in reachable([], variables) if issubclass(type(part), kinds)
        ]
        patches.callback(Interposer(self._optimizer, self._gradients.clip_stage, self._clip).remove)
        patches.callback(Interposer(self._optimizer, "add_noise", self._noise).remove)

    def batch(self) -> object:
        """The loop's next batch. A round that is over is answered and undone first."""
        current = self._round
        if current is None:
            current = self._begin(self._exchange(NoAnswer.KEPT))
        elif current.step.is_over and current.step.is_step_before and current.step.is_noised:
            current.undo_update(self._arguments.noise_norm())
        elif current.step.is_over:
            answer = current.answer()
            self._undo_round.close()
            current = self._begin(self._exchange(answer))
        return self._bench.collate(list(current.next_records()))

    def _begin(self, request: Request) -> _Round:
        box = self._undo_round.enter_context(self._bench.emptied([], self._parts, request.seed))
        box.replace(self._optimizer, **without_skipped_steps(self._optimizer))
        gain = self._undo_round.enter_context(self._bench.gained(request.gain))
        weights = self._copy_weights() if request.after else []
        step = _Step(bool(request.after), first_norm=self._arguments.noise_norm())
        self._round = _Round(request, box, gain, weights, step)
        return self._round

    def _copy_weights(self) -> list[tuple[Tensor, Tensor]]:
        others = [part for part in self._parts if isinstance(part, torch.optim.Optimizer)]
        groups = [group for each in (self._optimizer, *others) for group in each.param_groups]
        tensors = {id(tensor): tensor for group in groups for tensor in group["params"]}
        return [(tensor, tensor.detach().clone()) for tensor in tensors.values()]

    def _clip(self, call: Call) -> object:
        if self._round is None or self._round.step.is_noised:
            return call()
        step = self._round.step
        rows = self._gradients.rows()
        step.rows = None if rows is None or step.rows is None else step.rows + rows
        step.norm = self._arguments.noise_norm()
        step.is_adaptive |= step.norm != step.first_norm
        outcome = call()
        if sums := self._clipped_sums():
            step.total = as_vector(sums, exact=self._round.request.exact) / step.norm
        return outcome

    def _clipped_sums(self) -> list[Tensor]:
        if self._gradients.is_sharded:
            sums = self._gradients.sums()
        else:
            sums = [getattr(parameter, "summed_grad", None) for parameter in self._optimizer.params]
        return [total for total in sums if total is not None]

    def _noise(self, call: Call) -> object:
        """A second update on the same batch is none of this round's."""
        if self._round is None or self._round.step.is_noised:
            return call()
        step = self._round.step
        step.is_noised = True
        outcome = call()
        if (call.args or call.keywords) and step.total is not None:
            # A subclass may name C only here, as the norm to which its noise is scaled.
            norm = self._arguments.noise_norm()
            step.total = step.total * (step.norm / norm)
            step.is_adaptive |= norm != step.norm
        return outcome
