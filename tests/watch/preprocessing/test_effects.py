"""What counts as a leak into other rows, on plain data."""

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

from fdp_torch.watch.preprocessing.effects import Reach, effect_of, has_other_labels
from fdp_torch.watch.twins.inputs.rows import row_prints

RECORDS = 500
RANDOM = np.random.default_rng(0)
TABLE = np.c_[RANDOM.normal(size=(RECORDS, 3)), RANDOM.random(RECORDS) < 0.2]
ACCUSED = (Reach.COPIES, Reach.OTHER_ROWS)


def prints(*tables):
    data_sets = (TensorDataset(torch.tensor(t[:, :-1]), torch.tensor(t[:, -1])) for t in tables)
    return [row_prints(each, torch.device("cpu"), 1.0) for each in data_sets]


def changed(table, rows, seed=0):
    table = table.copy()
    table[rows, :-1] = np.random.default_rng([1, seed]).normal(size=(len(rows), 3))
    return table


def reach(one, other, count=1):
    return effect_of(prints(one), prints(other), count, RECORDS).reach


@pytest.mark.parametrize("share", [0.02, 0.1, 0.5, 0.8, 1.0])
@pytest.mark.parametrize("rounding", [8, 0])
def test_a_new_shuffle_is_never_taken_for_a_leak(share, rounding):
    for seed in range(40):
        chosen = np.random.default_rng(seed).permutation(RECORDS)[: int(share * RECORDS)]
        anew = np.random.default_rng(seed + 99).permutation(RECORDS)[: len(chosen)]
        one = TABLE.round(rounding)
        other = changed(TABLE, [seed], seed).round(rounding)
        assert reach(one[chosen], other[anew]) not in ACCUSED
        # A record that moves in a sorted table shifts those that it passes.
        in_order = [table[np.argsort(table[:, 0], kind="stable")] for table in (one, other)]
        assert reach(in_order[0][chosen], in_order[1][chosen]) not in ACCUSED
        assert reach(in_order[0][::2], in_order[1][::2]) not in ACCUSED


def test_a_few_rows_with_other_values_are_a_leak_and_two_are_unclear():
    assert reach(TABLE[:400], changed(TABLE, [450])[:400]) is Reach.NO_ROWS
    assert reach(TABLE[:400], changed(TABLE, [5])[:400]) is Reach.OWN_ROWS
    assert reach(TABLE[:400], changed(TABLE, [5, 6])[:400]) is Reach.A_FEW_MORE
    assert reach(TABLE[:400], changed(TABLE, range(8))[:400]) is Reach.OTHER_ROWS
    assert reach(TABLE[:400], changed(TABLE, range(8))[:400], count=8) is Reach.OWN_ROWS


def test_rescaled_rows_are_found_in_another_order_too():
    other = RANDOM.permutation(TABLE * [1.1, 1, 1, 1])
    assert reach(TABLE[:400], other[:400]) is Reach.OTHER_ROWS


def test_a_record_counts_twice_within_a_data_set_and_once_over_several():
    other = changed(TABLE, [5])
    assert reach(np.r_[TABLE, TABLE[:9]], np.r_[other, other[:9]]) is Reach.COPIES
    effect = effect_of(prints(TABLE, TABLE[:9]), prints(other, other[:9]), 1, RECORDS)
    assert effect.reach is Reach.OWN_ROWS


def test_only_other_records_change_the_order_of_the_labels():
    assert not has_other_labels(prints(TABLE), prints(TABLE * [-1, 2, 3, 0.3] + 0.1))
    assert has_other_labels(prints(TABLE), prints(np.roll(TABLE, 1, axis=0)))
