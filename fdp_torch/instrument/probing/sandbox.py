"""The one way in which the monitor runs a user's model, loss, clipping or data set.

Inside ``with sandbox(...)`` that code runs on the live objects. Afterwards they, and all random
generators, are as they were, so that the training goes on bit for bit as it would have.
"""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.probing.operators import GuardedOperators
from fdp_torch.instrument.probing.rollback import Rollback
from fdp_torch.runtime.precision import kernels, rounds_float32
from fdp_torch.runtime.seeding import forked_generators, seed_global_generators


class _ThreadState(threading.local):
    open_sandboxes = 0


_thread = _ThreadState()
_generators = threading.RLock()
# A sandboxed data set may itself be waiting for the thread that waits for it.
_MOST_WAIT_SECONDS = 60


def _unlock_generators() -> None:
    global _generators
    _generators = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_generators)


@contextlib.contextmanager
def between_sandboxes() -> Iterator[None]:
    """A sandbox seeds the generators of all threads, so none may draw noise or batches then."""
    lock = _generators
    is_held = lock.acquire(timeout=_MOST_WAIT_SECONDS)
    try:
        yield
    finally:
        if is_held:
            lock.release()


def in_sandbox() -> bool:
    """Whether this thread is inside `sandbox`, so that what it does is no training."""
    return _thread.open_sandboxes > 0


class Sandbox:
    """What may be done inside `sandbox`. All of it is undone at the end."""

    def __init__(
        self, rollback: Rollback, operators: GuardedOperators, seed: int, device: torch.device
    ) -> None:
        self._rollback = rollback
        self._operators = operators
        self._seed = seed
        self._device = device

    @property
    def is_coarse(self) -> bool:
        """Whether anything was computed in less than float32's precision."""
        return self._operators.is_coarse

    @property
    def is_on_accelerator(self) -> bool:
        """Whether anything was computed elsewhere than on the CPU."""
        return self._operators.is_on_accelerator

    def has_written_to(self, tensor: Tensor) -> bool:
        """Whether an operator has written to this tensor from before the sandbox."""
        return self._operators.has_written_to(tensor)

    def replace(self, owner: object, **attributes: object) -> None:
        """Give an object other attributes or methods."""
        self._rollback.keep_attributes(owner)
        vars(owner).update(attributes)

    def go_back_to(self, earlier: Rollback) -> None:
        """Put the objects of an ``earlier`` rollback into the state that it holds."""
        self._rollback.go_back_to(earlier)

    def reseed(self) -> None:
        """Have every generator give the numbers that it gave at the start."""
        self._rollback.restore(generators_only=True)
        seed_global_generators(self._seed, self._device)

    @contextlib.contextmanager
    def own_work(self) -> Iterator[list[Tensor]]:
        """Leave operators unobserved, which is far quicker, for code that writes to no old tensor.

        Yields:
            A list for the new tensors that the user's code will be given, and may write to.
        """
        made: list[Tensor] = []
        self._operators.__exit__(None, None, None)
        try:
            yield made
            self._operators.note_new(made)
        finally:
            self._operators.__enter__()


@contextlib.contextmanager
def sandbox(
    owned: Iterable[object],
    borrowed: Iterable[object] = (),
    *,
    device: torch.device,
    seed: int = 0,
    fix_randomness: bool = True,
) -> Iterator[Sandbox]:
    """Run code as if alone and from a fixed RNG state, and undo what it did even if it raises.

    Compiled code runs as it is written, and TF32 is off, since it rounds by the batch's shape.

    Args:
        owned: the objects whose state is put back; see `Rollback`.
        borrowed: the user's functions that are called.
        device: the one whose global generator the code may draw from, beside the CPU's.
        seed: for the global generators.
        fix_randomness: whether torch's random operators give one fixed result. Other generators
            are seeded, and all are put back.
    """
    rollback = Rollback(owned, borrowed)
    operators = GuardedOperators(rollback, fix_randomness=fix_randomness)
    with contextlib.ExitStack() as stack:
        stack.enter_context(between_sandboxes())
        stack.enter_context(_marked_as_sandboxed())
        stack.enter_context(forked_generators([device]))
        stack.callback(rollback.restore)
        seed_global_generators(seed, device)
        stack.enter_context(kernels())
        if rounds_float32():
            raise CannotTestError("TF32 could not be turned off for the probe")
        stack.enter_context(_without_warnings())
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(operators)
        yield Sandbox(rollback, operators, seed, device)


@contextlib.contextmanager
def _marked_as_sandboxed() -> Iterator[None]:
    _thread.open_sandboxes += 1
    try:
        yield
    finally:
        _thread.open_sandboxes -= 1


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    """Not by catch_warnings, after which every warning that was shown once is shown again."""
    filters: Any = warnings.filters
    ignore_all = ("ignore", None, Warning, None, 0)
    filters.insert(0, ignore_all)
    try:
        yield
    finally:
        filters.remove(ignore_all)
