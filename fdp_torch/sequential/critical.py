"""APT's critical value: asking for it, and having an audit on a GPU simulate it there."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from fdp_torch.errors import InputError, require_number
from fdp_torch.sequential.apt import AptOptions
from fdp_torch.sequential.boundary import (
    CPU_SIMULATION,
    GPU_SIMULATION,
    CriticalValue,
    QuantileTable,
    simulated_quantile,
)
from fdp_torch.sequential.method import Method

Device = torch.device | str


def critical_value(
    significance: float | Iterable[float] = 0.05,
    *,
    burn_in: int = 50,
    look_every: int = 10,
    horizon: int | None = None,
    paths: int | None = None,
    seed: int = 0,
    device: Device = "cpu",
) -> CriticalValue | list[CriticalValue]:
    """APT's Monte-Carlo quantile q, with its standard error. One simulation serves all levels.

    With the defaults it is the value that `Apt` uses on the CPU.

    Args:
        significance: γ, or several of them for a list of results. Each error rate gets γ/2.
        burn_in: M, the pairs before the first look.
        look_every: the pairs between looks.
        horizon: the last look; None for an audit of any length.
        paths: how many random walks to simulate; by default 50,000, or 1.5 million on CUDA.
        seed: of the simulation.
        device: where it runs.

    >>> import fdp_torch as fdp
    >>> round(fdp.critical_value(0.05).value, 2)
    1.59
    """
    if paths is None:
        paths = GPU_SIMULATION if torch.device(device).type == "cuda" else CPU_SIMULATION

    def at(level: object) -> CriticalValue:
        return simulated_quantile(
            require_number("significance", level, 0, 1, strict=True) / 2,
            burn_in=burn_in,
            look_every=look_every,
            horizon=horizon,
            paths=paths,
            seed=seed,
            device=device,
        )

    if isinstance(significance, torch.Tensor | np.ndarray):
        significance = significance.tolist()
    if isinstance(significance, Iterable):
        return [at(level) for level in significance]
    return at(significance)


def simulated_on(method: Method, device: torch.device) -> Method:
    """``method`` with the finer critical values of a GPU, if that is the device and it has APT."""
    if device.type != "cuda" or not isinstance(method, AptOptions):
        return method
    try:
        table = QuantileTable.simulated(
            burn_in=method.burn_in,
            look_every=method.look_every,
            paths=GPU_SIMULATION,
            device=device,
        )
    except torch.OutOfMemoryError:
        # The training has filled the device, and must not end for our sake.
        return method
    return dataclasses.replace(method, _quantiles=table)


def stored_quantiles(method: Method) -> dict[str, Any] | None:
    """The method's critical values as JSON values; None for those of the CPU, which are fixed."""
    if not isinstance(method, AptOptions) or method._quantiles is None:
        return None
    return {"paths": method._quantiles.paths, "values": list(method._quantiles.values)}


def with_quantiles(method: Method, stored: dict[str, Any] | None) -> Method:
    """``method`` with the critical values that `stored_quantiles` gave, on whichever device."""
    if not isinstance(method, AptOptions):
        return method
    if stored is None:
        return dataclasses.replace(method, _quantiles=None)
    try:
        table = QuantileTable(int(stored["paths"]), tuple(map(float, stored["values"])))
        is_whole = table.paths > 0 and len(table.values) > 1 and np.isfinite(table.values).all()
    except (KeyError, TypeError, ValueError):
        is_whole = False
    if not is_whole:
        raise InputError("the stored critical values are damaged")
    return dataclasses.replace(method, _quantiles=table)
