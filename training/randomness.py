"""The generators of a run's noise, batches and augmentation."""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Iterator
from typing import Any

import torch

from fdp_torch.runtime.seeding import (
    STATE_BYTES,
    derive_seed,
    fill_generator,
    forked_generators,
    seed_global_generators,
    seeded_generator,
)

from .world import World


def public_seed(config: dict[str, Any]) -> int:
    """The seed of what need not be secret: the first weights and the canary records."""
    return 0 if config["seed"] is None else config["seed"]


@contextlib.contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Let the user's code draw from global generators that follow ``seed``, for this block."""
    with forked_generators([device]):
        seed_global_generators(seed, device)
        yield


def _shared_entropy(count: int, world: World) -> bytes:
    """Random bytes from the system, the same in every process."""
    own = torch.tensor(list(os.urandom(count)), dtype=torch.uint8)
    return bytes(world.from_first(own).tolist())


def fresh_canary_seed(world: World) -> int:
    """A seed for the monitor, the same in every process. It is public, and fits a JSON number."""
    return int(world.from_first(torch.tensor(secrets.randbits(53))))


class Randomness:
    """Generators that follow ``seed``, or without one take their whole state from the system.

    The privacy rests on all three being unknown. That includes the augmentation, because one more
    record in a batch shifts the crops and flips of all that follow it.

    Attributes:
        batches: on the CPU, and the same in every process.
        seed: that of the augmentation and of planted faults; a secret of 256 bits if none is given.
    """

    def __init__(self, seed: int | None, world: World) -> None:
        self._rank = world.rank
        self._is_secret = seed is None
        self.augmentation = torch.Generator(world.device)
        if seed is None:
            self.seed = int.from_bytes(_shared_entropy(32, world), "little")
            self.batches = fill_generator(torch.Generator(), _shared_entropy(STATE_BYTES, world))
            self.noise = fill_generator(torch.Generator(world.device), os.urandom(STATE_BYTES))
        else:
            self.seed = seed
            self.batches = seeded_generator(seed, "batches")
            self.noise = seeded_generator(seed, "noise", device=world.device)

    def begin_step(self, step: int) -> None:
        """Start the augmentation anew from the step, so that no process has a state of its own."""
        self._restart(self.augmentation, "augment", step, self._rank)

    def restart_global_generator(self, step: int) -> None:
        """The same for torch's own generator on the device, from which dropout draws."""
        device = self.augmentation.device
        generator = torch.Generator(device)
        self._restart(generator, "dropout", step, self._rank)
        if device.type == "cpu":
            torch.set_rng_state(generator.get_state())
        else:
            torch.get_device_module(device).set_rng_state(generator.get_state(), device)

    def _restart(self, generator: torch.Generator, *purpose: str | int) -> None:
        if self._is_secret:
            key = repr((self.seed, *purpose)).encode()
            fill_generator(generator, hashlib.shake_256(key).digest(STATE_BYTES))
        else:
            generator.manual_seed(derive_seed(self.seed, *purpose))

    def began_like(self, state: dict[str, Any]) -> bool:
        """Whether a seeded run's ``state`` comes from the same seed."""
        stored = torch.Generator().set_state(state["batch_generator"])
        return stored.initial_seed() == self.batches.initial_seed()

    def state_dict(self) -> dict[str, Any]:
        return {
            "batch_generator": self.batches.get_state(),
            "noise_generator": self.noise.get_state(),
            "secret": self.seed if self._is_secret else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.batches.set_state(state["batch_generator"])
        self.noise.set_state(state["noise_generator"])
        if self._is_secret:
            self.seed = state["secret"]
