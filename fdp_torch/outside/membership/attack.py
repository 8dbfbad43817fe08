"""Running the attack: the audited model and its reference models go in, and scores come out.

A record's score depends on the models, on the record, and on a few averages over the whole pool.
It never depends on which side the record is on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fdp_torch.bounds.thresholds import Floats
from fdp_torch.outside.membership.fingerprint import fingerprint
from fdp_torch.outside.membership.pool import Pool
from fdp_torch.outside.membership.probe import Probe
from fdp_torch.outside.membership.references import (
    Indices,
    ReferenceTrainer,
    Training,
    are_the_same,
    random_parts,
)
from fdp_torch.outside.membership.rmia import as_log_ranks, log_of_mean, rmia_scores
from fdp_torch.outside.membership.scoring import Scorer
from fdp_torch.outside.membership.shift import Bystander
from fdp_torch.runtime.seeding import derive_seed

_BY_CONTROL = "a model that was trained on half of the members tells the other half from the others"
_BY_REFERENCES = (
    "the reference models tell them apart, as they also do if they were trained on more of one side"
)
_BY_PROBE = "a linear probe finds the labels of one side easier to predict"


@dataclass(frozen=True, eq=False)
class Attack:
    """What the attack found.

    Attributes:
        scores: [records] of the pool. Members should score higher.
        references: how many reference models calibrated them.
        is_classifier: whether they are our own scores of a classifier, and not the user's.
        is_constant: whether the audited model gave every record the same number.
        has_a_copy: whether a reference model gave the audited model's own numbers.
        failures: for how many records the audited model gave no number.
        bystanders: the models that should not tell the sides apart.
    """

    scores: Floats
    references: int
    is_classifier: bool
    is_constant: bool
    has_a_copy: bool
    failures: int
    bystanders: list[Bystander]


def run_attack(
    model: Any,
    pool: Pool,
    scorer: Scorer,
    *,
    given: Sequence[Any],
    trainer: ReferenceTrainer | None,
    to_train: int,
    seed: int,
) -> Attack:
    """Attack with the ``given`` reference models, and with ``to_train`` more from a ``trainer``."""
    named = {f"reference[{position}]": each for position, each in enumerate(given)}
    found = scorer({"the model": model, **named})
    members = np.flatnonzero(pool.member)
    random = np.random.default_rng(derive_seed(seed, "control model"))
    half_of_members = random.permutation(members)[: len(members) // 2]
    if trainer is not None:
        parts = [*random_parts(len(pool), len(members), to_train, seed), half_of_members]
        trainings = [
            Training(fingerprint(pool.key, part), partial(pool.dataset, part)) for part in parts
        ]
        trained = trainer.scores(trainings, lambda each: scorer({"a model from train": each})[0])
        found = np.concatenate([found, trained])
    has_a_copy = any(are_the_same(found[0], other) for other in found[1:])
    if not scorer.is_for_classifiers and len(found) > 1:
        found = as_log_ranks(found)

    own = found[0]
    references = found[1 : 1 + len(given) + to_train]
    bystanders = []
    if trainer is not None:
        control = found[-1]
        calibrated = rmia_scores(control, references, len(half_of_members) / len(pool))
        bystanders.append(Bystander(_BY_CONTROL, [calibrated, control], half_of_members))
    if len(references):
        bystanders.append(_of_references(references))
    stand_in = None
    if pool.labels is not None:
        stand_in, probes = _probes(pool, half_of_members)
        bystanders += probes

    if len(references):
        scores = rmia_scores(own, references, pool.member_share)
    elif scorer.is_for_classifiers and stand_in is not None:
        scores = rmia_scores(own, stand_in[None], pool.member_share)
    else:
        scores = np.nan_to_num(own, nan=float(np.nanmin(own)))
    return Attack(
        scores=scores,
        references=len(references),
        is_classifier=scorer.is_for_classifiers,
        is_constant=bool(np.nanmin(own) == np.nanmax(own)),
        has_a_copy=has_a_copy,
        failures=int(np.isnan(own).sum()),
        bystanders=bystanders,
    )


def _of_references(references: Floats) -> Bystander:
    """Their mean, and then each of them as if it were the audited model."""
    scores = [log_of_mean(references)]
    if len(references) > 1:
        for position, own in enumerate(references):
            scores.append(rmia_scores(own, np.delete(references, position, axis=0), 0.5))
    return Bystander(_BY_REFERENCES, scores)


def _probes(pool: Pool, half_of_members: Indices) -> tuple[Floats, list[Bystander]]:
    """The log-probabilities [records] of a probe of the whole pool, and two bystanders."""
    assert pool.labels is not None
    probe = Probe(np.c_[pool.features.sketch, pool.features.summaries], pool.labels)
    of_pool = probe.held_out(np.arange(len(pool)))
    # Sides with different rules for their labels are alike to a probe of both.
    of_members = probe.held_out(half_of_members)
    return of_pool, [
        Bystander(_BY_PROBE, [of_pool]),
        Bystander(_BY_PROBE, [of_members - of_pool, of_members], half_of_members),
    ]
