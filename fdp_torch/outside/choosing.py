"""The kind and the number of canary records that a model can tell apart.

`fdp.plant` asks here for what its caller left open. A trial of each kind shows how far the
canaries' gradients overlap, and the choice with the best forecast wins.

Canaries are *crowded* if their gradients overlap, so that each hides some of the others' effect.
The forecast is a *share of μ*: how much of the training's true μ (of μ-GDP) the audit's lower bound
should reach. The *usual* kind is the first of `Maker.kinds`. For text, the kind "tokens" gives each
canary a token of its own, and "sampled" is what the model itself writes.
"""

from collections.abc import Sequence
from typing import Any

from fdp_torch.canaries.records.canary_records import Kind
from fdp_torch.canaries.records.gradients import Gradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.making import Maker
from fdp_torch.canaries.records.visibility import clipped_share, look_at
from fdp_torch.outside.forecast import NEXT_TO_NOTHING, shown_share
from fdp_torch.outside.trained import LEAST_CANARIES
from fdp_torch.runtime.seeding import seeded_generator

USUAL_COUNT = 4_000
_COUNTS = (500, 1_000, 2_000, USUAL_COUNT)
# Canaries of each kind whose gradients are looked at.
_TRIAL = LEAST_CANARIES
# More canaries cost time, and a model can learn fewer of them by heart. So twice as many, or a
# kind other than the usual one, must be worth this share of μ.
_WORTH = 0.02
# Under an adapter, training leaves about half of what the first gradients of sampled text promise.
# With fewer canaries than this, the bound's margin takes all of that.
_FEWEST: dict[Kind, int] = {"sampled": 2_000}
# If "tokens" are more crowded than this, their rows of the output layer do not train. As they share
# one input, the model could not learn them by heart either.
_OWN_ROWS = 0.25
# Where no share of μ is to be had, the less crowded kind still notices more. This breaks that tie.
_WEIGHT_OF_VISIBLE = 0.1


def _unasked(maker: Maker) -> list[Kind]:
    """The kinds that are tried if none is asked for.

    Optimised canaries are slow to make, and mislabelled ones hold real inputs.
    """
    return [kind for kind in maker.kinds if kind not in ("optimised", "mislabelled")]


def without_gradients(maker: Maker, kind: Kind | None, count: int | None) -> tuple[Kind, int]:
    """The usual kind, or random inputs where there is no room for so many orthogonal ones."""
    count = count or USUAL_COUNT
    is_crowded = maker.kinds[0] == "orthogonal" and count > maker.most("orthogonal")
    return kind or ("random" if is_crowded else maker.kinds[0]), count


def by_gradients(
    maker: Maker,
    layout: Layout,
    model: Any,
    asked: tuple[Kind | None, int | None],
    seed: int,
) -> tuple[Kind, int]:
    """What was ``asked`` for, and for the rest what a trial of each kind shows to be best."""
    asked_kind, asked_count = asked
    gradients = Gradients(model, seed)
    kinds: Sequence[Kind] = [asked_kind] if asked_kind else _unasked(maker)
    counts = [asked_count] if asked_count else _COUNTS
    # A count that was asked for need not reach _FEWEST.
    choices = [
        (kind, count)
        for kind in kinds
        for count in counts
        if (asked_count or _FEWEST.get(kind, 0)) <= count <= maker.most(kind)
    ]
    if len(choices) == 1:
        return choices[0]
    if not choices or asked_kind in ("optimised", "mislabelled"):
        return without_gradients(maker, *asked)
    seen = {}
    for kind in dict.fromkeys(kind for kind, _ in choices):
        trial = maker.make(kind, _TRIAL, seeded_generator(seed, "trial records"))
        seen[kind] = look_at(trial, layout, gradients)[0]
    if len(seen) > 1 and "tokens" in seen and seen["tokens"].crowding > _OWN_ROWS:
        choices = [choice for choice in choices if choice[0] != "tokens"]

    def visible(kind: Kind, count: int) -> float:
        """The share of a canary's full effect that shows among ``count`` of its kind."""
        return seen[kind].among(count) * clipped_share(seen[kind].norms)

    def worth(choice: tuple[Kind, int]) -> float:
        kind, count = choice
        share = max(shown_share(visible(kind, count), count), 0)
        share += _WEIGHT_OF_VISIBLE * visible(kind, count)
        return share - _WORTH * (counts.index(count) + kinds.index(kind))

    kind, count = max(choices, key=worth)
    if shown_share(visible(kind, count), count) < NEXT_TO_NOTHING:
        # All that is left to catch is a model that learns them by heart, which takes few.
        return min(choice for choice in choices if choice[0] == kind)
    return kind, count
