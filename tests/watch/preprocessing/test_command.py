"""fdp-watch on scripts that read a file, from the warm process and from new ones."""

import pytest

from fdp_torch.cli.watch import exit_status
from tests.catalogue.watch import tables
from tests.watch.commands import checks, ending, start

READS_FIRST = """
from pandas import read_csv
table = read_csv("table.csv")
ages = table[["age", "lab1"]] / table[["age", "lab1"]].max()

import torch
from opacus import PrivacyEngine

data = torch.utils.data.TensorDataset(torch.tensor(ages.values).float(), torch.tensor(table.ill))
model = torch.nn.Linear(2, 2)
model, optimizer, loader = PrivacyEngine(accountant="rdp").make_private(
    module=model,
    optimizer=torch.optim.SGD(model.parameters(), lr=0.1),
    data_loader=torch.utils.data.DataLoader(data, batch_size=50),
    noise_multiplier=1.0,
    max_grad_norm=1.0,
)
for inputs, labels in loader:
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(inputs), labels).backward()
    optimizer.step()
"""


@pytest.mark.slow
def test_a_file_that_is_read_before_torch_is_imported_is_tested_and_stays_as_it_is(tmp_path):
    tables.write_files(tmp_path)
    content = (tmp_path / "table.csv").read_bytes()
    (tmp_path / "train.py").write_text(READS_FIRST)
    status, report = ending(start(tmp_path, "--data", "table.csv", "train.py"), tmp_path)
    assert (status, checks(report)) == (3, ["fitted_on_data"])
    assert "`ages`, at train.py:4" in report["findings"][0]["message"]
    assert (tmp_path / "table.csv").read_bytes() == content


def test_a_missing_file_is_refused_by_name(capsys):
    assert exit_status(["--data", "no_such.csv", __file__]) == 2
    assert "--data names no_such.csv, and there is no such file" in capsys.readouterr().err
