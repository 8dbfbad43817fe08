"""The stand-in's state in this process: whether it has begun, whether it is dead, its memory."""

import contextlib
import os
import re
import weakref

import torch
from torch.overrides import TorchFunctionMode

# What CPU kernels say of values that CUDA's kernels check with an assertion.
_ASSERTED = re.compile(
    r"(?<!Dimension )out of range|out of bounds|valid range|offsets\[|Class values"
    r"|between 0 and 1|p_in >= 0|probability tensor"
)


class Memory:
    """Counts the bytes of the tensors that are made on the stand-in, for as long as they live.

    Attributes:
        peak: the most that were held at once.
        refusals: how often an operator asked for more than ``limit``.
    """

    def __init__(self, limit):
        self.limit = limit
        self.held = 0
        self.peak = 0
        self.refusals = 0
        self._refusal = None

    def allocate(self, storage):
        size = storage.nbytes()
        if self.limit is not None and self.held + size > self.limit:
            self.refusals += 1
            self._refusal = (
                f"Tried to allocate {size} bytes, with {self.held} of {self.limit} in use"
            )
            self.raise_refusal()
        self.held += size
        self.peak = max(self.peak, self.held)
        weakref.finalize(storage, self._free, size)

    def raise_refusal(self):
        """Not inside autograd's engine, which an error of a backend in Python would abort."""
        if self._refusal and torch._C._current_graph_task_id() == -1:
            refusal, self._refusal = self._refusal, None
            raise torch.OutOfMemoryError(f"standin out of memory. {refusal}.")

    def _free(self, size):
        self.held -= size


class Card:
    """What a CUDA context would know.

    Attributes:
        process: the id of the process that first used the device; None before that.
        failed_assertion: what ended all work on the device, if anything has.
    """

    def __init__(self):
        self.reset()

    def reset(self):
        self.process = None
        self.failed_assertion = None
        self.memory = None

    def is_in_bad_fork(self):
        return self.process not in (None, os.getpid())

    def begin(self):
        """Start the device if need be, and raise if it can do no work."""
        if self.is_in_bad_fork():
            raise RuntimeError("Cannot re-initialize the standin device in forked subprocess")
        self.process = os.getpid()
        if self.failed_assertion:
            raise RuntimeError(f"device-side assert triggered ({self.failed_assertion})")

    def run(self, operator, args, kwargs):
        """Run a CPU kernel. A value that it refuses ends all work on the device."""
        try:
            result = operator(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            if operator.is_view or not _ASSERTED.search(str(error)):
                raise
            self.failed_assertion = f"{operator}: {error}"
            raise RuntimeError(f"device-side assert triggered ({self.failed_assertion})") from None
        if self.memory and not any(each.alias_info for each in operator._schema.returns):
            self._count(result, args)
        return result

    def _count(self, result, args):
        if isinstance(result, list | tuple):
            for part in result:
                self._count(part, args)
        elif isinstance(result, torch.Tensor) and result.layout == torch.strided:
            # _unsafe_view and its like share memory without saying so.
            given = [value for value in args if isinstance(value, torch.Tensor)]
            if not any(torch._C._is_alias_of(result, value) for value in given):
                self.memory.allocate(result.untyped_storage())


card = Card()


class LateRefusals(TorchFunctionMode):
    """Has ``backward()`` raise at its end if the memory ran out within it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if card.memory:
            card.memory.raise_refusal()
        return result


@contextlib.contextmanager
def memory(limit=None):
    """Yields a `Memory`. Inside, new tensors on the stand-in may hold ``limit`` bytes at once."""
    card.memory = Memory(limit)
    try:
        with LateRefusals():
            yield card.memory
    finally:
        card.memory = None
