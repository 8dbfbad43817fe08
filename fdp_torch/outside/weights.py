"""Gradient canaries, audited by someone who never saw the steps."""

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


def _tensors(weights: Any, name: str) -> list[Tensor]:
    if isinstance(weights, nn.Module):
        return [parameter for parameter in weights.parameters() if parameter.requires_grad]
    listed = weights.values() if isinstance(weights, Mapping) else weights
    tensors = list(listed) if isinstance(listed, Iterable) else [listed]
    if not all(isinstance(tensor, Tensor) for tensor in tensors):
        raise InputError(f"{name} must be a module, or its trained tensors in a list or a dict")
    return tensors


def weights_report(
    canaries: Canaries,
    initial: list[Tensor] | None,
    final: list[Tensor],
    model: Any,
    claim: Any,
    settings: dict[str, Any],
) -> RunReport:
    """Without ``initial`` weights, only the canaries count that ``model`` began with at zero."""
    if not canaries.injected:
        raise InputError(
            "a passive monitor adds no canaries to the model, so its weights hold none to audit; "
            "train with passive=False"
        )
    sizes, counted = canaries.sizes, torch.ones_like(canaries.member)
    if initial is None:
        require_fit(sizes, final, "final")
        zero = begun_at_zero(model) if isinstance(model, nn.Module) else set()
        initial = [torch.zeros_like(each) if each in zero else each for each in final]
        ends = torch.tensor(sizes, device="cpu").cumsum(dim=0)
        owners = torch.bucketize(canaries.coordinates, ends, right=True)
        counted = torch.tensor([each in zero for each in final], device="cpu")[owners]
        if counted.sum() < LEAST_CANARIES:
            raise InputError(
                "without the initial weights, only canaries in LoRA's matrices B can be scored, "
                f"which begin at zero; {int(counted.sum())} lie there, and {LEAST_CANARIES} are "
                "needed. Give fdp.audit_weights a copy of the weights before training as initial"
            )
    scores = weight_scores(sizes, canaries.coordinates, initial, final)
    return judge_model({"weights": scores[counted]}, canaries.member[counted], claim, settings)


def audit_weights(
    canaries: Canaries,
    initial: Weights | None = None,
    final: Weights | None = None,
    *,
    claim: Any = None,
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
