"""Scoring canary records from a model's outputs alone."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.records.calling import are_outputs, evaluating, logits_in, logits_on
from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.tasks import IGNORED, pretrained_in
from fdp_torch.errors import InputError
from fdp_torch.runtime.progress import progress

# The most in one pass. A language model's logits are large, so each of its tokens counts.
_BATCH = {"tokens": 512, "entries": 2**21, "most": 256}
_LEAST_LOG = float(np.log(np.finfo(np.float32).tiny))

# What is taken of a target:
# - Its log-probability, which follows the loss best where several tokens are likely.
# - Its log-odds, which do not saturate.
# - Its logit less the mean logit. The other two also follow the likeliest tokens, whose rows of the
#   output layer all records move. That differs with the context, and drowns a rare token's own row.
Measure = Literal["probability", "odds", "logit"]


def as_numbers(output: Any, records: int) -> Tensor:
    try:
        if not isinstance(output, Tensor):
            output = torch.from_numpy(np.array(output))
    except (TypeError, ValueError):
        raise InputError(
            f"the model must give logits or probabilities, not {type(output).__name__}"
        ) from None
    if output.shape[:1] != (records,):
        raise InputError(f"the model gave the shape {list(output.shape)} for {records:,} canaries")
    if not output.is_floating_point():
        raise InputError("the model must give logits or probabilities, not the predicted classes")
    if not output.max() < torch.inf:
        raise InputError("the model's outputs are not finite; its training may have diverged")
    return output


def outputs_in_batches(
    model: Any, records: CanaryRecords, state: Mapping[str, Tensor] | None
) -> Iterator[tuple[CanaryRecords, Tensor]]:
    batches = records.batches(**_BATCH)
    if are_outputs(model):
        given = as_numbers(logits_in(model), len(records)).cpu()
        yield from zip(batches, given.split(len(batches[0])), strict=True)
        return
    for batch in progress(batches, "Scoring canaries"):
        yield batch, as_numbers(logits_on(model, batch, state), len(batch)).cpu()


def scored_logits(outputs: Tensor, targets: Tensor, precision: torch.dtype) -> Tensor:
    """The logits [scored, classes] of the targets that count, from logits or probabilities.

    A single output stands for the second of two classes.
    """
    shape, tiny = list(outputs.shape[1:]), torch.finfo(torch.float32).tiny
    low, high = outputs.detach().aminmax()
    are_shares = bool(low >= 0 and high <= 1)
    if targets.dim() == 1 and outputs.numel() == len(outputs):
        single = outputs.reshape(-1, 1).to(precision)
        outputs = torch.cat([1 - single if are_shares else 0 * single, single], dim=1)
    if (
        outputs.dim() != targets.dim() + 1
        or outputs.shape[-1] <= targets.max()
        or (targets.dim() == 2 and outputs.shape[1] < targets.shape[1])
    ):
        wanted = "[canaries, tokens, classes]" if targets.dim() == 2 else "[canaries, classes]"
        raise InputError(
            f"the model's outputs must be {wanted} with room for the label {int(targets.max())}, "
            f"but a canary's have the shape {shape}; is this the model that is trained on them?"
        )
    if targets.dim() == 2:
        # Prompt tuning puts positions of its own in front.
        outputs = outputs[:, -targets.shape[1] :][targets != IGNORED]
    outputs = outputs.to(precision)
    if are_shares and bool((outputs.sum(dim=-1) - 1).abs().max() < 0.02):
        return outputs.clamp(min=tiny).log()
    return outputs.nan_to_num(neginf=np.log(tiny)) if low == -torch.inf else outputs


def mean_scores(logits: Tensor, targets: Tensor, measure: Measure) -> Tensor:
    """The mean of ``measure`` over each canary's targets [canaries], from its `scored_logits`."""
    counts = targets != IGNORED
    own = targets[counts][:, None]
    if measure == "odds":
        found = logits.gather(1, own)[:, 0] - logits.scatter(1, own, -np.inf).logsumexp(dim=1)
    else:
        logs = logits.log_softmax(dim=1)
        found = logs.gather(1, own)[:, 0]
        if measure == "logit":
            # A model may rule a token out by a huge negative logit, which must not swamp the mean.
            found = found - logs.clamp(min=_LEAST_LOG).mean(dim=1)
    placed = found.new_zeros(targets.shape).masked_scatter(counts, found)
    return placed.reshape(len(targets), -1).sum(dim=1) / counts.reshape(len(targets), -1).sum(dim=1)


def measure_of(records: CanaryRecords) -> Measure:
    if records.score == "logit":
        return "logit"
    has_own_token = records.task == "causal_lm" and records.kind == "tokens"
    return "odds" if records.task == "classification" or has_own_token else "probability"


def part_to_score(model: Any, records: CanaryRecords) -> CanaryRecords:
    """Long canaries are cut short for a Hugging Face model, which is known to take any length."""
    if records.score == "logit" and pretrained_in(model) is not None:
        return records.up_to_last_scored()
    return records


@torch.no_grad()
def margins(
    model: Any, records: CanaryRecords, state: Mapping[str, Tensor] | None = None
) -> Tensor:
    """How strongly ``model`` gives each canary its targets: float64 [canaries], on the CPU."""
    records = part_to_score(model, records)
    measure = measure_of(records)
    with evaluating(model):
        if records.task in ("causal_lm", "seq2seq"):
            precision = torch.float64 if measure == "odds" else torch.float32
            found = []
            for batch, outputs in outputs_in_batches(model, records, state):
                logits = scored_logits(outputs, batch.targets, precision)
                found.append(mean_scores(logits, batch.targets, measure))
            return torch.cat(found).double()
        outputs = torch.cat([part for _, part in outputs_in_batches(model, records, state)])
    logits = scored_logits(outputs, records.targets, torch.float64).log_softmax(dim=1)
    # A model favours some classes on all canaries alike, which says nothing of any one of them.
    return mean_scores(logits - logits.mean(dim=0), records.targets, measure)


def calibrated(scores: Tensor, references: list[Tensor]) -> Tensor:
    """``scores`` [canaries], less what other models' margins predict of them by least squares.

    The fit does not know the members, and gives a reference that predicts nothing no weight.
    """
    known = torch.stack([torch.ones_like(scores), *references], dim=1)
    return scores - known @ (torch.linalg.pinv(known) @ scores)
