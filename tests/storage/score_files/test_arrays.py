import json
import pickle
import sys
import tracemalloc
import zipfile
from collections import OrderedDict, defaultdict, deque
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from fdp_torch.cli.inputs import load_scores
from fdp_torch.errors import InputError
from fdp_torch.storage.score_files import (
    ReadOptions,
    read_labelled_file,
    read_score_files,
    source,
    structures,
)
from fdp_torch.storage.score_files.source import MAX_BYTES, MAX_DEPTH, MAX_ROWS

SCORES = [0.5, -1.25, 3.0]
MEMBER = [True, False, True]
SAVERS = {
    "json": lambda value, path: path.write_text(json.dumps(value, indent=1)),
    "npy": lambda value, path: np.save(path, value),
    "npz": lambda value, path: np.savez_compressed(path, **value),
    "pt": torch.save,
    "txt": lambda value, path: path.write_text(value),
}


@pytest.fixture
def save(tmp_path):
    def save(kind, value):
        path = tmp_path / f"scores.{kind}"
        SAVERS[kind](value, path)
        return path

    return save


def read_side(path):
    other = path.with_name("other.csv")
    other.write_text("7.5\n")
    return read_score_files(path, other, ReadOptions()).in_scores


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("json", SCORES),
        ("json", {"seed": 3, "Scores": ["0.5", "-1.25", 3]}),
        ("json", {"0": 0.5, "1": -1.25, "2": 3}),
        ("npy", np.array(SCORES, ">f4")),
        ("npy", np.array(SCORES)[:, None]),
        ("npy", np.array(SCORES)[None]),
        ("npz", {"arr_0": SCORES, "sigma": 3}),
        ("txt", '{\n "score": 0.5\n}\n{"score": -1.25}{"seed": 1, "score": 3}'),
        ("pt", dict(enumerate(torch.tensor(SCORES)))),
        ("pt", defaultdict(list, loss=SCORES)),
        ("pt", {"scores": SCORES, "model": torch.nn.Linear(2, 2), "seen": deque([{1}])}),
        ("pt", SCORES),
        ("pt", [torch.tensor(score) for score in SCORES]),
        ("pt", torch.nn.Parameter(torch.tensor(SCORES))),
    ],
)
def test_one_side(save, kind, value):
    scores = read_side(save(kind, value))
    assert (scores.tolist(), scores.dtype) == (SCORES, np.float64)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *((kind, {"In": [0.5, 3.0], "OUT": [-1.25]}) for kind in ("json", "npz", "pt")),
        *((kind, {"score": SCORES, "member": MEMBER}) for kind in ("json", "npz", "pt")),
        *((kind, [[0.5, 1], [-1.25, 0], [3, 1]]) for kind in ("json", "npy", "pt")),
        ("json", {"scores": {"members": [0.5, 3], "non-members": [-1.25]}}),
        ("json", [{"score": s, "member": m} for s, m in zip(SCORES, MEMBER, strict=True)]),
        (
            "json",
            {"columns": ["in", "x"], "index": [4, 5, 6], "data": [[1, 0.5], [0, -1.25], [1, 3]]},
        ),
        ("txt", '{"loss": 0.5, "in": 1}\n{"loss": -1.25, "in": 0}\n{"loss": 3, "in": 1}\n'),
        ("txt", "[0.5, 1]\n[-1.25, 0]\n[3, 1]\n"),
        ("json", {"score": {0: 0.5, 1: -1.25, 2: 3}, "member": {1: 0, 2: 1, 0: 1}}),
        ("npy", np.rec.fromarrays([SCORES, ["in", "out", "in"]], names="score,side")),
        ("pt", OrderedDict(scores=torch.tensor(SCORES), is_member=torch.tensor(MEMBER))),
        ("pt", torch.tensor([SCORES, MEMBER]).T),
    ],
)
def test_both_sides(save, kind, value):
    data = read_labelled_file(save(kind, value), ReadOptions())
    assert (data.in_scores.tolist(), data.out_scores.tolist()) == ([0.5, 3.0], [-1.25])


@pytest.mark.parametrize(
    "dtype", ["float64", "float32", "float16", "bfloat16", "int64", "int32", "int16", "int8"]
)
@pytest.mark.parametrize("protocol", [2, 4])
def test_tensor_views(tmp_path, device, dtype, protocol):
    base = torch.linspace(-90, 90, 60, device=device).to(getattr(torch, dtype)).reshape(10, 6)
    sides = {"in_scores": base[2::3, 1], "out_scores": base[7, 2:]}
    torch.save(sides, tmp_path / "views.pt", pickle_protocol=protocol)
    data = read_labelled_file(tmp_path / "views.pt", ReadOptions())
    assert data.in_scores.tolist() == sides["in_scores"].tolist()
    assert data.out_scores.tolist() == sides["out_scores"].tolist()


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(save, tmp_path):
    trap = MakesAFile(tmp_path / "unpickled")
    (tmp_path / "plain.pt").write_bytes(pickle.dumps(trap))
    paths = [save("pt", trap), save("npy", np.array([trap])), save("npz", {"scores": [trap]})]
    for path in [*paths, tmp_path / "plain.pt"]:
        with pytest.raises(InputError, match=r"Python object|pickle"):
            read_side(path)
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        ("json", [], "no scores"),
        ("json", [0.5, None], "entry 2.*missing"),
        ("json", [0.5, True], "entry 2.*'True'"),
        ("json", [0.5, 10**400], "entry 2"),
        ("json", {"a": [0.5], "b": [1.5]}, "read.score_column"),
        ("txt", '{"score": [1], "score": [2]}', "twice"),
        ("txt", "[0.5,\n1.5,", "line 2.*cut off"),
        ("npy", [0.5, np.inf], "entry 2"),
        ("npy", [1j, 2], "complex"),
        ("npy", np.ones((2, 3, 4)), r"shape \(2, 3, 4\)"),
        ("pt", {"values": np.ones(3), "steps": torch.rand(3)}, "read.score_column=values"),
        ("npz", {"scores": [0.5], "scores_1": [1.5]}, "read.score_column"),
        ("npy", np.ones((2, 30)) / 3, "30 columns of numbers, and fewer rows"),
        ("txt", '{"score": 0.5}\n{"seed": 1}\n{"score": 1.5}', "entry 2.*missing"),
        ("txt", '{"score": 0.5}\n[1.5]', "at entry 2 something else"),
        ("txt", '{"score": 0.5}\n{"score": 1.5}\n{"sco', "line 3.*cut off"),
        pytest.param("txt", "[" * 100_000 + "]" * 100_000, "nested too deeply", id="deep"),
        ("pt", [torch.ones(2), torch.ones(3)], "list of lists, arrays"),
        ("pt", torch.ones(2).to_sparse(), "not a plain one"),
        ("pt", torch.tensor([1j, 2j]).conj().imag, "negated"),
        ("pt", torch.zeros(1).expand(MAX_ROWS + 1), "limit"),
    ],
)
def test_refusals(save, kind, value, message):
    with pytest.raises(InputError, match=message):
        read_side(save(kind, value))


