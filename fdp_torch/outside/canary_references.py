"""Reference models for canary records: those that the user gives, and those that are trained.

A trained one gets the user's data set with canaries by coins of its own. Two in a row have opposite
coins, so their mean has each canary half in, and says nothing of the real coins.
"""

from collections.abc import Callable
from functools import partial

import torch
from scipy.stats import mannwhitneyu
from torch import Tensor

from fdp_torch.canaries.records.calling import ModelOrOutputs
from fdp_torch.canaries.records.dataset import CanaryData
from fdp_torch.canaries.records.fields import fields_of
from fdp_torch.errors import InputError
from fdp_torch.outside.membership.fingerprint import NoFingerprintError, fingerprint
from fdp_torch.outside.membership.references import ReferenceTrainer, Training, random_parts
from fdp_torch.runtime.progress import progress
from fdp_torch.runtime.seeding import derive_seed, forked_generators, seed_global_generators

# The chance that a reference model which knows nothing of the coins is refused.
_BY_CHANCE = 1e-6


def trained_readings(
    trainer: ReferenceTrainer,
    data: CanaryData,
    read: Callable[[ModelOrOutputs], Tensor],
    *,
    count: int,
    seed: int,
) -> Tensor:
    """Train ``count`` models, or find them kept, and ``read`` each: [count, canaries, ...]."""
    canaries = len(data.records)
    key = _fingerprint_of(data, seed)
    trainings = []
    for part in random_parts(canaries, canaries // 2, count, seed):
        member = torch.zeros(canaries, dtype=torch.bool, device="cpu")
        member[torch.from_numpy(part)] = True
        trainings.append(Training(fingerprint(key, part), partial(data.holding, member)))
    return torch.from_numpy(trainer.scores(trainings, lambda model: read(model).numpy()))


def require_blind(scores: Tensor, member: Tensor) -> None:
    """Refuse a reference model whose ``scores`` [canaries] tell the coins ``member`` apart.

    What it leaks would be laid to the audited model, and could refute a true claim.
    """
    if mannwhitneyu(scores[member].numpy(), scores[~member].numpy()).pvalue < _BY_CHANCE:
        raise InputError(
            "a reference model tells the members from the other canaries, so it has seen "
            "planted.dataset; train it without the canaries, and let train use only the data set "
            "that it is given"
        )


def _fingerprint_of(data: CanaryData, seed: int) -> str:
    """A hash of every record that a model may train on, and of which ones are canaries."""
    everything = data.holding(torch.ones(len(data.records), dtype=torch.bool, device="cpu"))
    # The data set's transforms may draw random numbers.
    with forked_generators():
        seed_global_generators(derive_seed(seed, "reading records"), torch.device("cpu"))
        try:
            hashes = [
                fingerprint(*fields_of(everything[index]).items())
                for index in progress(range(len(everything)), "Reading records")
            ]
        except NoFingerprintError as error:
            raise InputError(
                f"a record holds a {error}, which cannot be read; train the reference models "
                "yourself, and give them as reference="
            ) from None
    return fingerprint("".join(hashes), len(data.records), data.held_out)
