import functools
import importlib
import logging
import os
import random
import shutil
import sqlite3
import stat
import subprocess
import sys
import time
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.outside.membership.fingerprint import fingerprint
from fdp_torch.outside.membership.references import ReferenceTrainer, Training, random_parts
from tests.catalogue.outside.membership import fit, records

EXAMPLE = Path(__file__).parents[2] / "formats" / "references_1" / "scores.npz"
TRAININGS = [Training(str(number), lambda number=number: number) for number in range(4)]


def scores_by(train, keep, trainings=TRAININGS, **options):
    trainer = ReferenceTrainer(
        train, keep=keep, **{"scored_by": None, "seed": 0, "audited": object(), **options}
    )
    return trainer.scores(trainings, lambda model: np.full(3, float(model))), trainer.reused


def draws(dataset):
    return dataset + random.random() + np.random.rand() + torch.rand(())


def test_each_record_is_seen_by_half_of_the_models_or_by_as_many_as_match_the_members():
    assert set(np.bincount(np.concatenate(random_parts(101, 70, 8, 0)))) == {4}
    assert [len(part) for part in random_parts(1000, 100, 3, 0)] == [100] * 3


def test_an_interrupted_audit_resumes_with_the_same_scores(tmp_path):
    calls = []

    def train(dataset):
        calls.append(dataset)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return draws(dataset)

    with pytest.raises(KeyboardInterrupt):
        scores_by(train, tmp_path)
    resumed, reused = scores_by(train, tmp_path)
    assert (calls, reused) == ([0, 1, 2, 2, 3], 2)
    np.testing.assert_array_equal(resumed, scores_by(draws, False)[0])


def test_nothing_is_reused_for_another_seed_score_or_function(tmp_path):
    assert scores_by(draws, tmp_path)[1] == 0
    assert scores_by(draws, tmp_path)[1] == 4
    assert scores_by(draws, tmp_path, seed=1)[1] == 0
    assert scores_by(draws, tmp_path, scored_by="loss")[1] == 0
    assert scores_by(lambda dataset: draws(dataset) + 1, tmp_path)[1] == 0


def test_nothing_is_reused_for_other_data_and_no_record_is_stored(tmp_path):
    torch.manual_seed(0)
    members, others = records(60), records(60)
    model = fit(members)

    def reused(members, others):
        report = fdp.audit_model(model, members, others, train=fit, reference=1, keep=tmp_path)
        return [note for note in report.notes if note.kind == "references_reused"]

    assert not reused(members, others)
    assert "2 of the models" in reused(members, others)[0]
    # The control model is trained on members alone.
    assert "1 of the models" in reused(others, members)[0]
    inputs, labels = others.tensors
    assert not reused(members, TensorDataset(inputs, torch.cat([3 - labels[:1], labels[1:]])))
    for file in tmp_path.iterdir():
        with np.load(file, allow_pickle=False) as stored:
            assert {name: stored[name].shape for name in stored} == {"scores": (120,), "about": ()}


def test_the_default_place_is_the_users_own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    scores_by(draws, True)
    folder = tmp_path / "fdp-torch" / "references"
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}


def test_a_stored_example_of_version_1_is_read(tmp_path):
    scores_by(draws, tmp_path, TRAININGS[:1])
    shutil.copy(EXAMPLE, next(tmp_path.iterdir()))
    assert scores_by(draws, tmp_path, TRAININGS[:1])[0].tolist() == [[-0.5, -1.0, -2.0]]


def test_a_damaged_or_pickled_file_is_made_again(tmp_path):
    first, _ = scores_by(draws, tmp_path)
    files = sorted(tmp_path.iterdir())
    files[0].write_bytes(files[0].read_bytes()[:-40])
    np.savez(files[1], scores=np.array([print]), about='{"format_version": 1}')
    again, reused = scores_by(draws, tmp_path)
    assert reused == 2
    np.testing.assert_array_equal(again, first)


def test_the_audit_goes_on_where_nothing_can_be_kept(tmp_path, caplog):
    (tmp_path / "file").touch()
    database = sqlite3.connect(":memory:")
    with caplog.at_level(logging.WARNING):
        assert len(scores_by(draws, tmp_path / "file" / "folder")[0]) == 4
        assert len(scores_by(lambda dataset: database and dataset, tmp_path / "unused")[0]) == 4
    database.close()
    assert "cannot write" in caplog.messages[0]
    assert "uses a Connection" in caplog.messages[1]
    assert not (tmp_path / "unused").exists()


def test_a_training_shows_its_progress_at_once(capsys):
    scores_by(draws, False)
    assert "Training reference models" in capsys.readouterr().err


SCRIPT = """
import argparse, dataclasses, enum, functools, logging, re
import torch
import helper_of_fit
from helper_of_fit import Net

RATE = 0.1
ARGS = argparse.Namespace(epochs=3, names={"a", "b", "c"}, pattern=re.compile("a"))
WEIGHTS = torch.ones(3)
UNUSED = 1
log = logging.getLogger("mine")

class Mode(enum.Enum):
    FAST = 1

@dataclasses.dataclass
class Config:
    width: int = 16
    mode: Mode = Mode.FAST

@functools.cache
def schedule(step):
    return step / 7

@torch.enable_grad()
def fit(data, momentum=0.9):
    import late_helper_of_fit
    log.info("%s", [RATE * schedule(step) for step in range(ARGS.epochs)])
    return Net(Config()), WEIGHTS, helper_of_fit.decay(), late_helper_of_fit.CLIP, torch.relu
"""
HELPER = """
import torch
def decay():
    return 0.01
class Net(torch.nn.Module):
    def forward(self, x):
        return super().forward(x) * 2
"""
FILES = {"script_with_fit": SCRIPT, "helper_of_fit": HELPER, "late_helper_of_fit": "CLIP = 1.5"}


