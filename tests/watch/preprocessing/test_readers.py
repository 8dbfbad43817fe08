"""Each reader returns one record changed, in its usual form, and no file is touched."""

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
import pytest
import torch
from torch.utils.data import TensorDataset

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.readers import Readers
from fdp_torch.records.column import entries
from fdp_torch.watch.twins.bold_record import Boldness
from fdp_torch.watch.twins.columns import columns_of
from fdp_torch.watch.twins.inputs.record_change import RecordChange, Scope
from fdp_torch.watch.twins.inputs.recorder import InputRecorder
from tests.catalogue.watch import tables

ROW = 7
READS = {
    "read_csv": lambda: pd.read_csv("table.csv", index_col="patient", dtype={"ward": "category"}),
    "read_table": lambda: pd.read_table(filepath_or_buffer="table.csv", sep=",", header=None),
    "nullable types": lambda: pd.read_csv("table.csv", dtype_backend="numpy_nullable"),
    "read_parquet": lambda: pd.read_parquet("table.parquet", dtype_backend="pyarrow"),
    "PyArrow's Parquet": lambda: pyarrow.parquet.read_table("table.parquet"),
    "PyArrow's CSV": lambda: pyarrow.csv.read_csv("table.csv"),
    "a mapped array": lambda: np.load("x.npy", mmap_mode="r+"),
    "mapped images": lambda: np.load("images.npy", mmap_mode="r+"),
    "an archive": lambda: np.load("all.npz")["y"],
    "columns apart": lambda: np.loadtxt("numbers.txt", unpack=True).T,
    "texts": lambda: np.loadtxt("table.csv", dtype=str, delimiter=","),
    "named columns": lambda: np.genfromtxt("table.csv", delimiter=",", names=True, dtype=None),
    "mapped tensors": lambda: torch.load("data.pt", mmap=True),
    "a data set": lambda: torch.load("data_set.pt", weights_only=False),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("files")
    tables.write_files(path)
    np.save(
        path / "images.npy", np.random.default_rng(0).integers(256, size=(50, 9, 9), dtype="u1")
    )
    torch.save(TensorDataset(*torch.load(path / "data.pt")), path / "data_set.pt")
    return path


def through(read, change=None):
    with Patches() as patches:
        options = {"is_function": False, "is_compared": True, "on_table": lambda: None}
        recorder = InputRecorder(patches, Readers(patches), change, **options)
        return read(), recorder.seen


def spelled(data):
    return list(zip(*(map(str, entries(column)) for column in columns_of(data)), strict=True))


@pytest.mark.parametrize("name", READS)
def test_one_record_is_changed(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    files = {file: file.read_bytes() for file in folder.iterdir()}
    usual, seen = through(READS[name])
    change = RecordChange(
        tables=frozenset(seen.tables),
        rows=(ROW,),
        seed=0,
        label_classes=frozenset(),
        scope=Scope.ALL,
        boldness=Boldness.NEW_WORDS,
    )
    changed, seen = through(READS[name], change)
    assert not seen.error
    assert type(changed) is type(usual)
    pairs = enumerate(zip(spelled(usual), spelled(changed), strict=True))
    assert [row for row, (one, other) in pairs if one != other] == [ROW]
    assert all(file.read_bytes() == content for file, content in files.items())


def test_a_checkpoint_holds_no_table(folder):
    assert not through(lambda: torch.load(folder / "checkpoint.pt"))[1].tables
