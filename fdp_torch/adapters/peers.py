"""The processes that share a distributed optimizer's step; usually just this one.

A collective that one process skips would hang the others, or be matched with one of the
training's own. So the monitors first meet in the group's key-value store, where waiting can end.
Only then do they add up tensors and gather messages.
"""

import contextlib
import itertools
import json
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, distributed

from fdp_torch.runtime.accelerator import upload
from fdp_torch.runtime.internals import MissingInternalError
from fdp_torch.runtime.internals.torch_ import default_store

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# The training has just waited for all processes, so they reach its end nearly together.
PATIENCE_SECONDS = 10.0
_POLL_SECONDS = 0.005
# A message travels as its length in so many bytes, followed by its text.
_LENGTH_BYTES = 8
# The bytes for a message at first. A longer one costs a second exchange, and the room then grows.
_FIRST_ROOM = 4096

_Message = TypeVar("_Message")
_meetings = itertools.count()


def is_in_process_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def shared_store(prefix: str) -> "distributed.Store":
    """The default group's key-value store, in a corner of our own."""
    return distributed.PrefixStore(f"fdp-torch/{prefix}", default_store())


class Peers:
    """If `meet` is true in one process it is in all, and all must make the same exchanges.

    Attributes:
        count: the processes that share the optimizer's step.
        rank: this one's place among them.
        why_apart: why the processes no longer meet; None if they do.
    """

    def __init__(self, optimizer: "DPOptimizer") -> None:
        self.count: int = getattr(optimizer, "world_size", 1)
        self.rank: int = getattr(optimizer, "rank", 0)
        self.why_apart: str | None = None
        self._optimizer = optimizer
        self._has_met = False
        # The bytes that a process may send in one exchange.
        self._room = _FIRST_ROOM
        self._store: distributed.Store | None = None
        if self.count > 1:
            try:
                self._store = shared_store(f"monitor {next(_meetings)}")
            except MissingInternalError as error:
                self.why_apart = str(error)

    def first_seed(self, seed: int) -> int:
        """The first process's ``seed``, since all must score the same canaries."""
        store = self._store
        if store is None:
            return seed
        if self.rank == 0:
            store.set("seed", str(seed))
        _wait_until(lambda: store.check(["seed"]))
        return int(store.get("seed")) if store.check(["seed"]) else seed

    def meet(self) -> bool:
        """Call once after each update: whether every process has a monitor that does the same."""
        if self._store is not None and self.why_apart is None:
            if not self._has_met:
                self._meet_first(self._store)
            elif self._store.check(["left"]):
                self.why_apart = "another process has detached its monitor"
        return self.why_apart is None

    def _meet_first(self, store: "distributed.Store") -> None:
        def have_all_arrived() -> bool:
            return store.add("arrived", 0) == self.count

        self._has_met = True
        store.add("arrived", 1)
        _wait_until(lambda: have_all_arrived() or store.check(["left"]))
        # The first to answer decides for all.
        proposal = "all" if have_all_arrived() else "some"
        if store.compare_set("who", "", proposal) != b"all":
            self.why_apart = "not every process has a monitor; attach in all of them"

    def leave(self) -> None:
        """The others learn of it in their next step, which cannot end without this process."""
        if self._store is not None:
            # The group may have been destroyed.
            with contextlib.suppress(RuntimeError):
                self._store.add("left", 1)

    def add_up(self, values: Tensor) -> Tensor:
        """The sum over all processes, in place."""
        if self.count > 1:
            distributed.all_reduce(values)
        return values

    def gather(self, message: _Message) -> list[_Message]:
        """Each process's ``message``, which must consist of JSON's values."""
        if self.count == 1:
            return [message]
        text = json.dumps(message).encode()
        table = self._exchanged(text)
        lengths = [int.from_bytes(row[:_LENGTH_BYTES].tobytes(), "little") for row in table]
        if max(lengths) > self._room:
            # Every process sees the same lengths, and so makes the same second exchange.
            self._room = 2 * max(lengths)
            table = self._exchanged(text)
        rows = zip(table[:, _LENGTH_BYTES:], lengths, strict=True)
        return [json.loads(row[:length].tobytes()) for row, length in rows]

    def _exchanged(self, text: bytes) -> NDArray[np.uint8]:
        """A row for each process, with its text's length and as much of it as there is room for."""
        own = len(text).to_bytes(_LENGTH_BYTES, "little") + text[: self._room]
        table = np.zeros((self.count, _LENGTH_BYTES + self._room), dtype=np.uint8)
        table[self.rank, : len(own)] = np.frombuffer(own, dtype=np.uint8)
        rows = torch.from_numpy(table)
        # NCCL takes only tensors on the device, which costs a wait.
        if "cpu:" not in distributed.get_backend_config():
            rows = upload(rows, self._optimizer.params[0].device)
        return self.add_up(rows).cpu().numpy()


def _wait_until(condition: Callable[[], bool]) -> None:
    """Or until our patience ends."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
