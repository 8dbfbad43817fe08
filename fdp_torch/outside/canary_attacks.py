"""The two attackers on canary records: one reads a model's outputs, and the other its weights.

A planting and the trained model go in, with any reference models. Out come a score for each canary,
and the report's words on how it was made.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from fdp_torch.bounds import most_epsilon_shown
from fdp_torch.canaries.records.calling import Model, ModelOrOutputs
from fdp_torch.canaries.records.dataset import CanaryData
from fdp_torch.canaries.records.moves import directional_derivatives, trainable_weights
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.errors import InputError
from fdp_torch.outside.canary_references import require_blind, trained_readings
from fdp_torch.outside.canary_scores import AskedScore, Scorer, scorer_for, separated
from fdp_torch.outside.membership.references import (
    Keep,
    ReferenceTrainer,
    are_the_same,
    reference_models,
)
from fdp_torch.runtime.rounding import round_nearest
from fdp_torch.sequential.notes import Note

# One model that does not know the coins, several, or how many to train.
Reference = ModelOrOutputs | Sequence[ModelOrOutputs] | int | None

# Readings that all lie this close to their mean differ by rounding alone.
_LEAST_SPREAD = 1e-9
_KINDS_IN_WORDS = {"own": "canaries of your own", "held_out": "held-out records"}


@dataclass(frozen=True, eq=False)
class Scored:
    """The ``scores`` [canaries] of a model's outputs, and how they came about.

    Attributes:
        given: the reference models that the user gave.
        trained: how many more came from ``train``, of which ``reused`` were kept from before.
    """

    scores: Tensor
    scorer: Scorer
    given: Sequence[ModelOrOutputs] = ()
    trained: int = 0
    reused: int = 0


def output_scores(
    planting: Planting,
    data: CanaryData | None,
    model: ModelOrOutputs,
    *,
    score: AskedScore,
    reference: Reference,
    train: Callable[[Any], Model] | None,
    keep: Keep,
    seed: int,
) -> Scored:
    """Only ``train`` needs the ``data``. The other arguments are those of `Planted.audit`."""
    # A list with an entry for each canary is one model's outputs, and no list of models.
    if isinstance(reference, list) and len(reference) == len(planting.member):
        reference = reference if callable(reference[0]) else [reference]
    given, to_train = reference_models(model, reference, can_train=train is not None)
    if given and train is not None:
        raise InputError("give reference models or train, and not both")
    scorer = scorer_for(planting, score, has_references=bool(given or to_train))

    own = scorer.read(model)
    _require_spread(own)
    references = [scorer.read(each) for each in given]
    for known in references:
        _require_moved(own, known, "reference")
    if scorer.initial is not None:
        _require_moved(own, scorer.initial, "initial")

    reused = 0
    if train is not None:
        if data is None:
            raise InputError("train needs the data set; use Planted.load(path, dataset)")
        scored_by = (scorer.name, score)
        trainer = ReferenceTrainer(train, scored_by=scored_by, keep=keep, seed=seed, audited=model)
        trained = trained_readings(trainer, data, scorer.read, count=to_train, seed=seed)
        references += scorer.pooled(trained)
        reused = trainer.reused
    for known in references:
        require_blind(scorer.summary(known), planting.member)
    if scorer.initial is not None:
        references.insert(0, scorer.initial)
    return Scored(scorer.combine(own, references), scorer, given, to_train, reused)


def weight_scores(
    planting: Planting, model: nn.Module, given: Sequence[ModelOrOutputs]
) -> Tensor | str:
    """The scores [canaries] of a module's weights, or why there are none."""
    initial = planting.initial_weights
    if initial is None and given and isinstance(given[0], nn.Module):
        initial = trainable_weights(given[0])
    if not initial:
        return "the trainable ones were too many to keep; give the initial model as reference="
    found = directional_derivatives(model, planting.records, initial)
    if found is None:
        return "it lacks some that were trainable at first, as after merging an adapter"
    if not found.any():
        return "those that were trainable at first have not moved"
    known = planting.initial_margins
    return separated(planting, found, [] if known is None else [known])


def notes_on(planting: Planting, scored: Scored, delta: float) -> list[Note]:
    """The kind of canary, the score, and the most that so many canaries could show."""
    count = len(planting.member)
    kind = planting.records.kind
    canaries = _KINDS_IN_WORDS.get(kind, f"canary records of the kind {kind!r}")
    text = f"{count:,} {canaries} were scored by {scored.scorer.name}"
    if references := len(scored.given) + scored.trained:
        text += f", with {references} reference {'model' if references == 1 else 'models'}"
    most = round_nearest(most_epsilon_shown(count, delta=delta))
    text += f". So many could show at most ε = {most} under Steinke's bound."
    notes = [Note(text, "canary_records")]
    if scored.reused:
        text = f"The scores of {scored.reused} of the models from train were kept from before."
        notes.append(Note(text, "references_reused"))
    return notes


def _require_spread(own: Tensor) -> None:
    if not (own - own.mean(dim=0)).abs().max() > _LEAST_SPREAD:
        raise InputError(
            "the model gives every canary the same output or score, so it shows nothing of them; "
            "is it the trained model, and does it give logits and not rounded probabilities?"
        )


def _require_moved(own: Tensor, known: Tensor, name: str) -> None:
    if are_the_same(own.numpy(), known.numpy()):
        raise InputError(
            f"the model's outputs are those of the {name} model, so its weights never moved from "
            "there; give the model that was trained on planted.dataset"
        )
