"""The private step of WideResNet-16-4 beside its peers.

Each contestant has a process of its own, so that one that fails takes no other with it. All warm up
at once, since compiling takes minutes, and are then timed one after another.
"""

import multiprocessing
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection

import torch

from scripts.bench_steps import CONTESTANTS

_SECONDS_TO_WARM_UP = 240
_SECONDS_A_TURN = 180


def _compete(name: str, device: torch.device, pipe: Connection) -> None:
    try:
        timings = CONTESTANTS[name](device)
        pipe.send([])
        pipe.recv()
        pipe.send(list(timings()))
    except Exception as error:
        pipe.send([(name, f"failed: {error!r:.200}")])


def _answer(name: str, pipe: Connection, timeout: float) -> list[tuple[str, str]]:
    try:
        return pipe.recv() if pipe.poll(max(timeout, 0)) else [(name, "failed: out of time")]
    except EOFError:
        return [(name, "failed: its process ended")]


def rows(device: torch.device) -> Iterator[tuple[str, str]]:
    context = multiprocessing.get_context("spawn")
    # A CPU compiles and computes on the same few cores, so it gets as long as it needs.
    patience = 1 if device.type == "cuda" else 20
    deadline = time.monotonic() + patience * _SECONDS_TO_WARM_UP
    pipes, processes = {}, {}
    try:
        for name in CONTESTANTS:
            pipes[name], far_end = context.Pipe()
            processes[name] = context.Process(target=_compete, args=(name, device, far_end))
            processes[name].start()
            far_end.close()
        for name in CONTESTANTS:
            if failure := _answer(name, pipes[name], deadline - time.monotonic()):
                yield from failure
                processes.pop(name).kill()
        for name, process in processes.items():
            pipes[name].send("go")
            yield from _answer(name, pipes[name], patience * _SECONDS_A_TURN)
            process.kill()
    finally:
        for process in processes.values():
            process.kill()
