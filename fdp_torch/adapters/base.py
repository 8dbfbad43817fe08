"""What the monitors share: their options' defaults, and what they show of their audit."""

import contextlib
import itertools
from typing import TypedDict

import numpy as np

from fdp_torch.adapters.peers import is_in_process_group, shared_store
from fdp_torch.canaries.placement import Canaries
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.results.findings import Finding
from fdp_torch.runtime.internals import MissingInternalError

_seeds_drawn = itertools.count()


def shared_seed() -> int:
    """A fresh seed. In a process group, all take that of the first to ask."""
    # fdp-watch fixes NumPy's entropy in the runs that it compares, so a script's own monitor gets
    # the same seed in each.
    seed = int(np.random.SeedSequence().generate_state(1)[0])
    if is_in_process_group():
        # Without the store the processes cannot meet either, and their reports say so.
        with contextlib.suppress(MissingInternalError):
            key = str(next(_seeds_drawn))
            return int(shared_store("seeds").compare_set(key, "", str(seed)))
    return seed


class SeedAndPassive(TypedDict):
    """These fields of `Options`."""

    seed: int
    passive: bool
    unnamed: tuple[str, ...]


def seed_and_passive(seed: int | None, passive: bool | None) -> SeedAndPassive:
    """By default a new audit takes a fresh seed and only watches, and a resumed one goes on."""
    given = {"seed": seed, "passive": passive}
    return SeedAndPassive(
        seed=shared_seed() if seed is None else seed,
        passive=True if passive is None else passive,
        unnamed=tuple(name for name, value in given.items() if value is None),
    )


class WatchedRun:
    """The part of `Monitor` and `LoopMonitor` that may be read at any time."""

    def __init__(self, audit: RunAudit) -> None:
        self._audit = audit

    @property
    def steps(self) -> int:
        """The logical steps seen so far."""
        return self._audit.journal.step

    @property
    def canaries(self) -> Canaries:
        """Their ``coordinates`` in the flattened, joined parameters, and which are ``member``."""
        return self._audit.canaries

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The violations so far, earliest first."""
        return self._audit.journal.findings

    @property
    def violated(self) -> bool:
        """Whether anything has been found. Reading it costs no significance: stop on it."""
        return bool(self.findings)

    @property
    def status(self) -> str:
        """A few words for a progress bar."""
        return self._audit.status
