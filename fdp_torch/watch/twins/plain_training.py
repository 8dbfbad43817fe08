"""The optimizers of a twin run that add no noise, of which some may train a baseline.

A *baseline* is a model that is trained without privacy only to compare with. A run can set such
optimizers aside, so that their updates are not compared, and can scramble their weights, which
shows what else depends on them. `baselines` decides which runs to make.
"""

import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim import Optimizer

from fdp_torch.instrument.live_state import parameters_of
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.runtime.user_line import line_of_call
from fdp_torch.watch.twins.trace import PlainOptimizers

# Scrambled weights are so many times as large as they were, so that the model is worse than any
# trained one, and its outputs stay finite.
_GROWTH = 2.0
_SIZE_OF_ZEROS = 0.01
# So many numbers of a weight tell it in a file. Even in half precision that is 128 bits.
_NUMBERS_IN_MARK = 8


@dataclass(frozen=True, kw_only=True)
class SetAside:
    """What a twin run leaves out of its comparison.

    Attributes:
        optimizers: the numbers of plain optimizers, in the order of their first updates.
        models: the names of their models and of copies, each with the snapshot from which on.
        saved: the names of saved values that follow them, such as an accuracy.
        scrambled: those optimizers whose weights are replaced by random ones after each update.
    """

    optimizers: frozenset[int] = frozenset()
    models: Mapping[str, int] = field(default_factory=dict)
    saved: frozenset[str] = frozenset()
    scrambled: frozenset[int] = frozenset()


class PlainTraining:
    """Numbers the plain optimizers, and scrambles the weights of those that ``aside`` names."""

    def __init__(self, aside: SetAside, seed: int) -> None:
        self._aside = aside
        self._seed = seed
        self._seen = PlainOptimizers()
        self._numbers: weakref.WeakKeyDictionary[Optimizer, int] = weakref.WeakKeyDictionary()
        self._since_private_step: set[int] = set()
        self._scrambled_weights: dict[int, list[Tensor]] = {}

    def after_update(self, optimizer: Optimizer) -> int:
        """Call after each of its updates. Gives the optimizer's number."""
        if optimizer not in self._numbers:
            self._numbers[optimizer] = len(self._seen.lines)
            self._seen.lines.append(str(line_of_call() or ""))
        number = self._numbers[optimizer]
        self._since_private_step.add(number)
        if number in self._aside.scrambled:
            self._scramble(number, parameters_of(optimizer))
        return number

    def after_private_step(self, *, is_in_same_pass: bool) -> None:
        """Call after each, with whether the one before it was in the same pass over a loader."""
        if is_in_same_pass:
            self._seen.in_private_loop |= self._since_private_step
        self._since_private_step.clear()

    def at_end(self, files: Iterable[tuple[str, bytes]]) -> PlainOptimizers:
        """What the trace says of them, given the path and the content of each written file."""
        marks = [_mark_of(weights) for weights in self._scrambled_weights.values()]
        if marks:
            for path, content in files:
                if any(mark in content for mark in marks):
                    self._seen.files_with_weights.append(path)
        return self._seen

    @torch.no_grad()
    def _scramble(self, number: int, parameters: list[Tensor]) -> None:
        if number not in self._scrambled_weights:
            generator = seeded_generator(self._seed, "scrambled", number)
            self._scrambled_weights[number] = [_random_like(each, generator) for each in parameters]
            sizes = [each.numel() for each in parameters]
            self._seen.sizes.append((max(sizes), sum(sizes)))
        for parameter, weights in zip(parameters, self._scrambled_weights[number], strict=False):
            parameter.copy_(weights)


def _random_like(parameter: Tensor, generator: torch.Generator) -> Tensor:
    size = parameter.float().square().mean().sqrt().cpu().clamp(min=_SIZE_OF_ZEROS)
    return (_GROWTH * size * torch.randn(parameter.shape, generator=generator)).to(parameter.dtype)


def _mark_of(weights: list[Tensor]) -> bytes:
    largest = max(weights, key=torch.numel)
    return largest.flatten()[:_NUMBERS_IN_MARK].view(torch.uint8).numpy().tobytes()
