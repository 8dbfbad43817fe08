"""Gradient canaries, audited by someone who never saw the steps."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from fdp_torch.canaries.final_weights import weight_scores
from fdp_torch.canaries.placement import Canaries
from fdp_torch.errors import InputError
from fdp_torch.outside.trained import judge_model
from fdp_torch.report.run_report import RunReport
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


def audit_weights(
    canaries: Canaries,
    initial: Weights,
    final: Weights,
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
            the optimizer's parameters.
        final: the same after training.
        claim: an (ε, δ) pair, an accountant, or anything else that a Promise takes.

    The other arguments are those of :func:`~fdp_torch.audit`.
    """
    if not isinstance(canaries, Canaries):
        raise InputError(f"canaries must be monitor.canaries, not {type(canaries).__name__}")
    if not canaries.injected:
        raise InputError(
            "a passive monitor adds no canaries to the model, so its weights hold none to audit; "
            "train with passive=False"
        )
    weights = _tensors(initial, "initial"), _tensors(final, "final")
    scores = weight_scores(canaries.sizes, canaries.coordinates, *weights)
    settings = {"method": method, "significance": significance, "delta": delta, "seed": seed}
    return judge_model("weights", scores, canaries.member, claim, settings)
