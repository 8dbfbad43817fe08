"""What the set-ups share: a small task, a sampler for gradient accumulation, and two faults."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from opacus.grad_sample import GradSampleHooksFastGradientClipping
from opacus.optimizers import DPOptimizer
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch import nn
from torch.utils.data import DataLoader

RECORDS, RATE, SIGMA, CLIP = 256, 1 / 8, 1.0, 0.1
# Each fault, and the checks that name it rightly.
FAULTS = {"halved noise": {"noise_scale"}, "no clipping": {"clipping", "sensitivity"}}


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(20, 100), nn.ReLU(), nn.Dropout(0.1), nn.Linear(100, 2))


def records() -> Any:
    inputs = torch.randn(RECORDS, 20, generator=torch.Generator().manual_seed(0))
    return [{"input": row, "label": int(row[0] > 0)} for row in inputs]


def plain_loader() -> DataLoader:
    return DataLoader(records(), batch_size=int(RECORDS * RATE))


class SplitPoissonSampler:
    """Cuts each Poisson batch into ``parts``, for a trainer that accumulates a fixed number."""

    def __init__(self, parts: int) -> None:
        self._batches = UniformWithReplacementSampler(num_samples=RECORDS, sample_rate=RATE)
        self._parts = parts

    def __len__(self) -> int:
        return len(self._batches) * self._parts

    def __iter__(self) -> Iterator[list[int]]:
        for batch in self._batches:
            yield from (part.tolist() for part in np.array_split(batch, self._parts))


@contextlib.contextmanager
def broken_opacus(*faults: str) -> Iterator[None]:
    """Put some of ``FAULTS`` into Opacus itself, so that they reach any wiring."""
    draw, clip = torch.normal, DPOptimizer.clip_and_accumulate

    def unclipped(self: Any) -> None:
        with mock.patch.object(self, "max_grad_norm", 1e12):
            clip(self)

    def ones(self: Any) -> torch.Tensor:
        return torch.ones_like(self.get_norm_sample())

    patches: dict[str, list[tuple[Any, str, Any]]] = {
        "halved noise": [(torch, "normal", lambda *args, **kwargs: draw(*args, **kwargs) / 2)],
        "no clipping": [
            (DPOptimizer, "clip_and_accumulate", unclipped),
            (GradSampleHooksFastGradientClipping, "get_clipping_coef", ones),
        ],
    }
    with contextlib.ExitStack() as stack:
        for patch in (patch for fault in faults for patch in patches[fault]):
            stack.enter_context(mock.patch.object(*patch))
        yield
