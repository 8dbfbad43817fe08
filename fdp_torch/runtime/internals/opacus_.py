"""The private parts of Opacus that we use."""

from torch import nn

from fdp_torch.runtime.internals import attribute


def bare_model(model: nn.Module) -> nn.Module:
    """The user's own model inside Opacus's wrapper, or ``model`` itself if it is no wrapper."""
    return getattr(model, "_module", model)


def was_last_step_skipped(optimizer: object) -> bool:
    """Whether a DP optimizer's last ``step()`` only added to its clipped sums."""
    return bool(attribute(optimizer, "_is_last_step_skipped"))
