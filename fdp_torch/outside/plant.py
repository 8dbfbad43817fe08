"""``fdp.plant``: making canary records, and adding each to a data set by a fair coin.

The user's data set goes in, with the untrained model if there is one. Out comes a `Planted`, which
holds the data to train on and audits the trained model.
"""

import dataclasses
import logging
import sys
from typing import Any

import torch

from fdp_torch.canaries.records.calling import is_module
from fdp_torch.canaries.records.canary_records import Kind
from fdp_torch.canaries.records.dataset import with_members
from fdp_torch.canaries.records.gradients import Gradients, NoGradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.making import Maker
from fdp_torch.canaries.records.moves import kept_copy, trainable_weights
from fdp_torch.canaries.records.outputs import margins
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.canaries.records.real_records import crowding_by
from fdp_torch.canaries.records.sample import RECORDS_READ, Sample
from fdp_torch.canaries.records.tasks import Task, task_of
from fdp_torch.canaries.records.visibility import look_at
from fdp_torch.errors import require_count
from fdp_torch.outside import choosing
from fdp_torch.outside.forecast import NEXT_TO_NOTHING
from fdp_torch.outside.planted import Planted
from fdp_torch.outside.trained import LEAST_CANARIES
from fdp_torch.runtime.seeding import forked_generators, seeded_generator

_log = logging.getLogger("fdp_torch")


def _with_initial_model(planting: Planting, sample: Sample, layout: Layout, model: Any) -> Planting:
    """Note the model's outputs, and as much as can be had of its gradients."""
    records = planting.records
    known: dict[str, Any] = {"initial_margins": margins(model, records)}
    try:
        gradients = Gradients(model, planting.seed)
        visibility, known["overlap"] = look_at(records, layout, gradients)
        known["initial_weights"] = kept_copy(trainable_weights(model))
        real = crowding_by(sample, layout, records, gradients)
        known["training_norms"] = visibility.norms
        # Rounded, to tell little of the real records.
        known["visible"] = round(visibility.among(len(records), real), 2)
    except NoGradients as reason:
        if is_module(model):
            _log.warning("These canary records have no forecast: %s.", reason)
    return dataclasses.replace(planting, **known)


def plant(
    dataset: Any,
    *,
    canaries: int | None = None,
    kind: Kind | None = None,
    model: Any = None,
    task: Task | None = None,
    classes: int | None = None,
    scale: float | None = None,
    seed: int = 0,
) -> Planted:
    """Make canary records for a data set, and add each to it or not by a fair coin.

    Args:
        dataset: (input, label) records, dicts such as Hugging Face's, or sequences of tokens.
            It is not changed.
        canaries: by default 4,000, or fewer where ``model`` cannot tell so many apart.
        kind: "orthogonal", "random", "optimised", "mislabelled", "tokens" or "sampled". By default,
            the strongest that fits.
        model: the model before training, with what is to stay frozen already frozen. Its outputs
            calibrate the scores. A module's gradients also choose the kind and the number, give
            the forecast, and tell the canaries apart in the audit.
        task: "classification", "causal_lm", "seq2seq" or "token_classification". By default that of
            a Hugging Face ``model``, or one of the first two if the records leave no doubt.
        classes: the number of classes, or the size of a language model's vocabulary. By default
            it is read from a sample of the records, or from a Hugging Face model.
        scale: the root mean square of a made-up input. By default that of the sample, rounded up
            to a power of 2.
    """
    count = None if canaries is None else require_count("canaries", canaries, LEAST_CANARIES)
    task = task_of(model, task)
    generator = seeded_generator(seed, "records")
    # Mislabelled canaries are copies of real records, so as many of those must be read.
    copied = min(count or choosing.USUAL_COUNT, sys.maxsize) if kind == "mislabelled" else 0
    # The data set's own transforms may draw random numbers.
    with forked_generators():
        sample = Sample(dataset, max(RECORDS_READ, copied), generator)
        layout = Layout.of(sample, task)
        maker = Maker(sample, layout, model, classes, scale)
        if kind is not None:
            maker.require_suitable(kind)
        maker.require_room(count or 0)
        try:
            kind, count = choosing.by_gradients(maker, layout, model, (kind, count), seed)
        except NoGradients:
            kind, count = choosing.without_gradients(maker, kind, count)
        maker.require_room(count)
        records = maker.make(kind, count, generator)
        # The coins have a stream of their own, so nothing about a canary tells its side.
        coins = torch.rand(count, generator=seeded_generator(seed, "record coins"), device="cpu")
        planting = Planting(records, coins < 0.5, seed)
        to_train_on = with_members(dataset, layout, records, planting.member)
        if model is not None:
            planting = _with_initial_model(planting, sample, layout, model)
    planted = Planted(planting, to_train_on)
    share = planted.forecast().records
    if share is not None and share < NEXT_TO_NOTHING:
        _log.warning("%s", planted.forecast())
    return planted
