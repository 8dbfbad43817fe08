"""Making room for a probe on a full device, by moving the step's own gradients to the host.

A probe follows a step, whose gradients are still held and take as much memory as its own.

The *probe* is the user's forward pass, loss and ``backward()``, run on batches of our choosing.
"""

import contextlib
import gc
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.weak import TensorWeakRef

from fdp_torch.instrument.tensors import is_sharded
from fdp_torch.runtime.internals.opacus_ import PROCESSED

_Result = TypeVar("_Result")
_SLOTS = ("grad_sample", "summed_grad", "grad")


class _Parked:
    """A tensor's values on the host. If others keep the tensor alive, it is itself put back."""

    def __init__(self, tensor: Tensor) -> None:
        self._original = TensorWeakRef(tensor)
        self._device = tensor.device
        self._is_processed = hasattr(tensor, PROCESSED)
        self._values = tensor.cpu()

    def brought_back(self) -> Tensor:
        original = self._original()
        if original is not None:
            return original
        tensor = self._values.to(self._device)
        if self._is_processed:
            setattr(tensor, PROCESSED, True)
        return tensor


def _may_park(value: object) -> bool:
    if not isinstance(value, Tensor) or is_sharded(value):
        return False
    return not (value.is_cpu or value.requires_grad)


@contextlib.contextmanager
def _parked(parameters: Sequence[Tensor]) -> Iterator[None]:
    moved: list[tuple[Tensor, str, _Parked]] = []
    try:
        for parameter in parameters:
            for slot in _SLOTS:
                if _may_park(getattr(parameter, slot, None)):
                    moved.append((parameter, slot, _Parked(getattr(parameter, slot))))
                    setattr(parameter, slot, None)
        yield
    except Exception as error:
        # Its frames hold the probe's tensors, whose memory the gradients need.
        traceback.clear_frames(error.__traceback__)
        gc.collect()
        raise
    finally:
        for parameter, slot, parked in moved:
            setattr(parameter, slot, parked.brought_back())


class Room:
    """Runs probes, and remembers whether one has run out of memory."""

    def __init__(self) -> None:
        self._is_short = False

    def run(self, work: Callable[[], _Result], parameters: Sequence[Tensor]) -> _Result:
        """Do ``work``. Once the device has been too full, without these parameters' gradients."""
        if not self._is_short:
            with contextlib.suppress(torch.OutOfMemoryError):
                return work()
            self._is_short = True
            gc.collect()
        with _parked(parameters):
            return work()
