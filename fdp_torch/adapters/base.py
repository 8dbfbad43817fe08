"""What the monitors share: their options' defaults, and what they show of their audit."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from torch import distributed

from fdp_torch.adapters.peers import shared_store
from fdp_torch.canaries.placement import Canaries
from fdp_torch.claims.promise import Promise
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.results.findings import Finding

_seeds_drawn = itertools.count()


def shared_seed() -> int:
    """A fresh seed. In a process group, all take that of the first to ask."""
    # Twin runs hold NumPy's entropy still, so a watched script's own monitor is alike in both.
    seed = int(np.random.SeedSequence().generate_state(1)[0])
    if not (distributed.is_available() and distributed.is_initialized()):
        return seed
    return int(shared_store("seeds").compare_set(str(next(_seeds_drawn)), "", str(seed)))


def options_among(arguments: dict[str, Any]) -> Options:
    """Pick the options out of a call's arguments, with a new audit's defaults."""
    names = {option.name for option in dataclasses.fields(Options)}
    given = {name: value for name, value in arguments.items() if name in names}
    given["claim"] = Promise(given["claim"])
    given["unnamed"] = tuple(name for name in ("seed", "passive") if given[name] is None)
    if given["seed"] is None:
        given["seed"] = shared_seed()
    if given["passive"] is None:
        given["passive"] = True
    return Options(**given)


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
