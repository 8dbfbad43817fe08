"""Whole steps of monitored runs against those of a plain one, taken in turn in one process."""

import contextlib
import gc
import sys
import time
import types
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.instrument.patches import Patches
from fdp_torch.monitor.coordinates import PERIOD
from fdp_torch.monitor.record import OPENING
from fdp_torch.training.memory import keep_freed_memory
from fdp_torch.watch.real_run import RealRun
from fdp_torch.watch.tasks import Host
from scripts.bench_runs import Run, Task, distilgpt2, perceptron, tiny
from scripts.timing import seconds

_SMALL = partial(perceptron, 256)
_MONITORS = {
    "passive": "passive",
    "promise": "passive, with an (ε, δ) and no accountant",
    "probed": "with injected canaries and a probe",
}
# The monitors of each model, the step after which they are timed, and for how many periods.
_MODELS: dict[str, tuple[Callable[[], Task], Sequence[str], int, int]] = {
    "Perceptron of 0.4 million parameters": (_SMALL, [*_MONITORS], 640, 37),
    "Perceptron of 25 million parameters": (partial(perceptron, 2048), ["passive"], 80, 4),
    "distilgpt2 with LoRA": (partial(distilgpt2, lora=True), ["passive"], 80, 4),
}
_TINY = {"700": partial(tiny, 32), "3,000": partial(tiny, 128)}
_TINY_STEPS = 60 * PERIOD
_TINY_ROUNDS = 3


def _in_turn(runs: Sequence[Run], steps: int, device: torch.device) -> NDArray[np.float64]:
    """Seconds [runs, steps]. Each run takes its turn at going first."""
    times = np.zeros((len(runs), steps))
    for step in range(steps):
        for place in np.roll(np.arange(len(runs)), step).tolist():
            times[place, step] = seconds(runs[place].step, device)
    return times


def _size(root: object) -> int:
    """The bytes in all that an object holds, apart from code."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        part = waiting.pop()
        if id(part) in seen or isinstance(part, type | types.ModuleType | types.FunctionType):
            continue
        seen.add(id(part))
        total += part.nbytes if isinstance(part, torch.Tensor) else sys.getsizeof(part)
        waiting += gc.get_referents(part)
    return total


def _late_against_early(device: torch.device) -> tuple[str, str]:
    runs = [Run(_SMALL, device, "passive") for _ in range(2)]
    for run, steps in zip(runs, (1_000, 10_000), strict=True):
        for _ in range(steps):
            run.step()
    sizes = [_size(run.monitor._audit) / 1e6 for run in runs if run.monitor]
    early, late = _in_turn(runs, 14 * PERIOD, device).sum(axis=1)
    return (
        "The small perceptron, passive: step 10,000 against step 1,000",
        f"{late / early:.2f}×; the audit holds {sizes[1]:.1f} MB against {sizes[0]:.1f}",
    )


def _cpu_seconds(build: Callable[[], Task], monitor: str | None) -> tuple[float, float]:
    """Of a run's second half, and of all of it. ``monitor`` may also be "fdp-watch"."""
    with contextlib.ExitStack() as stack:
        if monitor == "fdp-watch":
            RealRun().start(Host(patches=stack.enter_context(Patches()), stop=sys.exit))
            monitor = None
        run = Run(build, torch.device("cpu"), monitor)
        clock = [time.process_time()]
        for _ in range(2):
            for _ in range(_TINY_STEPS // 2):
                run.step()
            clock.append(time.process_time())
    return clock[2] - clock[1], clock[2] - clock[0]


def tiny_rows() -> Iterator[tuple[str, str]]:
    """Whole runs take turns here, since fdp-watch sees every run in its process.

    The second half of a run has one online look, as every doubling of its length has.
    """
    monitors = None, "passive", "fdp-watch"
    for size, build in _TINY.items():
        rounds = [[_cpu_seconds(build, each) for each in monitors] for _ in range(_TINY_ROUNDS)]
        plain, *others = np.median(rounds, axis=0)
        for name, taken in zip(("`attach`", "`fdp-watch`"), others, strict=True):
            later, whole = taken / plain
            yield (
                f"Perceptron of {size} parameters on the CPU, passive, under {name}",
                f"{later:.2f}× the CPU time of a step of {plain[1] / _TINY_STEPS * 1e3:.1f} ms; "
                f"{whole:.2f}× over the first {_TINY_STEPS:,} steps",
            )


def rows(device: torch.device) -> Iterator[tuple[str, str]]:
    # Otherwise two runs differ by more than the monitor, through the allocator alone.
    keep_freed_memory()
    yield from tiny_rows()
    for label, (build, monitors, start, periods) in _MODELS.items():
        runs = [Run(build, device, monitor) for monitor in (None, *monitors)]
        plain, *others = _in_turn(runs, start + periods * PERIOD, device)
        for name, times in zip(monitors, others, strict=True):
            mean = times[start:].sum() / plain[start:].sum()
            median = np.median(times[start:] / plain[start:])
            first = times[:OPENING].sum() - plain[:OPENING].sum()
            yield (
                f"{label}, {_MONITORS[name]}",
                f"{mean:.3f}× a step of {plain[start:].mean() * 1e3:.0f} ms, median {median:.3f}×; "
                f"{first:.1f} s more for the first {OPENING} steps",
            )
    yield _late_against_early(device)
