"""Step records and abilities made of plain arrays, for trying one check alone."""

import numpy as np
import torch

from fdp_torch.monitor.abilities import Abilities, RowCount
from fdp_torch.monitor.budget import STATISTICAL_CHECKS
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark

RUN = Run(
    tensors=1, processes=1, budget=dict.fromkeys(STATISTICAL_CHECKS, 1e-3), delta=1e-5, seed=0
)


def rounded(values, dtype):
    return torch.from_numpy(np.asarray(values, dtype=np.float64)).to(dtype).double().numpy()


def one_tensor(entries):
    return Coordinates([(entries,)], np.zeros(0, dtype=np.int64), 0)


def step_record(step, coordinates=None, dtype=torch.float32, **fields):
    """A step with σ = C = 1 and no canaries."""
    return StepRecord(
        step=step,
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        sample_rate=0.1,
        accounted_rate=0.1,
        coordinates=coordinates or one_tensor(100),
        names=("weight",),
        present=np.ones(1, dtype=bool),
        took_part=np.zeros(0, dtype=bool),
        precision=torch.finfo(dtype).eps,
        injected=False,
        **fields,
    )


def statements_of(check_class, records, **abilities):
    check = check_class(RUN)
    with np.errstate(all="ignore"):
        return [each for step in records for each in check.examine(step, Abilities(**abilities))]


def findings_of(check_class, records, **abilities):
    """The kinds that are found."""
    statements = statements_of(check_class, records, **abilities)
    return {each.check for each in statements if isinstance(each, Finding)}


def remarks_of(check_class, records, **abilities):
    statements = statements_of(check_class, records, **abilities)
    return {each.kind for each in statements if isinstance(each, Remark)}


def clipped(rows, limit=1.0, dtype=torch.float32):
    """Each row clipped as Opacus does it, with all arithmetic in ``dtype``."""
    rows = torch.from_numpy(np.asarray(rows, dtype=np.float64)).to(dtype)
    factors = (limit / (rows.norm(dim=1) + 1e-6)).clamp(max=1)
    return (factors[:, None] * rows).double().numpy()


class Rows:
    """A row clipper that clips to ``limit``, and keeps a share ``carry`` of the step before.

    Each sum is off by a random vector of the length ``jitter``.
    """

    def __init__(self, limit=1.0, dtype=torch.float32, carry=0.0, jitter=0.0):
        self._limit = limit
        self._dtype = dtype
        self._carry = carry
        self._jitter = jitter
        self._random = np.random.default_rng(0)

    def _sum(self, positions, amounts):
        rows = np.zeros((len(amounts), 100))
        rows[:, positions[0]] = np.array(amounts)[:, None]
        return clipped(rows, self._limit, self._dtype).sum(axis=0)

    def clip_rows(self, positions, amounts, after=()):
        total = self._sum(positions, amounts) + self._jitter * self._random.normal(size=100) / 10
        return total + self._carry * self._sum(positions, after) if after else total

    def clip_spread_row(self, size):
        return float(np.linalg.norm(clipped([np.full(100, size / 10)], self._limit, self._dtype)))


class Vectors:
    """A data set whose records are their own gradients."""

    def __init__(self):
        self._rows = 1 + np.random.default_rng(0).normal(size=(200, 50))

    def __len__(self):
        return len(self._rows)

    def fetch(self, indices, seed=0):
        return [self._rows[index] for index in indices]


class Probe:
    """A record clipper for `Vectors`. ``change`` takes a batch's clipped rows before their sum."""

    rows = RowCount()
    can_scale_gradient = True
    is_adaptive = is_coarse = is_on_accelerator = False
    unit = 1.0

    def __init__(self, change, batch_size=32):
        self._change = change
        self.batch_size = batch_size

    def clipped_sum(self, records, *, gain=1.0, seed=0, exact=False, after=()):
        return self._change(clipped(gain * np.array(records))).sum(axis=0)
