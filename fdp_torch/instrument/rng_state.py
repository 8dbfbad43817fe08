"""Controlling the random numbers of a program that is not ours.

`seed_everything` makes a run repeatable. `RngState` goes further, so that runs on different data
draw the same numbers, or other numbers from chosen generators only.
"""

import itertools
import pickle
import random
import zlib
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
import torch

from fdp_torch.instrument.patches import Around, Patches
from fdp_torch.instrument.random_operators import OneDrawPerOperator
from fdp_torch.runtime.internals import numpy_
from fdp_torch.runtime.seeding import derive_seed

_PlainSeed = int | float | str | bytes | np.integer


class Rng(Enum):
    """A library's global generator, with the generators that the program makes from it."""

    TORCH = "torch"
    NUMPY = "numpy"
    PYTHON = "python"


def seed_everything(patches: Patches, seed: int) -> None:
    """Seed the global generators, and those of NumPy's that the program gives no seed."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)
    count = itertools.count()
    module, name = numpy_.entropy_source()
    patches.set(module, name, lambda _bits: derive_seed(seed, "entropy", next(count)))


def rng_checksums() -> dict[Rng, int]:
    """A checksum of each global generator's state."""
    return {
        Rng.TORCH: zlib.crc32(torch.get_rng_state().numpy().tobytes()),
        Rng.NUMPY: zlib.crc32(pickle.dumps(np.random.get_state())),
        Rng.PYTHON: zlib.crc32(pickle.dumps(random.getstate())),
    }


class RngState:
    """Seeds a run, and keeps its generators in step with those of other runs with that seed.

    Args:
        patches: the control lasts until they are undone.
        seed: the one that the runs share.
        diverging: the generators that give other numbers once `diverge` has been called.
        replaces_seeds: whether the seeds that the program sets give way to ours.

    Attributes:
        operators: torch's random operators go through it.
    """

    def __init__(
        self,
        patches: Patches,
        seed: int,
        diverging: frozenset[Rng],
        *,
        replaces_seeds: bool = False,
    ) -> None:
        self._patches = patches
        self._seed = seed
        self._diverging = diverging
        # What is mixed into each diverging generator's seeds; empty until `diverge`.
        self._salts: dict[Rng, int] = {}
        seed_everything(patches, seed)
        self.operators = OneDrawPerOperator(patches)
        # Taken before they are wrapped, so that our own seeds stay as they are.
        self._seed_python = random.seed
        self._seed_numpy = np.random.seed
        if replaces_seeds:
            self._replace_seeds()

    def _replace_seeds(self) -> None:
        """Make a program repeat that takes its seeds from the clock or from the system."""
        setters = {
            Rng.TORCH: [(torch, "manual_seed"), (torch.random, "manual_seed")],
            Rng.NUMPY: [(np.random, "seed"), (np.random, "default_rng")],
            Rng.PYTHON: [(random, "seed")],
        }
        for rng, functions in setters.items():
            around = self._with_our_seed(rng)
            for module, name in functions:
                self._patches.wrap(module, name, around)
        for module in (torch, torch.random):
            self._patches.wrap(module, "seed", lambda _: torch.manual_seed(None).initial_seed())

    def _with_our_seed(self, rng: Rng) -> Around:
        """The n-th seed that a program sets becomes our n-th, and equal seeds stay equal."""
        places: dict[object, int] = {}

        def around(original: Callable[..., Any], *args: object, **kwargs: object) -> Any:
            seed = _seed_among(args, kwargs)
            if not isinstance(seed, _PlainSeed | None):
                return original(*args, **kwargs)
            # No seed asks for a fresh one, which equals no other.
            place = places.setdefault(object() if seed is None else seed, len(places))
            return original(derive_seed(self._seed, "own", place, self._salts.get(rng, 0)) % 2**32)

        return around

    def diverge(self) -> None:
        """Draw other numbers from here on, even if the program sets its own seeds again."""
        if self._salts:
            return
        self._salts = {rng: derive_seed(self._seed, rng.value) % 2**31 for rng in self._diverging}
        if Rng.TORCH in self._salts:
            self.operators.salt = self._salts[Rng.TORCH]
        if Rng.NUMPY in self._salts:
            self._patches.wrap(np.random, "seed", _with_other_seed)
            self._patches.wrap(np.random, "default_rng", _with_other_seed)
            np.random.seed(self._seed % 2**32)
        if Rng.PYTHON in self._salts:
            self._patches.wrap(random, "seed", _with_other_seed)
            random.seed(self._seed)

    def realign(self, step: int, of: str = "step") -> None:
        """Put the global generators where every run has them after this step, whatever it drew."""
        seed = derive_seed(self._seed, of, step) % 2**31
        self._seed_python(seed ^ self._salts.get(Rng.PYTHON, 0))
        self._seed_numpy(seed ^ self._salts.get(Rng.NUMPY, 0))
        torch.default_generator.manual_seed(seed)


def _seed_among(args: tuple[object, ...], kwargs: dict[str, object]) -> object:
    """The first argument of a call, whatever its library names it; None if there is none."""
    return next(iter([*args, *kwargs.values()]), None)


def _with_other_seed(original: Callable[..., Any], *args: object, **kwargs: object) -> Any:
    """Call a function whose first argument is a seed, with another seed that follows from it."""
    seed = _seed_among(args, kwargs)
    if seed is None:
        seed = int(np.random.SeedSequence().generate_state(1)[0])
    if not isinstance(seed, int | np.integer):
        return original(*args, **kwargs)
    return original(derive_seed(abs(int(seed)), "other") % 2**32)
