"""What a loader's batch sampler says of itself, and what a copy of it draws."""

import copy
import itertools
from collections import Counter
from typing import Any

from torch.utils.data import BatchSampler

from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.setups import logical_sampler
from fdp_torch.seeding import forked_generators

_BATCHES, _DRAWS = 200, 100_000


def explain_large_batches(loader: Any, rate: float, *, split: bool) -> tuple[str, str]:
    """The check and the likely cause, for when batches prove larger than ``rate`` gives.

    ``split`` says that a step was made of several physical batches.
    """
    sampler = logical_sampler(loader)
    if type(sampler) is BatchSampler:
        return "not_poisson", "the loader makes fixed-size batches, which is not Poisson sampling"
    if (stated := getattr(sampler, "sample_rate", 0)) > rate * (1 + 1e-9):
        return "sampling_rate", f"the loader samples at a rate of {stated:.3g}"
    return "sampling_rate", (
        "records are sampled more often than the loader states, or each fills several rows, as "
        "when augmented copies are clipped one by one"
        + ", or a loop that was left in the middle of a logical batch carried its rows over"
        * split
    )


def check_repeats(loader: Any, optimizer: Any, journal: Journal) -> None:
    """Poisson sampling never puts a record into a batch twice, which sizes cannot show."""
    sampler = logical_sampler(loader)
    if sampler is None or type(sampler).__module__.startswith("opacus."):
        return
    # A sampler may hold the optimizer, which cannot be copied, and signal steps to skip.
    shared = {id(part): part for part in (loader.dataset, optimizer)}
    signals = list(optimizer._step_skip_queue)
    try:
        with forked_generators():
            repeated = _draws_repeats(copy.deepcopy(sampler, shared))
    except Exception as error:
        # The sampler is the user's code, and the training does not need it to be copied.
        journal.untested["repeats"] = f"Repeats in a batch: the sampler cannot be copied ({error})."
        return
    finally:
        optimizer._step_skip_queue[:] = signals
    if repeated:
        journal.find(
            "not_poisson",
            "the sampler draws with replacement, so a record can count twice in one batch; the "
            "accountant assumes Poisson sampling",
        )


def _draws_repeats(sampler: Any) -> bool:
    draws = 0
    for batch in itertools.islice(sampler, _BATCHES):
        # Every record equally often is a way to make augmented copies, which may be averaged.
        if len(set(Counter(map(int, batch)).values())) > 1:
            return True
        if (draws := draws + len(batch)) > _DRAWS:
            break
    return False
