"""Giving twin runs the same random numbers, even where their data has other lengths."""

import itertools
import pickle
import random
import zlib
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from fdp_torch.instrument.patches import Patches
from fdp_torch.runtime.seeding import derive_seed, seed_device

GENERATORS = frozenset({"torch", "numpy", "python"})


def seed_everything(patches: Patches, seed: int) -> None:
    """Seed the global generators, and those of NumPy's that are given no seed."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)
    count = itertools.count()
    entropy = getattr(np.random, "bit_generator")  # noqa: B009
    patches.set(entropy, "randbits", lambda _bits: derive_seed(seed, "entropy", next(count)))


class _OneDrawEach(TorchDispatchMode):
    """A random operator takes one seed from its generator, however many numbers it needs."""

    def __init__(self) -> None:
        super().__init__()
        self.salt = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        values = (*args, *kwargs.values())
        given = next((v for v in values if isinstance(v, torch.Generator)), None)
        source = given or torch.default_generator
        places = (v if isinstance(v, torch.device) else getattr(v, "device", None) for v in values)
        device = next(filter(None, places), source.device)
        try:
            seed = int(torch.randint(2**62, (), generator=source, device=source.device)) ^ self.salt
            state = source.get_state()
        except RuntimeError:
            # A secure generator has no state.
            return func(*args, **kwargs)
        try:
            source.manual_seed(seed)
            if given is None:
                seed_device(seed, device)
            return func(*args, **kwargs)
        finally:
            source.set_state(state)


class Luck:
    """Seeds a run. After `turn`, the ``other`` generators give other numbers."""

    def __init__(self, patches: Patches, seed: int, other: frozenset[str]) -> None:
        self._patches, self._seed, self._other = patches, seed, other
        self._salts = dict.fromkeys(GENERATORS, 0)
        seed_everything(patches, seed)
        self._mode = patches.enter_context(_OneDrawEach())

    def turn(self) -> None:
        if not self._other or any(self._salts.values()):
            return
        self._salts |= {name: derive_seed(self._seed, name) % 2**31 for name in self._other}
        self._mode.salt = self._salts["torch"]
        # A program's own seeds must not undo it.
        if "numpy" in self._other:
            for name in "seed", "default_rng":
                self._patches.wrap(np.random, name, self._with_other_seed)
            np.random.seed(self._seed % 2**32)
        if "python" in self._other:
            self._patches.wrap(random, "seed", self._with_other_seed)
            random.seed(self._seed)

    def _with_other_seed(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        seed = next(iter([*args, *kwargs.values()]), None)
        if seed is None:
            seed = int(np.random.SeedSequence().generate_state(1)[0])
        if not isinstance(seed, int | np.integer):
            return original(*args, **kwargs)
        return original(derive_seed(abs(int(seed)), "other") % 2**32)

    def states(self) -> dict[str, int]:
        """A checksum of each global generator."""
        states = {
            "torch": torch.get_rng_state().numpy().tobytes(),
            "numpy": pickle.dumps(np.random.get_state()),
            "python": pickle.dumps(random.getstate()),
        }
        return {name: zlib.crc32(state) for name, state in states.items()}

    def catch_up(self, step: int) -> None:
        """Bring the generators of all twins together again, whatever each has drawn."""
        seed = derive_seed(self._seed, "step", step) % 2**31
        random.seed(seed ^ self._salts["python"])
        np.random.seed(seed ^ self._salts["numpy"])
        torch.default_generator.manual_seed(seed)