def test_arrays_of_different_lengths_are_refused(save):
    with pytest.raises(InputError, match="2 labels for 3 scores"):
        read_labelled_file(save("npz", {"score": SCORES, "member": [1, 0]}), ReadOptions())


@pytest.mark.parametrize(
    ("kind", "value"), [("npy", SCORES), ("npz", {"x": SCORES}), ("pt", torch.tensor(SCORES))]
)
def test_a_cut_off_file_is_refused(save, kind, value):
    path = save(kind, value)
    data = path.read_bytes()
    for length in range(1, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError):
            read_side(path)


@pytest.mark.parametrize(
    "write",
    [np.save, np.savez, lambda file, batch: torch.save(torch.tensor(batch), file)],
    ids=["npy", "npz", "pt"],
)
def test_a_file_that_was_saved_to_twice_is_refused(write, tmp_path):
    with (tmp_path / "scores").open("wb") as file:
        write(file, SCORES)
        write(file, SCORES)
    with pytest.raises(InputError, match="saved to several times"):
        read_side(tmp_path / "scores")


def test_scores_by_record_name_are_not_passed_over_for_a_list(save):
    scores = np.linspace(0.5, 3, 60).tolist()
    by_name = {f"image {row}": score for row, score in enumerate(scores)}
    assert read_side(save("json", {"scores": by_name, "rates": SCORES})).tolist() == scores


@pytest.mark.parametrize("kind", ["json", "pt"])
def test_the_limit_on_nesting(save, kind):
    value = SCORES
    for _ in range(MAX_DEPTH):
        value = {"a": value}
    assert read_side(save(kind, value)).tolist() == SCORES
    with pytest.raises(InputError, match="limit of 100 levels of nesting"):
        read_side(save(kind, {"a": value}))


def test_json_lines_are_never_all_held_as_dictionaries(save, monkeypatch):
    # The detector's tables would hide the rows' share.
    monkeypatch.setattr("chardet.detect", Mock(return_value={"encoding": "ascii"}))
    rows = 10_000
    lines = (json.dumps({"score": row + 0.5, "member": row % 2}) for row in range(rows))
    path = save("txt", "\n".join(lines))
    monkeypatch.setattr(source, "MAX_BYTES", path.stat().st_size)
    tracemalloc.start()
    try:
        data = read_labelled_file(path, ReadOptions())
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(data.in_scores) == rows / 2
    assert peak < rows * sys.getsizeof({"score": 0.5, "member": 1})


def test_records_that_each_have_their_own_keys_are_refused(save, monkeypatch):
    monkeypatch.setattr(structures, "_MAX_CELLS", 10_000)
    with pytest.raises(InputError, match="limit of 10,000 cells"):
        read_side(save("json", [{f"key {row}": 0.5} for row in range(200)]))


def test_too_little_memory_is_a_plain_refusal(save, monkeypatch):
    monkeypatch.setattr(np.lib.format, "read_array", Mock(side_effect=MemoryError))
    with pytest.raises(InputError, match=r"scores\.npy needs more memory"):
        load_scores({"scores": save("npy", SCORES)})


def test_a_module_that_a_pickle_names_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("def load(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    with zipfile.ZipFile(tmp_path / "scores.pt", "w") as archive:
        archive.writestr("scores/data.pkl", b"cnamed_by_a_file\nload\n)R.")
    with pytest.raises(InputError, match=r"named_by_a_file\.load"):
        read_side(tmp_path / "scores.pt")
    assert "named_by_a_file" not in sys.modules


def test_a_view_beyond_its_storage_is_refused(save, tmp_path):
    with (
        zipfile.ZipFile(save("pt", torch.ones(100))) as whole,
        zipfile.ZipFile(tmp_path / "short.pt", "w") as short,
    ):
        for name in whole.namelist():
            short.writestr(name, whole.read(name)[: 40 if name.endswith("data/0") else None])
    with pytest.raises(InputError, match="damaged"):
        read_side(tmp_path / "short.pt")


def test_size_limits(save, tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "packed.npz", "w") as archive:
        archive.writestr("scores.npy", b"")
        archive.getinfo("scores.npy").file_size = MAX_BYTES + 1
    many_lines = save("txt", "1\n" * (MAX_ROWS + 1_000))
    for path in (tmp_path / "sparse.csv", tmp_path / "packed.npz", many_lines):
        with pytest.raises(InputError, match="limit"):
            read_side(path)
