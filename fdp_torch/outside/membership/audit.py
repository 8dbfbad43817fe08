"""``fdp.audit_model``: how well a finished model tells its training records from others.

The model and both sets of records go in, with a way to get reference models if there is one. Out
comes a `RunReport`, whose ``records`` has a score for each record.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fdp_torch.canaries.records.calling import device_of
from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError, require_count
from fdp_torch.outside.membership.attack import run_attack
from fdp_torch.outside.membership.form import USE_A_SCORE, Form
from fdp_torch.outside.membership.pool import Pool, as_side, read_pool
from fdp_torch.outside.membership.references import Keep, ReferenceTrainer, reference_models
from fdp_torch.outside.membership.rmia import TEMPERATURE
from fdp_torch.outside.membership.scoring import Score, Scorer
from fdp_torch.outside.membership.verdict import judge
from fdp_torch.results.claims import as_it_stands
from fdp_torch.results.findings import Remark
from fdp_torch.results.run_report import RunReport
from fdp_torch.runtime.seeding import derive_seed, forked_generators, seed_global_generators
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.stored import checked_settings


def audit_model(
    model: Any,
    members: Any,
    others: Any,
    *,
    train: Callable[[Any], Any] | None = None,
    reference: Any = None,
    claim: Any = None,
    score: Score | None = None,
    keep: Keep = True,
    batch_size: int = 256,
    method: Method | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    seed: int = 0,
) -> RunReport:
    """Attack a trained model with RMIA, and test a claim on what the attack finds.

    Args:
        model: a classifier, as a module on any device or as a function from a batch of inputs to
            logits or probabilities. With ``score``, anything. It is left as it was.
        members: records that it was trained on: a data set or list of (input, class) records or of
            dicts, or a tuple of arrays such as (X, y). Give them without random augmentation.
        others: records from the same distribution that it has never seen, nor was tuned on. If
            the two sides are found to differ, the report is inconclusive.
        train: takes a data set, and returns a new model that is trained on it as ``model`` was. It
            is called for each reference model, and once more on half of the members, to test for
            a shift.
        reference: with ``train``, the number of reference models, 8 by default. Or a list of
            models that are already trained, each on none of the records or on a random part of
            both sides.
        claim: an (ε, δ) pair, an accountant, or anything else that a Promise takes. Without one,
            the report holds the attack's figures and the bounds, and is inconclusive.
        score: ``score(model, records)`` gives one number for each record of a list. It should be
            higher for records that the model fits better, as the negative of a loss is.
        keep: the folder that keeps the scores of the models from ``train``, so that an audit
            resumes. True is ``~/.cache/fdp-torch/references``, and False keeps nothing.
        batch_size: the records that a model is given at once.
        seed: fixes the data of the reference models, the generators while they train, and the test.

    The other arguments are those of `audit`.
    """
    settings = checked_settings(claim, method, significance, delta, seed)
    # Now, since train may go on counting in the same accountant.
    promise = as_it_stands(Promise(claim), settings["delta"])
    batch_size = require_count("batch_size", batch_size)
    members = as_side("members", members)
    others = as_side("others", others)
    if score is not None and not callable(score):
        raise InputError(
            f"score must be a function of a model and a list of records, not {score!r}"
        )
    given, to_train = reference_models(model, reference, can_train=train is not None)
    temperature = TEMPERATURE if given or to_train else 1.0

    device = device_of(model)
    # The data sets' transforms, and a model that is random even in eval mode, draw numbers.
    with forked_generators([device]):
        seed_global_generators(derive_seed(seed, "reading records"), device)
        if score is None:
            form = Form.for_classifier(members[0], model)
        else:
            form = Form.for_any_model(members[0])
        trainer = None
        if train is not None:
            scored_by = (form, score, temperature)
            trainer = ReferenceTrainer(
                train, scored_by=scored_by, keep=keep, seed=seed, audited=model
            )
        pool = _with_checked_classes(read_pool(members, others, form), is_needed=score is None)
        scorer = Scorer(pool, form, score, temperature=temperature, batch_size=batch_size)
        attack = run_attack(
            model, pool, scorer, given=given, trainer=trainer, to_train=to_train, seed=seed
        )
    notes = []
    if trainer is not None and trainer.reused:
        text = (
            f"The scores of {trainer.reused} of the models from train were kept from an earlier "
            "audit. With keep=False all are trained again."
        )
        notes.append(Remark("references_reused", text))
    return judge(pool, attack, promise, settings, notes)


def _with_checked_classes(pool: Pool, *, is_needed: bool) -> Pool:
    if is_needed and pool.labels is None:
        raise InputError(f"each record's class must be one whole number from 0 on; {USE_A_SCORE}")
    # Whole numbers that seldom repeat are an index, or the targets of a regression.
    if not is_needed and pool.labels is not None and 2 * len(set(pool.labels)) > len(pool):
        return replace(pool, labels=None)
    return pool
