"""``fdp.audit_weights``: a monitor's gradient canaries, audited by one who never saw the steps.

Each canary is a coordinate of the model, and its score is how far that weight has moved between
the first weights and the last. The scores and the canaries' coins then go to `judge_model`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fdp_torch.canaries.final_weights import require_fit, weight_scores
from fdp_torch.canaries.placement import Canaries
from fdp_torch.canaries.zero_start import begun_at_zero
from fdp_torch.errors import InputError
from fdp_torch.outside.trained import LEAST_CANARIES, judge_model
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.method import Method

Weights = nn.Module | Mapping[str, Tensor] | Iterable[Tensor]


def _tensors(weights: Weights, name: str) -> list[Tensor]:
    if isinstance(weights, nn.Module):
        return [parameter for parameter in weights.parameters() if parameter.requires_grad]
    listed = weights.values() if isinstance(weights, Mapping) else weights
    tensors = list(listed) if isinstance(listed, Iterable) else [listed]
    if not all(isinstance(tensor, Tensor) for tensor in tensors):
        raise InputError(f"{name} must be a module, or its trained tensors in a list or a dict")
    return tensors


def _from_zero(
    canaries: Canaries, final: list[Tensor], model: object
) -> tuple[list[Tensor], Tensor]:
    """Stand-ins for the initial tensors, and which canaries [canaries] they are right for."""
    require_fit(canaries.sizes, final, "final")
    began_at_zero = begun_at_zero(model) if isinstance(model, nn.Module) else set()
    ends = torch.tensor(canaries.sizes, device="cpu").cumsum(dim=0)
    tensor_of_canary = torch.bucketize(canaries.coordinates, ends, right=True)
    is_known = torch.tensor([tensor in began_at_zero for tensor in final], device="cpu")
    counted = is_known[tensor_of_canary]
    if counted.sum() < LEAST_CANARIES:
        raise InputError(
            "without the initial weights, only canaries in LoRA's matrices B can be scored, "
            f"which begin at zero; {int(counted.sum())} lie there, and {LEAST_CANARIES} are "
            "needed. Give fdp.audit_weights a copy of the weights before training as initial"
        )
    initial = [torch.zeros_like(each) if each in began_at_zero else each for each in final]
    return initial, counted


def weights_report(
    canaries: Canaries,
    initial: list[Tensor] | None,
    final: list[Tensor],
    model: object,
    claim: object,
    settings: dict[str, Any],
) -> RunReport:
    """Score the canaries, and test the claim on them.

    Args:
        canaries: those of the monitor that watched the training.
        initial: the trained tensors before it. With None, only the canaries count that lie in
            tensors which began at zero.
        final: the same tensors after it.
        model: the module that they belong to, which tells those that began at zero.
        claim: anything that a Promise takes.
        settings: the method, significance, delta and seed, as `audit` takes them.
    """
    if not canaries.injected:
        raise InputError(
            "a passive monitor adds no canaries to the model, so its weights hold none to audit; "
            "train with passive=False"
        )
    counted = torch.ones_like(canaries.member)
    if initial is None:
        initial, counted = _from_zero(canaries, final, model)
    scores = weight_scores(canaries.sizes, canaries.coordinates, initial, final)
    return judge_model({"weights": scores[counted]}, canaries.member[counted], claim, settings)


def audit_weights(
    canaries: Canaries,
    initial: Weights | None = None,
    final: Weights | None = None,
    *,
    claim: object = None,
    method: Method | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    seed: int = 0,
) -> RunReport:
    """Test a claim on a monitor's canaries, from the weights before and after training alone.

    Args:
        canaries: ``monitor.canaries``.
        initial: a copy of the module before training, or of its trained tensors in the order of
            the optimizer's parameters. A PEFT model with a new LoRA adapter needs none.
        final: the same after training.
        claim: an (ε, δ) pair, an accountant, or anything else that a Promise takes.

    The other arguments are those of `audit`.
    """
    if not isinstance(canaries, Canaries):
        raise InputError(f"canaries must be monitor.canaries, not {type(canaries).__name__}")
    if final is None:
        raise InputError("final is missing; give the trained model as final=")
    before = None if initial is None else _tensors(initial, "initial")
    settings = {"method": method, "significance": significance, "delta": delta, "seed": seed}
    return weights_report(canaries, before, _tensors(final, "final"), final, claim, settings)
