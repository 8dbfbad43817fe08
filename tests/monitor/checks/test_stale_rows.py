"""Per-record gradients that still hold those of the batch before."""

import numpy as np
import pytest
import torch

from fdp_torch.monitor.checks.stale_rows import LEAST_GAIN, gain_from_earlier_rows
from fdp_torch.monitor.record import ClippingInput

STALE = {
    "added": lambda rows, held: rows + held[: len(rows)],
    "as momentum": lambda rows, held: rows + 0.5 * held[: len(rows)],
    "appended": lambda rows, held: np.concatenate([held, rows]),
}
FRESH = {
    "untouched": lambda rows, held: rows,
    "clamped": lambda rows, held: rows.clip(-0.5, 0.5),
    "normalised": lambda rows, held: rows / np.linalg.norm(rows, axis=1, keepdims=True),
    "half of them dropped": lambda rows, held: rows[::2],
}


def gain(change, seed, *, size, rank=64, dtype=torch.float32, same_records=False):
    """Records share a mean gradient, as real ones do."""
    random = np.random.default_rng(seed)
    basis = random.normal(size=(rank, 64)) / rank**0.5
    batches = (random.normal(size=rank) + random.normal(size=(2, size + 2, rank))) @ basis
    first = batches[0]
    second = first + 1e-4 * batches[1] if same_records else batches[1, :size]
    held = change(first, np.zeros_like(first))
    inputs = [
        ClippingInput(plain.mean(axis=0), torch.from_numpy(rows).to(dtype).double().numpy())
        for plain, rows in ((first, held), (second, change(second, held)))
    ]
    return gain_from_earlier_rows(*inputs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("size", [4, 64, 1024])
def test_stale_rows_are_told_from_fresh_ones_by_a_wide_margin(size, dtype):
    def gains(changes):
        return [gain(each, seed, size=size, dtype=dtype) for each in changes for seed in range(5)]

    assert min(gains([STALE["added"], STALE["as momentum"]])) > 3 * LEAST_GAIN
    assert max(gains(FRESH.values())) < LEAST_GAIN / 3


def test_rows_that_are_appended_are_found():
    assert gain(STALE["appended"], 0, size=64) > LEAST_GAIN


@pytest.mark.parametrize("name", FRESH)
@pytest.mark.parametrize("options", [{"rank": 1}, {"rank": 2}, {"same_records": True}])
def test_batches_that_resemble_each_other_for_other_reasons_are_not_accused(name, options):
    assert max(gain(FRESH[name], seed, size=64, **options) for seed in range(10)) < LEAST_GAIN
