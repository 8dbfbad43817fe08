"""Holding chance still, so that dropout and augmentation treat a record alike in any batch."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from fdp_torch.runtime.precision import kernels
from fdp_torch.runtime.seeding import forked_generators

# High enough to keep a unit where dropout asks for rand() > p, and to leave rare changes out.
_UNIFORM = 0.75
# Dropout's chance to keep is above this, and the chance to mask a token below.
_LIKELY = 0.2


class Stillness(TorchDispatchMode):
    """Gives each of torch's random operators one of its possible results, the same everywhere.

    Attributes:
        is_coarse: whether anything was computed in less than float32's precision.
    """

    is_coarse = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if torch.Tag.nondeterministic_seeded not in func.tags:
            result = func(*args, **kwargs)
            self.is_coarse |= getattr(result, "dtype", None) in (torch.bfloat16, torch.float16)
            return result
        name = func.overloadpacket.__name__.rstrip("_").removesuffix("_like")
        args, names = list(args), [argument.name for argument in func._schema.arguments]
        # The user's own generator must not advance, and fused dropout cannot be overwritten.
        changes = {"generator": None, "dropout_p": 0.0, "dropout": 0.0}
        for key, value in (changes | ({"p": 0.0} if "dropout" in name else {})).items():
            if key in names[: len(args)]:
                args[names.index(key)] = value
            elif key in kwargs:
                kwargs[key] = value
        # The dispatcher leaves out an argument that has its default value.
        defaults = {
            a.name: a.default_value for a in func._schema.arguments if a.has_default_value()
        }
        value = _constant(name, defaults | dict(zip(names, args, strict=False)) | kwargs)
        result = func(*args, **kwargs)
        if name == "randperm":
            # Not the identity, under which mixup would mix nothing.
            return result.copy_(torch.arange(len(result), device=result.device).roll(1))
        if value is None:
            return result
        return result.copy_(value) if isinstance(value, Tensor) else result.fill_(value)


def _constant(name: str, given: dict[str, Any]) -> Any:
    match name:
        case "bernoulli":
            return given.get("p", given["self"]) >= _LIKELY
        case "rand" | "uniform":
            return (1 - _UNIFORM) * given.get("from", 0) + _UNIFORM * given.get("to", 1)
        case "randn" | "normal":
            return given.get("mean", 0.0)
        case "randint" | "random" if (high := given.get("high", given.get("to"))) is not None:
            return (given.get("low", given.get("from", 0)) + high - 1) // 2
    return None


@contextlib.contextmanager
def seeded_globals(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and the CPU; restore them and the device's."""
    with forked_generators([device]):
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        yield


@contextlib.contextmanager
def held_still(seed: int, device: torch.device) -> Iterator[Stillness]:
    """Fix torch's random numbers, and seed the others.

    Compiled code runs as it is written, and TF32 is off: it rounds by the batch's shape.
    """
    stillness = Stillness()
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(kernels())
        except RuntimeError:
            # Torch refuses its older switches once the newer ones have been set.
            stillness.is_coarse = True
        stack.enter_context(seeded_globals(seed, device))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        with stillness:
            yield stillness
