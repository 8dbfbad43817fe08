"""Times APT's Monte-Carlo quantile on the CPU and on the device."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import torch

import fdp_torch as fdp
from fdp_torch.sequential.boundary import CriticalValue
from scripts.timing import seconds


def rows(device: torch.device) -> Iterator[tuple[str, str]]:
    for each in dict.fromkeys([torch.device("cpu"), device]):
        # Another seed, so that only the device's start is taken out.
        fdp.critical_value(paths=10_000, seed=1, device=each)
        simulate = partial(fdp.critical_value, [0.05], device=each)
        taken = seconds(simulate, each)
        (found,) = cast(list[CriticalValue], simulate())
        figure = f"{found.value:.4f} ± {found.standard_error:.4f} in {taken:.2f} s"
        yield f"APT's critical value on {each.type}", figure
