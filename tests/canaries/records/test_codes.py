"""Canary records for tables whose columns are indices."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import fdp_torch as fdp

SIZES = 3, 40, 2


class Table(nn.Module):
    def __init__(self):
        super().__init__()
        self.tables = nn.ModuleList(nn.Embedding(size, 4) for size in SIZES)
        self.head = nn.Linear(4, 2)

    def forward(self, rows):
        rows = rows.reshape(len(rows), -1, rows.shape[-1])[:, 0]
        found = sum(table(rows[:, k].long() - 1) for k, table in enumerate(self.tables))
        return self.head((found * rows[:, -4:]).tanh())


def codes(*shape):
    return torch.stack([torch.randint(size, (400, *shape)) + 1 for size in SIZES * 2], dim=-1)


def among_reals():
    return torch.cat([codes(), torch.randn(400, 200)], dim=1)


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (codes, "random"),
        (lambda: codes(3), "random"),
        (among_reals, "random"),
        (among_reals, "orthogonal"),
        (among_reals, "optimised"),
    ],
)
def test_a_canarys_codes_stay_in_their_columns_ranges(make, kind, device):
    torch.manual_seed(0)
    rows = make()
    data = TensorDataset(rows, torch.randint(2, (400,)))
    planted = fdp.plant(data, canaries=200, kind=kind, model=Table().to(device))
    canaries = torch.stack([planted.dataset[k][0] for k in range(len(planted.dataset))])[400:]
    own = canaries[..., :6].flatten(0, -2)
    assert ((own >= 1) & (own <= torch.tensor(SIZES * 2)) & (own % 1 == 0)).all()
    assert (own.amin(dim=0) < own.amax(dim=0)).all()


def test_codes_leave_their_range_only_for_a_model_that_makes_no_index_of_them(device):
    torch.manual_seed(0)
    data = TensorDataset(among_reals(), torch.randint(2, (400,)))
    for model in None, nn.Linear(206, 2).to(device):
        planted = fdp.plant(data, canaries=200, kind="random", model=model)
        assert (planted.inputs[:, :6].min() < 1) == (model is not None)


def test_a_canary_does_not_hold_the_largest_of_many_counts():
    torch.manual_seed(0)
    rows = torch.cat([torch.randint(1_000, 90_000, (400, 1)), torch.randn(400, 9)], dim=1)
    planted = fdp.plant(TensorDataset(rows, torch.randint(2, (400,))), canaries=200)
    counts = {float(planted.dataset[k][0][0]) for k in range(400, len(planted.dataset))}
    assert counts == {16_384, 81_920}
