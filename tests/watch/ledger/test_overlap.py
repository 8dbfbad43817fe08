"""Which loaders share records, from the reading of their rows to the parts."""

import itertools
import pickle
import random

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler, TensorDataset

from fdp_torch.watch.ledger.overlap import overlap_of
from fdp_torch.watch.ledger.rows import Contents, RowReader, Rows
from tests.catalogue.watch.composing import Augmented, copied, table


def relations(all_rows):
    """For each pair: whether they share records, share none, or may."""
    shares = overlap_of(all_rows).shares
    found = []
    for first, second in itertools.combinations([shares[rows.key] for rows in all_rows], 2):
        is_open = first.may_overlap or second.may_overlap
        found.append("shared" if first.parts & second.parts else ("apart", "open")[is_open])
    return found


def read(*sources):
    reader = RowReader()
    loaders = [each if isinstance(each, DataLoader) else DataLoader(each) for each in sources]
    return [reader.rows_of(each, torch.device("cpu"), is_distributed=False) for each in loaders]


def of_values(lists):
    keys = [str(place).encode() for place in range(len(lists))]
    return [
        Rows(key, key, np.arange(len(values)), Contents(np.uint64(values), None))
        for key, values in zip(keys, lists, strict=True)
    ]


def with_sampler(data, rows):
    return DataLoader(data, sampler=SubsetRandomSampler(list(rows)))


def as_list(data, rows):
    return [{"input": data[row][0].numpy(), "label": int(data[row][1])} for row in rows]


@pytest.mark.parametrize("part", [Subset, copied, Augmented, with_sampler, as_list])
def test_shards_are_told_apart_however_they_are_made(part):
    torch.manual_seed(0)
    data = table(200)
    shards = [part(data, rows) for rows in (range(80), range(40, 120), range(120, 200))]
    assert relations(read(*shards)) == ["shared", "apart", "apart"]


def test_the_same_records_are_known_in_another_data_set_and_order():
    torch.manual_seed(0)
    data = table(60)
    joined = ConcatDataset([Subset(data, range(30, 60)), Subset(data, range(30))])
    assert relations(read(data, joined, copied(data, range(60)))) == ["shared"] * 3


def test_subsets_share_one_record_exactly_and_are_not_read():
    data = TensorDataset(torch.zeros(100, 3))
    rows = read(Subset(data, range(51)), Subset(data, range(50, 100)), Subset(data, range(50)))
    assert relations(rows) == ["shared", "shared", "apart"]
    assert all(each.contents is None for each in rows)


def test_other_inputs_with_the_same_labels_may_be_the_same_records():
    torch.manual_seed(0)
    inputs, labels = table(400).tensors
    assert relations(read(TensorDataset(inputs, labels), TensorDataset(inputs.tanh(), labels))) == [
        "open"
    ]
    regular = [TensorDataset(torch.randn(400, 3), torch.arange(400) % 10) for _ in range(2)]
    assert relations(read(*regular)) == ["apart"]


class Unrepeatable(Augmented):
    def __getitem__(self, index):
        return torch.tensor([random.SystemRandom().random()])


class Unreadable(Augmented):
    def __getitem__(self, index):
        raise OSError


@pytest.mark.parametrize("kind", [Unrepeatable, Unreadable])
def test_what_cannot_be_compared_may_overlap_and_is_still_itself(kind):
    first, second = (kind(None, range(40)) for _ in range(2))
    assert relations(read(first, second, first)) == ["open", "shared", "open"]


def test_a_sampler_that_does_not_show_its_records_may_overlap():
    data = table(40)
    loaders = [DataLoader(data, batch_sampler=[[0, 1]]), DataLoader(data)]
    assert relations(read(*loaders)) == ["open"]


def test_reading_draws_no_random_number_and_keeps_no_record():
    data = table(100)
    before = torch.get_rng_state()
    rows = read(Augmented(data, range(50)), data)
    assert torch.equal(torch.get_rng_state(), before)
    assert data.tensors[0][0].numpy().tobytes() not in pickle.dumps(rows)
    assert set(rows[1].contents.inputs).isdisjoint(read(data, table(8))[0].contents.inputs)


def test_a_data_set_that_was_refilled_is_not_taken_for_its_later_records():
    data = table(100)
    reader = RowReader()
    rows = []
    for _ in range(2):
        rows.append(reader.rows_of(DataLoader(data), torch.device("cpu"), is_distributed=False))
        data.tensors[0].normal_()
    assert relations(rows) == ["open"]


@pytest.mark.parametrize("values", [4, 100, 10**4, 10**6])
@pytest.mark.parametrize("clients", [2, 20])
def test_disjoint_clients_of_a_table_with_duplicates_never_share(values, clients):
    generator = np.random.default_rng(0)
    found = []
    for _ in range(30):
        # Some rows are far more common than others.
        rows = (values * generator.random((clients, 300)) ** 2).astype(int)
        found.append(set(relations(of_values(rows))))
    assert not any("shared" in each for each in found)
    assert sum("open" in each for each in found) <= 3


@pytest.mark.parametrize("values", [10**5, 10**12])
def test_a_real_overlap_is_found_also_among_duplicates(values):
    rows = np.random.default_rng(0).integers(values, size=3000)
    found = relations(of_values([rows[:1200], rows[800:2000], rows[2000:]]))
    assert found[0] == "shared"
    assert "shared" not in found[1:]


def test_a_few_equal_rows_are_chance_and_more_are_doubtful():
    def relation(common):
        return relations(of_values([np.arange(500), np.arange(500) + 500 - common]))

    assert [relation(common) for common in (1, 30, 150)] == [["apart"], ["open"], ["shared"]]
    assert overlap_of(of_values([[1, 2], [2, 3]])).coincidences == 2


def test_many_clients_that_draw_from_one_pool_share():
    generator = np.random.default_rng(0)
    lists = [generator.choice(3000, 60, replace=False) for _ in range(100)]
    assert relations(of_values(lists)).count("shared") > 2000
