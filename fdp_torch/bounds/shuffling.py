"""Seeds for random choices among sorted scores.

Under a seed alone, all audits of one size would take the same ranks in the same order. That order
is no random sample, and at some sizes it rejects a true claim every time. So the scores take part
in the seed.
"""

import hashlib

import numpy as np

from fdp_torch.bounds.thresholds import Floats
from fdp_torch.runtime.seeding import derive_seed


def seed_from_ranks(seed: int, purpose: str, members: Floats, others: Floats) -> int:
    """A seed that follows ``seed`` and the ranks of each sorted side among all scores.

    Ranks depend on no offset or unit of the scores, so neither does the seed.
    """
    values = np.unique(np.concatenate([members, others]))
    digests = [
        hashlib.sha256(np.searchsorted(values, side).astype("<i8").data).hexdigest()
        for side in (members, others)
    ]
    return derive_seed(seed, purpose, *digests)
