"""The processes that share a distributed optimizer's step; usually just this one.

A collective that one process skips would hang the others, or be matched with one of the
training's own. So the monitors first meet in the group's key-value store, where waiting can end.
"""

import contextlib
import itertools
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, distributed

from fdp_torch.runtime.accelerator import upload

# The training has just waited for all processes, so they reach its end nearly together.
PATIENCE_SECONDS = 10.0
_HEAD = 8
_FIRST_ROOM = 4096
_meetings = itertools.count()


def shared_store(prefix: str) -> Any:
    """The default group's key-value store, in a corner of our own."""
    store = distributed.distributed_c10d._get_default_store()
    return distributed.PrefixStore(f"fdp-torch/{prefix}", store)


def _wait_until(condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (is_met := condition()) and time.monotonic() < deadline:
        time.sleep(0.005)
    return is_met


class Peers:
    """If `meet` is true in one process it is in all, and all must make the same exchanges.

    Attributes:
        obstacle: why the processes no longer meet; None if they do.
    """

    def __init__(self, optimizer: Any) -> None:
        self.count, self.rank = getattr(optimizer, "world_size", 1), getattr(optimizer, "rank", 0)
        self._optimizer, self._has_met = optimizer, False
        self.obstacle: str | None = None
        self._room = _FIRST_ROOM
        self._store = shared_store(f"monitor {next(_meetings)}") if self.count > 1 else None

    def first_seed(self, seed: int) -> int:
        """The first process's ``seed``, since all must score the same canaries."""
        if (store := self._store) is None:
            return seed
        if self.rank == 0:
            store.set("seed", str(seed))
        return int(store.get("seed")) if _wait_until(lambda: store.check(["seed"])) else seed

    def meet(self) -> bool:
        """Call once after each update: whether every process has a monitor that does the same."""
        if (store := self._store) is None or self.obstacle:
            return self.obstacle is None
        if not self._has_met:
            self._has_met = True
            store.add("arrived", 1)
            _wait_until(lambda: store.add("arrived", 0) == self.count or store.check(["left"]))
            # The first to answer decides for all.
            proposal = "all" if store.add("arrived", 0) == self.count else "some"
            if store.compare_set("who", "", proposal) != b"all":
                self.obstacle = "not every process has a monitor; attach in all of them"
        elif store.check(["left"]):
            self.obstacle = "another process has detached its monitor"
        return self.obstacle is None

    def leave(self) -> None:
        """The others learn of it in their next step, which cannot end without this process."""
        if self._store is not None:
            # The group may have been destroyed.
            with contextlib.suppress(RuntimeError):
                self._store.add("left", 1)

    def add_up(self, vector: Tensor) -> Tensor:
        """The sum over all processes, in place."""
        if self.count > 1:
            distributed.all_reduce(vector)
        return vector

    def gather(self, message: Any) -> list[Any]:
        """Each process's ``message``, which must consist of JSON's values."""
        if self.count == 1:
            return [message]
        text = json.dumps(message).encode()
        table = self._exchanged(text)
        lengths = [int.from_bytes(row[:_HEAD].tobytes(), "little") for row in table]
        if max(lengths) > self._room:
            # Every process sees the same lengths, and so makes the same second exchange.
            self._room = 2 * max(lengths)
            table = self._exchanged(text)
        rows = zip(table, lengths, strict=True)
        return [json.loads(row[_HEAD : _HEAD + length].tobytes()) for row, length in rows]

    def _exchanged(self, text: bytes) -> NDArray[np.uint8]:
        """A row for each process, with its text's length and as much of it as there is room for."""
        own = len(text).to_bytes(_HEAD, "little") + text[: self._room]
        table = np.zeros((self.count, _HEAD + self._room), dtype=np.uint8)
        table[self.rank, : len(own)] = np.frombuffer(own, dtype=np.uint8)
        rows = torch.from_numpy(table)
        # NCCL takes only tensors on the device, which costs a wait.
        if "cpu:" not in distributed.get_backend_config():
            rows = upload(rows, self._optimizer.params[0].device)
        return self.add_up(rows).cpu().numpy()
