"""``fdp.plant``: getting canary records, and putting each into a data set by a fair coin.

The user's data set goes in, with the untrained model if there is one. Out comes a `Planted`, which
holds the data to train on and audits the trained model.
"""

import logging
import sys
from collections.abc import Iterable, Sized
from dataclasses import replace
from typing import get_args

import torch
from torch import nn
from torch.utils.data import Subset

from fdp_torch.canaries.records import existing
from fdp_torch.canaries.records.calling import Model
from fdp_torch.canaries.records.canary_records import CanaryRecords, Kind
from fdp_torch.canaries.records.dataset import CanaryData
from fdp_torch.canaries.records.gradients import Gradients, NoGradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.making import Maker
from fdp_torch.canaries.records.moves import kept_copy, trainable_weights
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.canaries.records.real_records import crowding_by
from fdp_torch.canaries.records.sample import RECORDS_READ, Indexed, Sample, is_indexed
from fdp_torch.canaries.records.scoring import class_outputs, label_logits, margins_of
from fdp_torch.canaries.records.tasks import Task, task_of
from fdp_torch.canaries.records.visibility import look_at
from fdp_torch.errors import InputError, require_count
from fdp_torch.outside.choosing import USUAL_COUNT, choose
from fdp_torch.outside.forecast import NEXT_TO_NOTHING
from fdp_torch.outside.planted import Planted
from fdp_torch.outside.trained import LEAST_CANARIES
from fdp_torch.runtime.seeding import forked_generators, seeded_generator

_log = logging.getLogger("fdp_torch")

# The forecast for canaries that are not made up rests on the gradients of so many.
_FOR_THE_FORECAST = 500


def plant(
    dataset: Indexed,
    *,
    canaries: int | Indexed | None = None,
    kind: Kind | None = None,
    model: Model | None = None,
    task: Task | None = None,
    classes: int | None = None,
    scale: float | None = None,
    seed: int = 0,
) -> Planted:
    """Get canary records for a data set, and put each into it or not by a fair coin.

    Args:
        dataset: (input, label) records, dicts such as Hugging Face's, or sequences of tokens.
            It is not changed.
        canaries: their number, by default 4,000, or fewer where there is no room for so many. Or a
            data set of your own canaries, none of which is in ``dataset``.
        kind: "orthogonal", "random", "optimised", "tokens" or "sampled", which are made up;
            "mislabelled", which are copies of real records; or "held_out", which are real records
            that are each left in or taken out. By default, the strongest that fits.
        model: the model before training, with what is to stay frozen already frozen. Its outputs
            calibrate the scores. A module also gives the forecast, and an audit of its weights.
        task: "classification", "causal_lm", "seq2seq" or "token_classification". By default that of
            a Hugging Face ``model``, or one of the first two if the records leave no doubt.
        classes: the number of classes, or the size of a language model's vocabulary. By default
            it is read from a sample of the records, or from a Hugging Face model.
        scale: the root mean square of a made-up input. By default that of the sample, rounded up
            to a power of 2.
        seed: fixes the canaries and their coins.
    """
    own, count = _own_or_count(canaries, dataset)
    _require_kind(kind, is_own=own is not None)
    if scale is not None and (own is not None or kind == "held_out"):
        raise InputError("scale is the size of made-up inputs, and these canaries have their own")
    task = task_of(model, task)
    generator = seeded_generator(seed, "records")
    # Mislabelled canaries need the labels of as many real records.
    copied = min(count or USUAL_COUNT, sys.maxsize) if kind == "mislabelled" else 0
    # The data set's own transforms may draw random numbers.
    with forked_generators():
        sample = Sample(dataset, max(RECORDS_READ, copied), generator)
        layout = Layout.of(sample, task)
        maker = Maker(sample, layout, model, classes, scale)
        maker.require_room(count or 0)
        if own is None and kind is not None:
            maker.require_suitable(kind)
        origin = None
        relabelling = None
        if own is not None:
            records, origin = existing.read_canaries(own, range(len(own)), layout, "own", seed)
            maker.require_in_range(records)
        elif kind == "held_out":
            indices = _to_hold_out(dataset, layout, count, generator)
            records, origin = existing.read_canaries(dataset, indices, layout, kind, seed)
        elif kind == "mislabelled":
            indices, labels = maker.wrong_labels(count or _usual_count(dataset), generator)
            records, origin = existing.read_canaries(dataset, indices, layout, kind, seed)
            relabelling = existing.Relabelling.between(records.targets, labels)
            records = relabelling.applied_to(records)
        else:
            choice = choose(maker, layout, model, kind=kind, count=count, seed=seed)
            maker.require_room(choice.count)
            records = maker.make(choice.kind, choice.count, generator)

        # The coins have a stream of their own, so nothing about a canary tells its side.
        coins = seeded_generator(seed, "record coins")
        member = torch.rand(len(records), generator=coins, device="cpu") < 0.5
        planting = Planting(records, member, seed, origin, relabelling)
        data = CanaryData(dataset, layout, records, planting.held_out, own)
        to_train_on = data.holding(member)
        if model is not None:
            planting = _with_initial_outputs(planting, model)
        if isinstance(model, nn.Module):
            planting = _with_initial_gradients(planting, sample, layout, model)
    planted = Planted(planting, data, to_train_on)
    forecast = planted.forecast()
    if forecast.records is not None and forecast.records < NEXT_TO_NOTHING:
        _log.warning("%s", forecast)
    return planted


