"""The scores of canary records: the default for each kind, the loss, or the user's function.

A `Scorer` reads the same numbers from the audited model and from its reference models, and then
combines them into one score for each canary. It never knows the coins.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from fdp_torch.canaries.records.calling import ModelOrOutputs
from fdp_torch.canaries.records.outputs import calibrated, measure_of
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.canaries.records.scoring import label_logits, log_likelihood, margins_of, scores_by
from fdp_torch.canaries.records.whitening import log_odds, whitened_scores
from fdp_torch.errors import InputError
from fdp_torch.outside.membership.rmia import TEMPERATURE, rmia_scores
from fdp_torch.outside.membership.scoring import one_number_each

# The user's ``score``. A function takes outputs and labels, and gives a number for each canary.
AskedScore = Literal["loss"] | Callable[[Tensor, Tensor], object] | None

_MEASURES = {
    "odds": "the log-odds of their labels",
    "probability": "the log-likelihood of their tokens",
    "logit": "the logits of their own tokens",
}


@dataclass(frozen=True, eq=False)
class Scorer:
    """One way to score the canaries.

    Attributes:
        name: for the report, after "scored by".
        read: gives a model's readings [canaries, ...].
        combine: gives the scores [canaries] from those readings and the reference models'.
        initial: the initial model's readings, if they are known.
        members_score_higher: whether that is known beforehand.
        summary: gives one number for each canary from a model's readings.
        averages: whether ``combine`` takes its own average of the reference models.
    """

    name: str
    read: Callable[[ModelOrOutputs], Tensor]
    combine: Callable[[Tensor, list[Tensor]], Tensor]
    initial: Tensor | None = None
    members_score_higher: bool = True
    summary: Callable[[Tensor], Tensor] = torch.clone
    averages: bool = False

    def pooled(self, readings: Tensor) -> list[Tensor]:
        """Those of models that were trained alike [models, canaries, ...], as references."""
        return list(readings) if self.averages else [readings.mean(dim=0)]


def scorer_for(planting: Planting, score: AskedScore, *, has_references: bool) -> Scorer:
    """The scorer that ``score`` asks for. With None, the strongest for these canaries."""
    records = planting.records
    if callable(score):
        read = partial(scores_by, partial(_by_the_user, score), records=records)
        name = f"your function {getattr(score, '__name__', type(score).__name__)}"
        return Scorer(name, read, _less_references, members_score_higher=False)
    if isinstance(score, str) and score == "loss":
        read = partial(scores_by, log_likelihood, records=records)
        return Scorer("their loss", read, _less_references)
    if score is not None:
        given = repr(score) if isinstance(score, str) else type(score).__name__
        raise InputError(f"score must be 'loss' or a function of outputs and labels, not {given}")

    if records.score == "whitened":
        read = partial(label_logits, records=records)
        combine = partial(_whitened, planting)
        odds = partial(log_odds, records=records)
        return Scorer("their whitened logits", read, combine, planting.initial_logits, summary=odds)
    if records.kind == "held_out" and records.task == "classification" and has_references:
        tempered = partial(log_likelihood, temperature=TEMPERATURE)
        read = partial(scores_by, tempered, records=records)
        return Scorer("RMIA", read, _by_rmia, averages=True)
    read = partial(margins_of, records=records)
    combine = partial(separated, planting)
    return Scorer(_MEASURES[measure_of(records)], read, combine, planting.initial_margins)


def separated(planting: Planting, scores: Tensor, references: Sequence[Tensor]) -> Tensor:
    """``scores`` [canaries], less what the references predict and what they owe to each other."""
    overlap = planting.overlap
    if overlap is None:
        return calibrated(scores, list(references))
    # Files of versions 1 and 2 have no whitened score, and keep the scores that they gave.
    expected = [overlap.pull_of_all()] if planting.records.score == "whitened" else []
    return overlap.separated(scores, [*references, *expected])


def _whitened(planting: Planting, logits: Tensor, references: list[Tensor]) -> Tensor:
    records = planting.records
    whitened = separated(planting, whitened_scores(logits, references, records), [])
    if planting.overlap is None:
        return whitened
    # Behind frozen layers the initial gradients stay true, and tell the canaries apart far better
    # than whitening can. That shows in how much they change the log-odds, which are then preferred.
    odds = log_odds(logits, records)
    known = [log_odds(each, records) for each in references]
    by_gradients = separated(planting, odds, known)
    correlation = torch.corrcoef(torch.stack([by_gradients, calibrated(odds, known)]))[0, 1]
    unchanged = correlation.square().nan_to_num(1)
    return unchanged * whitened + (1 - unchanged) * by_gradients


def _less_references(scores: Tensor, references: list[Tensor]) -> Tensor:
    return calibrated(scores, references) if references else scores


def _by_rmia(own: Tensor, references: list[Tensor]) -> Tensor:
    scores = rmia_scores(own.numpy(), torch.stack(references).numpy(), member_share=0.5)
    return torch.from_numpy(scores)


def _by_the_user(
    score: Callable[[Tensor, Tensor], object], outputs: Tensor, targets: Tensor
) -> Tensor:
    # Copies, in case the function works in place.
    given = score(outputs.clone(), targets.clone())
    scores = torch.from_numpy(one_number_each(given, len(targets)))
    if not scores.isfinite().all():
        raise InputError("score must give finite numbers, but gave NaN or infinity for a canary")
    return scores
