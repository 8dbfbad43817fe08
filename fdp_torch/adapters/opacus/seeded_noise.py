"""Telling whether an optimizer's noise comes from a generator that was given a fixed seed.

Whoever knows that seed can draw the noise again and take it away, so the report says so.
"""

import hashlib
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# Seeds known to be the same in every run: that of a torch.Generator() that was given none.
# fdp-watch adds those that it has seen a script set.
FIXED_SEEDS = frozenset({67280421310721})
# The system's seeds have 53 bits or more, so one of them is below this once in two million times.
_CHOSEN_BELOW = 2**32


def _generator_of(optimizer: "DPOptimizer") -> torch.Generator | None:
    """The one that Opacus would draw from; None on a device that does not show its own."""
    if optimizer.generator is not None:
        return optimizer.generator
    device = optimizer.params[0].device
    if device.type == "cpu":
        return torch.default_generator
    generators = getattr(torch.get_device_module(device), "default_generators", None)
    return generators[device.index] if generators else None


def noise_rng_state(optimizer: "DPOptimizer") -> int | None:
    """A checksum of the state of the generator that Opacus would draw from, if that shows one."""
    generator = _generator_of(optimizer)
    try:
        state = None if generator is None else generator.get_state().numpy().tobytes()
    except RuntimeError:
        return None
    return int.from_bytes(hashlib.blake2b(state, digest_size=8).digest(), "big") if state else None


class SeedWatch:
    """A seeded generator counts only if it moves, since the noise may come from elsewhere."""

    def __init__(self) -> None:
        self._before: tuple[torch.Generator, Tensor] | None = None

    def before_noising(self, optimizer: "DPOptimizer") -> None:
        """Note the state of the optimizer's generator, if its seed is a fixed one."""
        generator = _generator_of(optimizer)
        if generator is None:
            return
        try:
            seed = generator.initial_seed()
            if seed < _CHOSEN_BELOW or seed in FIXED_SEEDS:
                self._before = generator, generator.get_state()
        except RuntimeError:
            # A secure generator has neither a seed nor a state.
            return

    def has_drawn(self) -> bool:
        """Whether a seeded generator has moved since `before_noising`."""
        if self._before is None:
            return False
        generator, state = self._before
        self._before = None
        return not torch.equal(generator.get_state(), state)
