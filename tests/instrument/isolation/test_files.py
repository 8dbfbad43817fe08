"""The overlay against the real file system: the same results, and nothing changed."""

import bz2
import contextlib
import glob
import os
import shutil
import sqlite3
import sys
import tempfile
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fdp_torch.instrument.data_sets import overwrite
from fdp_torch.instrument.isolation.surroundings import isolate
from fdp_torch.instrument.patches import Patches

NAMES = st.sampled_from(["a", "new", "d", "d/b", "d/new", "d/e", "d/e/c", "new/x"])


def append(path, _):
    with open(path, "a") as file:
        file.write("more")


OPERATIONS = {
    "write": lambda path, _: Path(path).write_text("new"),
    "append": append,
    "create": lambda path, _: open(path, "x").close(),
    "touch": lambda path, _: Path(path).touch(),
    "read": lambda path, _: Path(path).read_text(),
    "mkdir": lambda path, _: os.mkdir(path),
    "makedirs": lambda path, _: os.makedirs(path, exist_ok=True),
    "remove": lambda path, _: os.remove(path),
    "rmdir": lambda path, _: os.rmdir(path),
    "rmtree": lambda path, _: shutil.rmtree(path),
    "replace": lambda path, other: os.replace(path, other),
    "copy": lambda path, other: bool(shutil.copyfile(path, other)),
    "list": lambda path, _: sorted(os.listdir(path)),
    "size": lambda path, _: os.path.isfile(path) and os.path.getsize(path),
}


def content():
    paths = map(Path, glob.glob("**", recursive=True))
    return {str(path): path.is_file() and path.read_bytes() for path in paths}


def in_new_folder(work, *, is_diverted):
    """What ``work`` gives and sees, and whether the real files are as they were."""
    with tempfile.TemporaryDirectory() as root, Patches() as outer:
        outer.callback(os.chdir, os.getcwd())
        for name in "own/a", "own/d/b", "own/d/e/c", "scratch/unused":
            Path(root, name).parent.mkdir(parents=True, exist_ok=True)
            Path(root, name).write_text(name)
        os.chdir(Path(root, "own"))
        before = content()
        with Patches() as patches:
            if is_diverted:
                isolate(patches, Path(root, "scratch"))
            seen = work(), content()
        return seen, content() == before


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(list(OPERATIONS)), NAMES, NAMES), max_size=8))
@example([("rmtree", "d", "a"), ("mkdir", "d", "a"), ("list", "d", "a")])
@example([("replace", "d", "new"), ("replace", "new", "d"), ("read", "d/e/c", "a")])
def test_any_operations_give_what_they_give_for_real(steps):
    def work():
        results = []
        for name, *paths in steps:
            try:
                results.append(OPERATIONS[name](*paths))
            except OSError:
                results.append("error")
        return results

    seen, is_unchanged = in_new_folder(work, is_diverted=True)
    assert is_unchanged
    assert seen == in_new_folder(work, is_diverted=False)[0]


def checkpoints():
    from safetensors.torch import load_file, save_file

    torch.save({"w": torch.ones(2)}, "a")
    save_file({"w": torch.ones(3)}, "d/b")
    np.save("d/array.npy", np.ones(4))
    return len(torch.load("a")["w"]), len(load_file("d/b")["w"]), len(np.load("d/array.npy"))


def database():
    with sqlite3.connect("runs.db") as connection:
        return connection.execute("create table runs (loss)").rowcount


def new_working_directory():
    start = os.getcwd()
    os.makedirs("outputs/run")
    os.chdir("outputs/run")
    Path("log").write_text(Path("../../a").read_text())
    inside = os.path.relpath(os.getcwd(), start)
    os.chdir(start)
    return inside


def links():
    os.symlink("a", "latest")
    Path("latest").write_text("through a link")
    with tempfile.NamedTemporaryFile("w", dir="d", delete=False) as file:
        file.write("atomic")
    os.replace(file.name, "d/b")


def database_by_uri():
    name = f"file:{os.getcwd()}/d/my%20runs.db"
    with contextlib.closing(sqlite3.connect(f"{name}?mode=rwc", uri=True)) as connection:
        connection.execute("create table runs as select 7")
    with contextlib.closing(sqlite3.connect(f"{name}?mode=ro", uri=True)) as connection:
        return connection.execute("select * from runs").fetchall()


def partitions():
    frame = pd.DataFrame({"loss": [1.0, 2.0], "fold": [0, 1]})
    frame.to_parquet("new/table", partition_cols=["fold"], basename_template="part{i}.parquet")
    return pd.read_parquet("new/table")["loss"].tolist()


def maps():
    np.memmap("a", dtype="uint8")[:2] = 65
    torch.from_file("d/b", shared=True, size=4, dtype=torch.uint8)[:2] = 66
    return Path("a").read_text(), Path("d/b").read_text()


def text_table():
    np.savetxt("a", [1, 2])
    return np.loadtxt("a").tolist(), np.genfromtxt("a").tolist()


def archive():
    with bz2.open("d/log.bz2", "wt") as file:
        return file.write("a line")


def link_from_the_temporary_folder():
    with tempfile.TemporaryDirectory() as folder:
        os.symlink(os.path.abspath("a"), link := os.path.join(folder, "link"))
        return Path(link).write_text("through a link")


WORK = [checkpoints, database, database_by_uri, partitions, maps, archive, new_working_directory]


@pytest.mark.parametrize("work", [*WORK, text_table, links, link_from_the_temporary_folder])
def test_what_training_scripts_do_is_diverted(work):
    seen, is_unchanged = in_new_folder(work, is_diverted=True)
    assert is_unchanged
    assert (seen, False) == in_new_folder(work, is_diverted=False)


def test_a_function_that_a_module_imported_by_name_is_diverted_too(monkeypatch):
    """Whether that was before any further run, or during an earlier one."""
    program = types.ModuleType("program")
    monkeypatch.setitem(sys.modules, "program", program)
    program.save, program.remove = torch.save, os.remove
    in_new_folder(lambda: setattr(program, "connect", sqlite3.connect), is_diverted=True)

    def work():
        program.save(1, "a")
        program.remove("d/b")
        program.connect("runs.db").execute("create table runs (loss)").connection.close()
        sqlite3.dbapi2.connect("more.db").execute("create table runs (loss)").connection.close()

    (_, seen), is_unchanged = in_new_folder(work, is_diverted=True)
    assert is_unchanged
    assert ("runs.db" in seen, "d/b" in seen, program.save) == (True, False, torch.save)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_twin_changes_mapped_records_and_not_their_file_even_past_the_diversion(tmp_path):
    records = np.arange(64, dtype="float32")
    records.tofile(path := tmp_path / "records")
    mapped = torch.from_file(str(path), shared=True, size=64)
    overwrite(mapped, np.arange(64), torch.zeros(64))
    assert not np.array_equal(mapped, records)
    assert np.array_equal(np.fromfile(path, "float32"), records)
