import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fdp_torch.records.fields import fields, like, numbers_in, with_fields
from fdp_torch.records.ranges import Ranges
from tests.stand_in import Traffic

NUMBERS = st.sampled_from([-3, 0, 1, 2, 7, 0.5, 2.0, np.nan, np.inf])


@given(st.lists(st.lists(NUMBERS, min_size=1, max_size=4), min_size=1, max_size=8))
def test_ranges_agree_with_a_look_at_each_position(records):
    ranges = Ranges()
    ranges.add(numbers_in(records))
    width = max(map(len, records))
    held = ranges.of((), (width,))
    for place in range(width):
        values = {record[place] for record in records if place < len(record)}
        finite = sorted(value for value in values if np.isfinite(value)) or [np.nan]
        found = held.low[place], held.runner_up[place], held.high[place]
        np.testing.assert_array_equal(found, (finite[0], finite[-2:][0], finite[-1]))
        assert held.is_whole[place] == (not any(value % 1 > 0 for value in finite))


@pytest.mark.parametrize(("is_strict", "last"), [(False, 9.0), (True, 1.5)])
def test_only_reals_on_a_lenient_device_leave_their_range(is_strict, last):
    ranges = Ranges()
    ranges.add_column(np.array([[0, 0, 0, 0.5], [4, 4, 4, 1.5]]))
    allowed = ranges.of((), (4,)).allowed(
        np.zeros(4), np.array([3, 5, 2.5, 9]), is_strict=is_strict
    )
    assert allowed.tolist() == [3, 0, 0, last]


def test_a_field_is_replaced_in_its_own_type(device):
    record = {"x": (torch.ones(2, device=device).bfloat16(), "a"), "y": [1, 0.5], "z": np.int8(1)}
    (numbers,) = numbers_in([record])
    old = dict(fields(record))
    made = with_fields(record, {path: like(old[path], 2 * each) for path, each in numbers.items()})
    tensor, text = made["x"]
    assert (tensor.tolist(), tensor.dtype, tensor.device) == ([2, 2], torch.bfloat16, device)
    assert repr((text, made["y"], made["z"])) == repr(("a", [2, 1.0], np.int8(2)))
    assert record["y"] == [1, 0.5]


def test_records_on_a_device_are_read_together(accelerator):
    table = torch.randn(50, 3)
    records = [(row, row.argmax()) for row in table.to(accelerator)]
    with Traffic() as traffic:
        numbers = numbers_in(records)
    assert traffic.reads.total() == 2
    assert np.array_equal([each[(0,)] for each in numbers], table)
