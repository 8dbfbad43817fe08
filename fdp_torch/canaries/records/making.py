"""Making the canary records that suit a data set."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from fdp_torch.canaries.records import kinds
from fdp_torch.canaries.records.dataset import Sample, layout_of
from fdp_torch.canaries.records.optimised import optimised
from fdp_torch.canaries.records.outputs import is_module, margins
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.runtime.seeding import seeded_generator

Kind = Literal["mislabelled", "random", "orthogonal", "optimised", "tokens"]

# Records that are read to learn the classes and the scale.
_SAMPLE = 1_000


@dataclass(frozen=True, eq=False)
class CanaryRecords:
    """Canary ``inputs`` [canaries, ...] with ``labels`` and coins ``member`` [canaries]."""

    kind: Kind
    inputs: Tensor
    labels: Tensor
    member: Tensor

    def margins(self, model: Any) -> Tensor:
        """How strongly a model gives each canary its label [canaries]."""
        return margins(model, self.inputs, self.labels, is_text=self.kind == "tokens")


def _fitting_kinds(sample: Sample, count: int) -> list[Kind]:
    """The kinds that suit these records, the strongest first."""
    if sample.labels is None:
        return ["tokens"]
    if not sample.inputs.is_floating_point():
        return ["random", "mislabelled"]
    if count <= kinds.most_orthogonal(sample.inputs.shape[1:]):
        return ["orthogonal", "random", "optimised", "mislabelled"]
    return ["random", "optimised", "mislabelled", "orthogonal"]


def _classes(labels: Tensor, stated: int | None) -> Tensor:
    if stated is not None and labels.max() >= stated:
        raise InputError(f"classes is {stated}, but a record has the label {int(labels.max())}")
    classes = labels.unique() if stated is None else torch.arange(stated, device="cpu")
    if len(classes) < 2:
        raise InputError("the records that were read all have one label; give classes=")
    return classes


def make_records(
    dataset: Any,
    count: int,
    *,
    kind: Kind | None,
    model: Any,
    classes: int | None,
    scale: float | None,
    seed: int,
) -> CanaryRecords:
    """The canaries of :func:`~fdp_torch.plant`."""
    if kind not in (None, *get_args(Kind)):
        raise InputError(f"kind must be one of {', '.join(get_args(Kind))}, not {kind!r}")
    if kind == "optimised" and not is_module(model):
        raise InputError("kind='optimised' needs model=, the module to optimise them against")
    classes = None if classes is None else require_count("classes", classes, 2)
    scale = None if scale is None else require_number("scale", scale, strict=True)
    generator = seeded_generator(seed, "records")
    wanted = max(_SAMPLE, count if kind == "mislabelled" else 0)
    sample = Sample.draw(dataset, layout_of(dataset), wanted, generator)
    fitting, shape = _fitting_kinds(sample, count), sample.inputs.shape[1:]
    kind = kind or fitting[0]
    if kind not in fitting:
        raise InputError(f"kind={kind!r} does not suit these records; use {' or '.join(fitting)}")

    if sample.labels is None:
        vocabulary = classes or int(sample.inputs.max()) + 1
        inputs, labels = kinds.token_pairs(vocabulary, shape[0], count)
    elif kind == "mislabelled":
        inputs, labels = kinds.mislabelled(
            sample, _classes(sample.labels, classes), count, generator
        )
    else:
        labels = kinds.random_labels(_classes(sample.labels, classes), count, generator)
        if sample.inputs.is_floating_point():
            make = kinds.orthogonal if kind == "orthogonal" else kinds.random_signs
            inputs = make(shape, count, generator) * (scale or kinds.typical_scale(sample.inputs))
        else:
            inputs = kinds.random_integers(sample.inputs, count, generator)
    if kind == "optimised":
        # A model that does not fit the records should say so, before torch.func obscures it.
        margins(model, inputs, labels, is_text=False)
        inputs = optimised(model, inputs, labels, generator)
    # The coins have a stream of their own, so nothing about a canary tells its side.
    member = torch.rand(count, generator=seeded_generator(seed, "record coins"), device="cpu") < 0.5
    return CanaryRecords(kind, inputs.to(sample.inputs.dtype), labels, member)