def fingerprint_of_script(folder, old="", new=""):
    folder.mkdir()
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text.replace(old, new))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        try:
            return fingerprint(importlib.import_module("script_with_fit").fit)
        finally:
            for name in FILES:
                sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("RATE = 0.1", "RATE = 0.2", True),
        ("epochs=3", "epochs=4", True),
        ("ones(3)", "zeros(3)", True),
        ("= 16", "= 32", True),
        ("FAST = 1", "FAST = 2", True),
        ("/ 7", "/ 8", True),
        ("=0.9", "=0.8", True),
        ("return 0.01", "return 0.02", True),
        ("* 2", "+ 2", True),
        ("CLIP = 1.5", "CLIP = 2.5", True),
        ("torch.relu", "torch.tanh", True),
        ("UNUSED = 1", "UNUSED = 2\n# A comment.\n", False),
    ],
)
def test_a_fingerprint_follows_all_that_a_function_uses(tmp_path, old, new, matters):
    before = fingerprint_of_script(tmp_path / "before")
    assert (fingerprint_of_script(tmp_path / "after", old, new) != before) == matters


def test_a_fingerprint_follows_the_environment_and_names_that_are_computed(monkeypatch):
    helper = types.ModuleType("my_helper")
    scope = {"helper": helper, "NAME": "MY_RATE", "os": os}
    exec("by_attribute = lambda: getattr(helper, 'ra' + 'te'), lambda: os.getenv(NAME)", scope)
    by_global = eval("lambda: globals()['ra' + 'te']", {})
    functions = [*scope["by_attribute"], by_global, lambda: os.getenv("MY_RATE")]
    before = list(map(fingerprint, functions))
    helper.rate = by_global.__globals__["rate"] = 0.1
    monkeypatch.setenv("MY_RATE", "0.1")
    assert set(before).isdisjoint(map(fingerprint, functions))


def by_a_computed_path(dataset):
    return float(Path("".join(["base/", "weights", ".pt"])).read_text())


def by_a_helper(dataset):
    return importlib.import_module("helper_of_train").RATE


def by_native_code_from_a_folder(dataset):
    return len("base")


def by_native_code_beside_its_settings(dataset):
    return len(Path("".join(["ba", "se/config.json"])).read_text())


def by_a_file_that_may_exist(dataset):
    return os.path.exists("later.bin")


@pytest.mark.parametrize(
    ("train", "changed"),
    [
        (by_a_computed_path, "base/weights.pt"),
        (by_a_helper, "helper_of_train.py"),
        (by_native_code_from_a_folder, "base/model.safetensors"),
        (by_native_code_beside_its_settings, "base/model.safetensors"),
        (by_a_file_that_may_exist, "later.bin"),
    ],
)
def test_nothing_is_reused_once_a_file_of_the_training_changes(
    train, changed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "helper_of_train", raising=False)
    Path("base").mkdir()
    for name in "weights.pt", "config.json", "model.safetensors":
        Path("base", name).write_text("1")
    Path("helper_of_train.py").write_text("RATE = 1")
    assert scores_by(train, "kept")[1] == 0
    Path("base/notes.txt").write_text("No training reads this.")
    assert scores_by(train, "kept")[1] == 4
    Path(changed).write_text("22")
    assert scores_by(train, "kept")[1] == 0
    assert scores_by(train, "kept")[1] == 4


def test_its_own_checkpoints_do_not_count_and_no_path_of_a_record_is_stored(tmp_path, monkeypatch):
    def train(dataset):
        # A file's times come from a clock that lags by some milliseconds.
        time.sleep(0.02)
        torch.save(float(Path("scan of Ann.txt").read_text()) + dataset, "best.pt")
        return torch.load("best.pt")

    monkeypatch.chdir(tmp_path)
    Path("scan of Ann.txt").write_text("1")
    assert [scores_by(train, "kept")[1] for _ in range(2)] == [0, 4]
    for file in Path("kept").iterdir():
        with np.load(file) as stored:
            assert "scan of Ann" not in str(stored["about"])


def test_nothing_is_kept_if_native_code_may_read_a_file_that_is_not_found(tmp_path, caplog):
    scores_by(lambda dataset: len(f"{dataset}.safetensors"), tmp_path)
    assert "names a .safetensors file" in caplog.text
    assert not list(tmp_path.iterdir())


def test_a_tensor_counts_by_its_entries_and_not_by_its_strides():
    for view in torch.tensor(2.0).expand(1), torch.tensor([2.0, 3.0])[::2]:
        assert fingerprint(view) == fingerprint(torch.tensor([2.0])) != fingerprint(view + 1)


def test_a_fingerprint_follows_closures_arguments_and_modules():
    def closed_over(value):
        return lambda: value

    first, second = torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)
    for make in closed_over, functools.partial(functools.partial, draws):
        assert fingerprint(make(first)) == fingerprint(make(first)) != fingerprint(make(second))
    assert fingerprint(first.forward) != fingerprint(second.forward)


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process(tmp_path):
    here = fingerprint_of_script(tmp_path / "script")
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path / 'script')!r}); import script_with_fit;"
        "from fdp_torch.outside.membership.fingerprint import fingerprint;"
        "print(fingerprint(script_with_fit.fit))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == here
