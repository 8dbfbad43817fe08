"""Each trial as a plain script, with no word of the audit. Run it with ``python -m``."""

import functools
import sys
from collections.abc import Callable

import numpy as np
import torch

from tests.catalogue.field.training import Training
from tests.catalogue.field.trials import BUGS, CORRECT
from tests.catalogue.watch.leaks import LEAKS

_BATCHES = 100


def _loop(build: Callable[[], Training]) -> None:
    training = build()
    batches = training.batches()
    for _ in range(_BATCHES):
        training.step(next(batches))


FAULTY = {
    name: functools.partial(_loop, functools.partial(bug.build, True)) for name, bug in BUGS.items()
}
FAULTY |= {name: functools.partial(leak.run, True) for name, leak in LEAKS.items()}
SOUND = {name: functools.partial(_loop, build) for name, build in CORRECT.items()}
SOUND |= {f"the twin of {name}": functools.partial(leak.run, False) for name, leak in LEAKS.items()}

if __name__ == "__main__":
    torch.manual_seed(int(sys.argv[2]))
    np.random.seed(int(sys.argv[2]))
    (FAULTY | SOUND)[sys.argv[1]]()
