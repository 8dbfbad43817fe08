"""A program may refuse repeated identifiers, and a private column may repeat no value either."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import fdp_torch as fdp
from fdp_torch.results.gaps import Code
from fdp_torch.watch.twins.changes import possible_identifiers
from tests.catalogue.field.training import FEATURES, Training
from tests.watch.twins.in_process import Twinned

SIZE = 100
RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(SIZE, FEATURES))
TABLE = pd.DataFrame(
    {
        "case": RANDOM.permutation(5_000)[:SIZE],
        "income": RANDOM.permutation(SIZE) + 1_000,
        "file": [f"scan{row}.png" for row in range(SIZE)],
        "ward": RANDOM.integers(3, size=SIZE),
    },
    index=np.arange(SIZE)[::-1],
)


class Patients(torch.utils.data.TensorDataset):
    def __init__(self):
        super().__init__(torch.tensor(INPUTS).float(), torch.arange(SIZE) % 3)
        self.table = TABLE.copy()


def script(check, offset=lambda _: 0.0):
    def run():
        data = Patients()
        assert check(data.table)
        net = nn.Sequential(nn.Linear(FEATURES, 3))
        net.register_buffer("offset", torch.tensor(offset(data.table)))
        training = Training(net, data)
        for batch in training.loader:
            training.plain_step(batch)
            batch[0].sum().item()

    return run


def has_unique_keys(table):
    return table["case"].is_unique and table["file"].is_unique


def test_a_script_that_refuses_repeated_identifiers_passes_and_they_are_named_as_unseen():
    twinned = Twinned(script(has_unique_keys))
    assert not twinned.findings
    assert not twinned.gaps
    assert "identifiers" in [note.kind for note in twinned.audit.unseen]


@pytest.mark.parametrize("check", [has_unique_keys, lambda _: True])
def test_a_leak_through_distinct_whole_numbers_is_still_found(check):
    twinned = Twinned(script(check, offset=lambda table: table["income"].mean()))
    assert [finding.check for finding in twinned.findings] == ["fitted_on_data"]


def test_another_refusal_blocks_a_pass_and_is_not_put_down_to_confinement():
    gap = Twinned(script(lambda table: table.equals(TABLE))).gaps["fitted_on_data"]
    assert (gap.code, gap.blocks_pass) == (Code.REFUSED, True)


def test_a_refusal_before_the_first_loss_is_not_tried_again_with_the_true_losses():
    twinned = Twinned(script(has_unique_keys))
    assert twinned.traces[0].scalars
    changes = [run.change for run in twinned.runs if run.change]
    assert len(changes) == len(set(changes)) > 1


def test_a_function_may_refuse_them_too():
    def fit(table):
        assert table["case"].is_unique
        return table["income"].max()

    report = fdp.audit_pipeline(fit, TABLE[["case", "income", "ward"]], seed=0)
    assert [finding.check for finding in report.findings] == ["fitted_on_data"]


def test_something_must_be_left_to_change():
    serial = np.arange(SIZE)
    assert possible_identifiers([INPUTS[:, 0], serial, serial % 3]) == {1}
    assert not possible_identifiers([serial, np.zeros(SIZE)])
