import pytest
import torch

from fdp_torch.training import trainer as trainer_module
from fdp_torch.training.compiled.choice import compiled_records, wants_compiling
from fdp_torch.training.data import load_data
from fdp_torch.training.trainer import Trainer
from fdp_torch.training.world import World
from tests.catalogue.training_config import training_config
from tests.commands import report, train
from tests.training.test_private import error, flat

CPU, CUDA = torch.device("cpu"), torch.device("cuda")
AUGMENTED = "training.copies=2", "training.padding=1", "training.physical_batch_size=128"


@pytest.fixture
def as_written():
    with torch.compiler.set_stance("force_eager"):
        yield


def weights_after(steps, *overrides, device=CPU):
    trainer = Trainer(training_config(*overrides), load_data("digits", None), World(device))
    start = flat(trainer.model.parameters()).detach()
    for _ in range(steps):
        trainer.take_step()
    return trainer, flat(trainer.model.parameters()).detach() - start


@pytest.mark.parametrize(
    ("line", "device", "pixels", "expected"),
    [
        ("experiment=paper", CUDA, 32 * 32, True),
        ("experiment=paper", CPU, 32 * 32, False),
        ("experiment=paper training.fast=false", CUDA, 32 * 32, False),
        ("experiment=paper training.steps=10", CUDA, 32 * 32, False),
        ("experiment=demo", CUDA, 8 * 8, False),
        ("experiment=demo training.compile=true", CPU, 8 * 8, True),
    ],
)
def test_long_runs_on_cuda_are_compiled(line, device, pixels, expected):
    options = training_config(*line.split())["training"]
    assert wants_compiling(options, device, pixels) is expected


def test_a_pass_fits_the_batch_and_the_memory_that_was_named():
    assert compiled_records({"physical_batch_size": None}, CUDA, 32, 4167) == 128
    assert compiled_records({"physical_batch_size": None}, CUDA, 512, 4167) == 512
    assert compiled_records({"physical_batch_size": None}, CUDA, 8192, 100) == 160
    assert compiled_records({"physical_batch_size": 512}, CUDA, 32, 4167) == 32


def test_compiling_changes_a_run_by_rounding_alone(as_written, monkeypatch):
    _, plain = weights_after(2, *AUGMENTED)
    # As on a GPU, where a compiled pass holds several plain ones.
    monkeypatch.setattr(trainer_module, "compiled_records", lambda _, __, plain, ___: 2 * plain)
    trainer, compiled = weights_after(2, *AUGMENTED, "training.compile=true")
    assert trainer.is_compiled
    assert error(compiled, plain) < 1e-3


@pytest.mark.parametrize("failure", ["the compiler", "the check"])
def test_after_a_failure_the_run_is_the_plain_one(failure, as_written, monkeypatch, capsys):
    def broken(function):
        if failure == "the compiler":
            raise RuntimeError("no C++ compiler\nand a long trace")
        return lambda *given: [2 * total for total in function(*given)]

    monkeypatch.setattr("fdp_torch.training.compiled.clipping.compiled", broken)
    trainer, found = weights_after(1, "training.compile=true")
    said = capsys.readouterr().err
    assert ("no C++ compiler." if failure == "the compiler" else "2 times as long") in said
    assert not trainer.is_compiled
    assert torch.equal(found, weights_after(1)[1])


def test_a_run_whose_last_check_fails_is_inconclusive(as_written, monkeypatch, tmp_path):
    answers = iter([None, "the sum is off"])
    monkeypatch.setattr(trainer_module, "disagreement", lambda *_, **__: next(answers))
    assert "since the sum is off" in train("training.compile=true", status=2, into=tmp_path)
    assert report(tmp_path)["verdict"] == "inconclusive"


def test_what_cannot_be_compiled_is_refused(tmp_path):
    assert "hooks" in train("training.compile=true training.fast=false", status=2, into=tmp_path)
    assert "training.compile=true" in train("fault=wrong_mask", status=2, into=tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not torch.cuda.is_available(), reason="the CPU's compiler takes minutes")
def test_the_compilers_own_code_trains_as_the_plain_path_does():
    trainer, compiled = weights_after(3, *AUGMENTED, "training.compile=true", device=CUDA)
    assert trainer.is_compiled
    assert trainer.compiled_fault() is None
    assert error(compiled, weights_after(3, *AUGMENTED, device=CUDA)[1]) < 1e-2
