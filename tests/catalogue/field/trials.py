"""Running the bugs, their twins and the look-alikes."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import fdp_torch as fdp
from tests.catalogue.field import sampling, sensitivity, updates
from tests.catalogue.field.look_alikes import LOOK_ALIKES
from tests.catalogue.field.training import Training

STEPS = 50
BUGS = sensitivity.BUGS | updates.BUGS | sampling.BUGS
CORRECT: dict[str, Callable[[], Training]] = LOOK_ALIKES | {
    f"the twin of {name}": functools.partial(bug.build, False) for name, bug in BUGS.items()
}
# They measure the leak and name no cause.
_SCORES = ("whole_run", "one_step")


def audited(
    build: Callable[[], Training], seed: int, steps: int = STEPS, **options: Any
) -> fdp.Monitor:
    torch.manual_seed(seed)
    np.random.seed(seed)
    return build().audit(steps, seed=seed, **options)


def steps_to_catch(name: str, seed: int, **options: Any) -> int | None:
    """The step at which this bug is found; None unless it is with the right cause and no other."""
    bug = BUGS[name]
    findings = audited(functools.partial(bug.build, True), seed, **options).findings
    causes = [finding for finding in findings if finding.check not in _SCORES]
    right = [f.check == bug.check and bool(re.search(bug.words, f.message)) for f in causes]
    return causes[0].step if right == [True] else None
