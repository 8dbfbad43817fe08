"""Recognising a rounded sum by its values, and how far one record then moves it."""

import numpy as np
import pytest
import torch

from fdp_torch.monitor import half_precision
from fdp_torch.monitor.checks.rounded_sum import _LEAST_ROWS
from fdp_torch.monitor.half_precision import FORMATS, format_of_sum, format_of_tensor

BY_NAME = {each.name: each for each in FORMATS}


def rounded(values, name):
    return torch.from_numpy(values).to(getattr(torch, name)).double().numpy()


@pytest.mark.parametrize("name", ["bfloat16", "float16", "float32", "float64"])
@pytest.mark.parametrize("recognise", [format_of_sum, format_of_tensor])
def test_a_format_is_told_from_the_values_in_any_unit(recognise, name):
    values = rounded(np.random.default_rng(0).normal(0, 30, 100), name)
    assert recognise(values / 0.7 * 0.7) == BY_NAME.get(name)


@pytest.mark.parametrize("most", [2, 100, 255, 600, 2047, 5000])
def test_exact_counts_are_not_taken_for_rounded(most):
    random = np.random.default_rng(most)
    for entries in (20, 200, 2000):
        assert format_of_tensor(random.integers(most + 1, size=entries).astype(float)) is None


@pytest.mark.parametrize("name", BY_NAME)
def test_a_float32_sum_of_coarse_rows_is_not_rounded(name):
    rows = rounded(np.random.default_rng(0).normal(size=(_LEAST_ROWS, 1000)), name)
    assert format_of_tensor(rows[0]) == BY_NAME[name]
    assert format_of_tensor(rows.sum(axis=0)) is None
    assert not any(format_of_sum(rows[:count].sum(axis=0)) for count in range(2, _LEAST_ROWS + 1))


@pytest.mark.parametrize("name", BY_NAME)
def test_a_rounded_tensor_is_found_among_larger_ones_in_float32(name):
    values = np.random.default_rng(0).normal(size=20_000)
    values[:1000] = rounded(values[:1000], name)
    assert format_of_sum(values) == BY_NAME[name]


@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.parametrize("length", [10, 300, 3000, 30_000])
def test_the_expected_move_is_that_of_real_rounding(name, length):
    random = np.random.default_rng(0)
    total, gradient = random.normal(size=(2, 100_000)) / 100_000**0.5
    before = rounded(length * total, name)
    move = np.linalg.norm(rounded(length * total + gradient, name) - before)
    spacing = BY_NAME[name].spacing(before)
    assert half_precision.expected_move(gradient, spacing) == pytest.approx(move, rel=0.1)
    # The bound on which a real step's sum is accused.
    along = spacing / np.linalg.norm(spacing)
    farthest = np.linalg.norm(rounded(length * total + along, name) - before)
    assert farthest > 0.9 * np.linalg.norm(spacing) ** 0.5
