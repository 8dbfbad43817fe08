"""Building the user's own model, and finding out whether Opacus can train it."""

import contextlib
import hashlib
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from opacus.utils.module_utils import trainable_modules
from opacus.validators import ModuleValidator
from torch import Tensor, nn

from fdp_torch.errors import InputError, is_out_of_memory
from fdp_torch.runtime.internals.torch_ import NormWithStatistics

from .data import Data
from .hooks import InPlaceGradSampleModule
from .targets import blaming, bound_target, in_brief, named

# An odd size, so that no other axis is taken for the batch's.
_TRIAL_RECORDS = 7
_REPLACEMENTS = {
    nn.LSTM: "opacus.layers.DPLSTM",
    nn.GRU: "opacus.layers.DPGRU",
    nn.RNN: "opacus.layers.DPRNN",
    nn.MultiheadAttention: "opacus.layers.DPMultiheadAttention",
    nn.modules.batchnorm._BatchNorm: "GroupNorm or LayerNorm, which do not mix records",
    nn.modules.instancenorm._InstanceNorm: "one with track_running_stats=False",
}


def build_own_model(options: dict[str, Any], data: Data) -> nn.Module:
    """Call ``model._target_``. The model comes back on the CPU, with its lazy layers built."""
    name = named("model", options)
    with blaming("model", options):
        model = bound_target("model", options)()
    if not isinstance(model, nn.Module):
        raise InputError(f"{name} must give a torch.nn.Module, not {type(model).__name__}")
    model.cpu().eval()
    # A Poisson batch, or its last pass, may hold a single record.
    for inputs in _blank_inputs(data), _blank_inputs(data)[:1]:
        _require_logits(model, inputs, data.classes, name)
    model.train()
    return model


@torch.no_grad()
def _require_logits(model: nn.Module, inputs: Tensor, classes: int, name: str) -> None:
    failure = f"{name} cannot take inputs of shape {list(inputs.shape[1:])} in {inputs.dtype}"
    with _naming_the_layer(model, failure):
        logits = model(inputs)
    is_table = isinstance(logits, Tensor) and logits.ndim == 2 and len(logits) == len(inputs)
    if not is_table or logits.shape[1] < classes:
        found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        raise InputError(
            f"{name} must return logits [records, classes], which with this data is "
            f"[{len(inputs)}, {classes}] for a batch of {len(inputs)}, not {found}"
        )


def layers_digest(model: nn.Module) -> str:
    """A hash of the layers' kinds and shapes, since the code under one name may change."""
    kinds = [type(layer).__name__ for layer in model.modules()]
    shapes = [
        (name, list(part.shape), part.requires_grad) for name, part in model.named_parameters()
    ]
    return hashlib.sha256(repr((kinds, shapes)).encode()).hexdigest()


def require_trainable(model: nn.Module, data: Data) -> None:
    """Refuse a model whose per-record gradients Opacus cannot give. This uses ``model`` up."""
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("the model has no parameter that requires a gradient")
    trainable = [layer for _, layer in trainable_modules(model)]
    for layer in model.modules():
        # Opacus looks only at layers with trainable weights, but statistics leak without any.
        if layer in trainable or (isinstance(layer, NormWithStatistics) and layer.training):
            validate = ModuleValidator.VALIDATORS.get(type(layer))
            if validate is not None and validate(layer):
                raise _refusal(model, layer, _replacement(layer))
        if layer in trainable and list(layer.buffers()):
            raise _refusal(model, layer, "its buffers would not be private. Freeze or replace it")
    inputs = _blank_inputs(data)
    with _naming_the_layer(model, "Opacus cannot train this model"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        InPlaceGradSampleModule(model)(inputs).sum().backward()
    for layer in trainable:
        for parameter in filter(lambda each: each.requires_grad, layer.parameters(recurse=False)):
            rows = getattr(parameter, "grad_sample", None)
            if rows is None:
                reason = "its weights are unused, or used outside its forward. Freeze or remove it"
                raise _refusal(model, layer, reason)
            if not isinstance(rows, Tensor) or rows.shape != (len(inputs), *parameter.shape):
                raise _refusal(model, layer, "the first axis of its input must be the batch")


def _blank_inputs(data: Data) -> Tensor:
    """No real record is used, since the model may keep it or an error may quote it."""
    return data.train_images.new_zeros(_TRIAL_RECORDS, *data.train_images.shape[1:], device="cpu")


def _replacement(layer: nn.Module) -> str:
    known = (text for kind, text in _REPLACEMENTS.items() if isinstance(layer, kind))
    return f"replace it with {next(known, 'what opacus.validators.ModuleValidator.fix gives')}"


def _describe(model: nn.Module, layer: nn.Module) -> str:
    name = next(name for name, each in model.named_modules() if each is layer)
    kind = type(layer).__name__
    return f"the layer {name} ({kind})" if name else f"the outermost layer ({kind})"


def _refusal(model: nn.Module, layer: nn.Module, reason: str) -> InputError:
    return InputError(f"Opacus cannot train {_describe(model, layer)}: {reason}")


@contextlib.contextmanager
def _naming_the_layer(model: nn.Module, failure: str) -> Iterator[None]:
    """Turn an error in a pass into one line, with the innermost layer that was at work."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        layers = {id(layer) for layer in model.modules()}
        culprit = model
        for frame, _ in traceback.walk_tb(error.__traceback__):
            # Opacus's hooks call their layer "module".
            for variable in "self", "module":
                if id(frame.f_locals.get(variable)) in layers:
                    culprit = frame.f_locals[variable]
        raise InputError(
            f"{failure}: {_describe(model, culprit)} fails with {in_brief(error)}"
        ) from None
