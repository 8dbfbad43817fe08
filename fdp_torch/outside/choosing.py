"""The kind and the number of made-up canaries, where the caller of `fdp.plant` leaves them open.

Most models get the strongest kind that has room, and as many canaries as their weights can carry.
Their first gradients are not asked: a network that is trained from scratch soon has others.

For language models and pretrained models of text, the strongest kind depends on which weights
train. There a trial of each kind shows how far the canaries' gradients overlap, and so how much of
the training's μ (of μ-GDP) the audit should show.
"""

import contextlib
from dataclasses import dataclass

from torch import nn

from fdp_torch.canaries.records.calling import Model
from fdp_torch.canaries.records.canary_records import Kind
from fdp_torch.canaries.records.gradients import Gradients, NoGradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.making import Maker
from fdp_torch.canaries.records.tasks import pretrained_in
from fdp_torch.canaries.records.visibility import Visibility, clipped_share, look_at
from fdp_torch.outside.forecast import shown_share
from fdp_torch.outside.trained import LEAST_CANARIES
from fdp_torch.runtime.seeding import seeded_generator

USUAL_COUNT = 4_000
_COUNTS = (500, 1_000, 2_000, USUAL_COUNT)
# In a linear model of r weights, n canaries show about μ / √(1 + n μ² / 4r), and the bound falls
# short of that by 6.5 / √n. At μ = 1.5 the difference is largest between n = r / 2 and n = r.
_WEIGHTS_A_CANARY = 2
# More canaries cost time, and a model can learn fewer of them by heart. So twice as many, or a
# later one of the kinds, must be worth this share of μ.
_WORTH = 0.02
# Under an adapter, training leaves about half of what the first gradients of sampled text promise.
# With fewer canaries than this, the bound's margin takes all of that.
_FEWEST_SAMPLED = 2_000
# If "tokens" overlap more than this, their rows of the output layer do not train. As they share one
# input, the model could not learn them by heart either.
_MOST_CROWDING_OF_TOKENS = 0.25
# Where no share of μ is to be had, the kind with less overlap still notices more.
_WEIGHT_OF_VISIBLE = 0.1


@dataclass(frozen=True)
class Choice:
    kind: Kind
    count: int


def choose(
    maker: Maker,
    layout: Layout,
    model: Model | None,
    *,
    kind: Kind | None,
    count: int | None,
    seed: int,
) -> Choice:
    """The ``kind`` and the ``count`` that were asked for, and the strongest in place of None."""
    is_text = layout.frame is not None
    if is_text and (layout.task != "classification" or pretrained_in(model) is not None):
        with contextlib.suppress(NoGradients):
            if choice := _by_trial(maker, layout, Gradients(model, seed), kind, count, seed):
                return choice
    wanted = count or _carried_by(model)
    if kind is None:
        kind = maker.kinds[0]
        if kind == "orthogonal" and wanted > maker.most(kind):
            kind = "random"
    if count is None and LEAST_CANARIES <= maker.most(kind) < wanted:
        return Choice(kind, int(maker.most(kind)))
    return Choice(kind, wanted)


def _carried_by(model: Model | None) -> int:
    """How many canaries the model's trainable weights have room for."""
    if not isinstance(model, nn.Module):
        return USUAL_COUNT
    trainable = [each for each in model.parameters() if each.requires_grad]
    if not trainable or any(map(nn.parameter.is_lazy, trainable)):
        return USUAL_COUNT
    room = sum(each.numel() for each in trainable) // _WEIGHTS_A_CANARY
    return max((count for count in _COUNTS if count <= room), default=_COUNTS[0])


def _by_trial(
    maker: Maker,
    layout: Layout,
    gradients: Gradients,
    asked_kind: Kind | None,
    asked_count: int | None,
    seed: int,
) -> Choice | None:
    """The choice whose trial promises most; None if none has room."""
    kinds = [asked_kind] if asked_kind else list(maker.kinds)
    counts = (asked_count,) if asked_count else _COUNTS
    choices = [
        Choice(kind, count)
        for kind in kinds
        for count in counts
        if count <= maker.most(kind)
        and (asked_count or kind != "sampled" or count >= _FEWEST_SAMPLED)
    ]
    if len(choices) <= 1:
        return next(iter(choices), None)

    trials: dict[Kind, Visibility] = {}
    for kind in dict.fromkeys(choice.kind for choice in choices):
        few = maker.make(kind, LEAST_CANARIES, seeded_generator(seed, "trial records"))
        trials[kind], _ = look_at(few, layout, gradients)
    tokens = trials.get("tokens")
    if len(trials) > 1 and tokens and tokens.crowding > _MOST_CROWDING_OF_TOKENS:
        choices = [choice for choice in choices if choice.kind != "tokens"]

    def worth(choice: Choice) -> float:
        trial = trials[choice.kind]
        visible = trial.among(choice.count) * clipped_share(trial.norms)
        share = max(shown_share(visible, choice.count), 0) + _WEIGHT_OF_VISIBLE * visible
        return share - _WORTH * (counts.index(choice.count) + kinds.index(choice.kind))

    return max(choices, key=worth)
