"""Calling the user's own code, which the groups of the configuration name by ``_target_``."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from fdp_torch.canaries.scoring import StepScores
from fdp_torch.errors import InputError, is_out_of_memory
from fdp_torch.runtime.user_line import line_of_error
from fdp_torch.storage.run_settings import BUILT_IN_KEYS, has_target


def named(group: str, options: dict[str, Any]) -> str:
    """The option as the user typed it, for a message."""
    return f"{group}._target_={options['_target_']}"


def in_brief(error: BaseException) -> str:
    """An error's first line, and the place in the user's own code that led to it."""
    line = line_of_error(error)
    place = f" at {line}" if line else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}{place}: {first_line}"


@contextlib.contextmanager
def blaming(group: str, options: dict[str, Any]) -> Iterator[None]:
    """Turn an error in the code of this group's target into one line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        cause: BaseException = error
        # Hydra wraps an error of an import twice.
        while isinstance(cause, InstantiationException | ImportError) and cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"{named(group, options)} failed with {in_brief(cause)}") from None


def bound_target(group: str, options: dict[str, Any]) -> functools.partial[Any]:
    """The group's target with its arguments, ready to be called.

    Of the group's built-in keys, it gets only those that it names as parameters.
    """
    with blaming(group, options):
        target = instantiate(options, _partial_=True, _convert_="all")
    for key in target.keywords.keys() & BUILT_IN_KEYS[group]:
        if key not in inspect.signature(target.func).parameters:
            del target.keywords[key]
    return target


def unused_options(config: dict[str, Any]) -> list[str]:
    """The built-in options that were set beside a ``_target_`` which does not take them."""
    unused = []
    for group in "model", "data":
        if has_target(config, group):
            keys = config[group].keys() & BUILT_IN_KEYS[group]
            keys -= bound_target(group, config[group]).keywords.keys()
            unused += [f"{group}.{key}" for key in sorted(keys)]
    # The number of classes is ours to read, whoever loads the data.
    return [name for name in unused if name != "data.classes"]


def make_optimizer(config: dict[str, Any], model: torch.nn.Module) -> torch.optim.Optimizer:
    """The optimizer that takes the noised gradients of the model's trainable parameters."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    options = config["optimizer"]
    rate = config["training"]["learning_rate"]
    if options["_target_"] is None:
        return torch.optim.SGD(parameters, lr=rate, momentum=config["training"]["momentum"])
    with blaming("optimizer", options):
        optimizer = bound_target("optimizer", options)(parameters, lr=rate)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(
            f"{named('optimizer', options)} must give a torch.optim.Optimizer, "
            f"not {type(optimizer).__name__}"
        )
    held = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    if sorted(map(id, held)) != sorted(map(id, parameters)):
        raise InputError(
            f"{named('optimizer', options)} must train all the parameters that it is given; "
            "freeze any others in the model, with requires_grad_(False)"
        )
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise InputError(
            f"{named('optimizer', options)} evaluates the loss itself, which is not private; "
            "choose an optimizer that needs only gradients"
        )
    return optimizer


def make_hook(options: dict[str, Any]) -> Callable[[StepScores], Any] | None:
    """What is called with each step's scores: the function ``on_step``, or the class's instance."""
    if options["_target_"] is None:
        return None
    hook: Any = bound_target("on_step", options)
    with blaming("on_step", options):
        if inspect.isclass(hook.func):
            hook = hook()
    try:
        inspect.signature(hook).bind("scores")
    except TypeError as error:
        raise InputError(
            f"{named('on_step', options)} must be a function that takes a step's scores, or a "
            f"class whose instances do: {error}"
        ) from None
    return hook