def _own_or_count(canaries: object, dataset: Indexed) -> tuple[Indexed | None, int | None]:
    """The user's own canaries if ``canaries`` are such, and their number if it is known."""
    if canaries is None:
        return None, None
    if not isinstance(canaries, Iterable | Sized) or getattr(canaries, "ndim", None) == 0:
        return None, require_count("canaries", canaries, LEAST_CANARIES)
    if not is_indexed(canaries):
        raise InputError(
            "canaries must be a number, or a data set or list that gives its records by index, "
            f"not {type(canaries).__name__}"
        )
    if len(canaries) < LEAST_CANARIES:
        raise InputError(
            f"canaries must hold {LEAST_CANARIES} records or more, not {len(canaries)}; give "
            "tensors of inputs and labels as TensorDataset(inputs, labels)"
        )
    if _shares_records(canaries, dataset):
        raise InputError(
            "these canaries are records of the data set, so all of them would be trained on; take "
            "them out of it, or use kind='held_out'"
        )
    return canaries, len(canaries)


def _shares_records(canaries: Indexed, dataset: Indexed) -> bool:
    """Whether a glance at the objects shows it. The records themselves are not read."""
    if isinstance(canaries, list) and isinstance(dataset, list):
        return not set(map(id, canaries)).isdisjoint(map(id, dataset))
    return canaries is dataset or (isinstance(canaries, Subset) and canaries.dataset is dataset)


def _require_kind(kind: object, *, is_own: bool) -> None:
    kinds = [each for each in get_args(Kind) if each != "own"]
    if is_own and kind not in (None, "own"):
        raise InputError(f"give your own canaries or kind={kind!r}, and not both")
    if not is_own and kind not in (None, *kinds):
        raise InputError(f"kind must be one of {', '.join(kinds)}, not {kind!r}")


def _usual_count(dataset: Indexed) -> int:
    """Of canaries that each need a real record."""
    return max(min(USUAL_COUNT, len(dataset)), LEAST_CANARIES)


def _to_hold_out(
    dataset: Indexed, layout: Layout, count: int | None, generator: torch.Generator
) -> list[int]:
    """The indices of so many random records. Those that no loss counts are passed over."""
    wanted = count or _usual_count(dataset)
    found: list[int] = []
    for index in torch.randperm(len(dataset), generator=generator, device="cpu").tolist():
        if existing.can_be_scored(dataset[index], layout):
            found.append(index)
        if len(found) == wanted:
            break
    if len(found) < (count or LEAST_CANARIES):
        raise InputError(
            f"{wanted:,} held-out canaries need as many records, and the data set has "
            f"{len(found):,} that can be scored; ask for fewer, or for another kind"
        )
    return found


def _with_initial_outputs(planting: Planting, model: Model) -> Planting:
    records = planting.records
    if records.score != "whitened":
        return replace(planting, initial_margins=margins_of(model, records))
    outputs = class_outputs(model, records)
    return replace(
        planting,
        initial_margins=margins_of(outputs, records),
        initial_logits=label_logits(outputs, records),
    )


def _with_initial_gradients(
    planting: Planting, sample: Sample, layout: Layout, model: nn.Module
) -> Planting:
    """Note the trainable weights, and as much as can be had and kept of the canaries' gradients."""
    records = planting.records
    looked_at = records if records.is_made_up else _some_of_one_length(records)
    weights = trainable_weights(model)
    if len(looked_at) < LEAST_CANARIES:
        return replace(planting, initial_weights=kept_copy(weights))
    try:
        gradients = Gradients(model, planting.seed)
        visibility, overlap = look_at(looked_at, layout, gradients)
        # The Gram matrix of real records' gradients would give their content away.
        kept_overlap = overlap if records.is_made_up else None
        planting = replace(planting, overlap=kept_overlap, initial_weights=kept_copy(weights))
        real = crowding_by(sample, layout, looked_at, gradients)
    except NoGradients as reason:
        _log.warning("These canary records have no forecast: %s.", reason)
        return planting
    # Rounded, to tell little of the real records.
    visible = round(visibility.among(len(records), real), 2)
    return replace(planting, visible=visible, training_norms=visibility.norms)


def _some_of_one_length(records: CanaryRecords) -> CanaryRecords:
    return max((group for _, group in records.by_length()), key=len)[:_FOR_THE_FORECAST]
