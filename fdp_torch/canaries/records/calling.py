"""Running the user's model on a batch of canaries, and leaving the model as it was.

The model is a module on any device, or a function. Its logits come out.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.tasks import pretrained_in
from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import forked_generators

# A module, or a function from a batch of inputs to logits or probabilities.
Model = Callable[..., Any]
# Or else what the model gave for all the canaries.
ModelOrOutputs = Model | Tensor | np.ndarray | list[Any]


def are_outputs(model: object) -> bool:
    return isinstance(model, Tensor | np.ndarray | list)


def is_module(model: object) -> TypeGuard[nn.Module]:
    return isinstance(model, nn.Module)


def argument_names(model: Any) -> list[str]:
    """The names that a model takes, under wrappers such as Opacus's that pass all on."""
    model = pretrained_in(model) or model
    try:
        signature = inspect.signature(model.forward if is_module(model) else model)
    except (TypeError, ValueError):
        return []
    packed = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    names = [name for name, each in signature.parameters.items() if each.kind not in packed]
    parts = list(model.children()) if is_module(model) else []
    return argument_names(parts[0]) if not names and len(parts) == 1 else names


def device_of(model: object) -> torch.device:
    weights = next(model.parameters(), None) if is_module(model) else None
    return torch.device("cpu") if weights is None else weights.device


@contextlib.contextmanager
def evaluating(model: object, but: Callable[[nn.Module], bool] | None = None) -> Iterator[None]:
    """Eval mode for all of a module's parts ``but`` some. Modes and generators are put back."""
    modes = {part: part.training for part in model.modules()} if is_module(model) else {}
    try:
        for part in modes:
            part.training = but is not None and but(part)
        with forked_generators([device_of(model)]):
            yield
    finally:
        for part, training in modes.items():
            part.training = training


def placed_for(model: object, inputs: Tensor) -> Tensor:
    """A copy of ``inputs``, on a module's device and in its precision."""
    weights = next(model.parameters(), inputs) if is_module(model) else inputs
    convert = inputs.is_floating_point() and weights.is_floating_point()
    return inputs.to(weights.device, weights.dtype if convert else inputs.dtype, copy=True)


def logits_in(output: Any) -> Any:
    """The logits in what a model returned, which may be a Hugging Face output or a tuple."""
    if isinstance(output, Mapping):
        return output.get("logits")
    if not isinstance(output, tuple):
        return output
    # A model that was given labels puts its loss first.
    return output[1] if len(output) > 1 and getattr(output[0], "ndim", 1) == 0 else output[0]


def described(error: Exception, records: CanaryRecords) -> str:
    """An error for a message. Its own text could quote real ``records``, and is then left out."""
    name = type(error).__name__
    return f"{name}: {error}" if records.is_made_up else name


def logits_on(
    model: object, batch: CanaryRecords, state: Mapping[str, Tensor] | None = None
) -> Any:
    """What a model gives on a batch; a module with ``state`` in place of those of its tensors."""
    if not callable(model):
        raise InputError(
            "the model must be a module, a function from inputs to logits, or its outputs on "
            f"planted.inputs, not {type(model).__name__}; load saved weights into a module first"
        )
    inputs = placed_for(model, batch.inputs)
    named = {"labels": placed_for(model, batch.targets)} if batch.task == "seq2seq" else {}
    if batch.token_types is not None and "token_type_ids" in argument_names(model):
        named["token_type_ids"] = placed_for(model, batch.token_types)
    try:
        if state and is_module(model):
            return logits_in(functional_call(model, dict(state), (inputs,), named))
        return logits_in(model(inputs, **named))
    except Exception as error:
        arguments = "such a batch and its labels=" if named else "such a batch"
        raise InputError(
            f"the model failed on canaries of shape {list(inputs.shape)} and type "
            f"{batch.inputs.dtype} ({described(error, batch)}); give the model that is "
            f"trained on them, or a function from {arguments} to its logits"
        ) from error
