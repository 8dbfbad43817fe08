"""How a study draws: a trial's pairs depend on the seed and the trial's number, and nothing else.

So neither the batch, the shards, the claims nor the method change the data that a trial sees.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.runtime.seeding import seeded_generator

Pairs = tuple[Tensor, Tensor]
"""Outputs with and without the record, float64 [rows, pairs]."""

Stream = Callable[[Tensor, range], Pairs]
"""Gives the next of the `segments` for some rows of a batch, [live rows] on the CPU."""

# Trials that share a generator. One each would cost more than the draws themselves.
GROUP = 25


def segments(pairs: int) -> Iterator[range]:
    """The pieces in which a trial is drawn, until ``pairs`` is reached or passed.

    >>> [len(segment) for segment in segments(300)]
    [50, 50, 50, 50, 50, 60]
    """
    start = 0
    while start < pairs:
        stop = start + min(max(50, start // 40 * 10), 4000)
        yield range(start, stop)
        start = stop


class Mechanism(ABC):
    """A source of outputs on two neighbouring inputs."""

    name: ClassVar[str]

    @abstractmethod
    def stream(self, trials: range, pairs: int, seed: int, device: torch.device) -> Stream:
        """Start these trials. A stream may leave out what lies beyond ``pairs``."""

    def own_claim(self) -> Claim | None:
        """The exact curve, or the guarantee that the mechanism advertises."""
        return None

    def most_pairs(self) -> int | None:
        """The length of a trial at which the outputs run out."""
        return None

    def without_repeats(self) -> "Mechanism":
        """This source, changed so that no trial gets one stored score twice."""
        return self

    def warnings(self, pairs: int) -> list[str]:
        """Why trials of this length could mislead."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """Everything that decides the outputs, as JSON values."""
        return {"name": self.name, **vars(self)}


class Simulated(Mechanism):
    """A mechanism whose outputs are drawn many at a time, on the device."""

    @abstractmethod
    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        """Independent outputs of this shape for each side, on the generator's device."""

    def stream(self, trials: range, pairs: int, seed: int, device: torch.device) -> Stream:
        generators = {
            group: seeded_generator(seed, "study", group, device=device)
            for group in range(trials[0] // GROUP, trials[-1] // GROUP + 1)
        }

        def draw(rows: Tensor, segment: range) -> Pairs:
            trial = rows + trials.start
            groups, place = (trial // GROUP).unique(return_inverse=True)
            # A group is drawn whole while any of it runs, so that no trial affects another.
            drawn = [self.sample((GROUP, len(segment)), generators[g]) for g in groups.tolist()]
            chosen = (place * GROUP + trial % GROUP).to(device)
            inside, outside = (torch.cat(side)[chosen] for side in zip(*drawn, strict=True))
            return inside, outside

        return draw


# Noise is drawn in single precision, which is several times faster. Its tails end where less than
# 1e-7 of the mass lies, far beyond what an audit can see.
def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, device=generator.device).double()


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Uniform on (0, 1), without the ends."""
    draws = torch.rand(shape, generator=generator, device=generator.device)
    return draws.double().add_(2**-25).clamp_(max=1 - 2**-25)


def laplace(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Laplace noise of scale 1."""
    signed = uniform(shape, generator).mul_(2).sub_(1)
    return (1 - signed.abs()).log_().copysign_(signed)
