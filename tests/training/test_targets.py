"""fdp-train with the user's own model, data, optimizer and hook."""

import copy
import json
import sys
from pathlib import Path

import pytest
import torch
from torch.nn import functional

import fdp_torch as fdp
from fdp_torch.storage.run_weights import read_run_weights
from fdp_torch.training.data import load_data
from fdp_torch.training.trainer import Trainer, initial_model
from fdp_torch.training.world import World
from tests.commands import audit, checkpoint, files, interrupted, outcome, report, train
from tests.training import own_code
from tests.training.test_run import configured

OWN = "tests.training.own_code"
BASE = "training.steps=6 training.batch_size=20 audit.canaries=300 seed=0"
MODEL = f"model._target_={OWN}.perceptron"
ADAM = "optimizer._target_=torch.optim.Adam training.learning_rate=0.01"
ALL = f"{MODEL} data._target_={OWN}.table {ADAM}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    own_code.calls.clear()


@pytest.fixture(scope="module")
def digits():
    return load_data("digits", None)


def trainer_of(line, data, device="cpu"):
    return Trainer(configured(f"{BASE} {line}"), data, World(torch.device(device)))


def test_own_parts_train_pass_and_resume_bit_for_bit():
    train(ALL, base=BASE, into="unbroken")
    found = report("unbroken")
    assert found["verdict"] == "no_violation"
    assert found["details"]["model"] == f"{OWN}.perceptron"
    assert found["details"]["optimizer"] == "torch.optim.Adam"
    assert "exp_avg" in checkpoint("unbroken")["trainer"]["optimizer"]["state"][0]
    interrupted(ALL, base=BASE)
    assert "after step 3" in train(ALL, base=BASE)
    assert outcome("run") == outcome("unbroken")
    before = files("run")
    assert "model.hidden was None and is now 8" in train(
        f"{ALL} +model.hidden=8", base=BASE, status=2
    )
    assert files("run") == before


def test_a_fault_is_found_in_an_own_model():
    assert "noise is 0.5" in train(f"{MODEL} {ADAM} fault=noise_50", base=BASE, status=3)


@pytest.mark.parametrize("model", ["half_frozen", "InPlace", "Recurrent"])
def test_a_step_is_the_naive_clipped_sum(model, digits, device):
    if model == "Recurrent" and device.type not in ("cpu", "cuda"):
        pytest.skip("moving to the stand-in unties the two names of each of DPLSTM's weights")
    line = f"model._target_={OWN}.{model} privacy.noise_multiplier=0 training.copies=2"
    trainer = trainer_of(f"{line} training.physical_batch_size=6", digits, device)
    trainer.draw_batch = lambda: torch.arange(7)
    trainer.take_step()
    naive = initial_model(configured(f"{BASE} {line}"), digits)
    expected = copy.deepcopy(naive.state_dict())
    weights = {name: part for name, part in naive.named_parameters() if part.requires_grad}
    for image, label in zip(digits.train_images[:7], digits.train_labels, strict=False):
        loss = functional.cross_entropy(naive(image[None])[0], label)
        gradients = torch.autograd.grad(loss, list(weights.values()))
        norm = torch.stack([gradient.norm() for gradient in gradients]).norm().clamp(min=1)
        for name, gradient in zip(weights, gradients, strict=True):
            expected[name] -= gradient / norm / (trainer.records * trainer.rate)
    for name, found in trainer.model.named_parameters():
        torch.testing.assert_close(found.cpu(), expected[name])


def test_every_check_passes_on_a_model_that_works_in_place():
    train(f"model._target_={OWN}.InPlace training.steps=10 training.batch_size=240", base=BASE)
    assert {entry["status"] for entry in report("run")["coverage"]} == {"passed"}


def test_a_small_model_with_frozen_layers_gets_as_many_canaries_as_fit():
    line = f"model._target_={OWN}.half_frozen audit.canaries=4000 training.compile=true"
    assert "410 canaries" in train(f"{line} records.canaries=200 records.kind=random", base=BASE)
    assert list(read_run_weights(Path("run")).final) == ["3.weight", "3.bias"]
    assert "too short" in audit("run=run sees=outputs", status=2)


def test_tokens_are_trained_as_integers():
    train(f"model._target_={OWN}.Tokens data._target_={OWN}.texts", base=BASE)
    assert report("run")["details"]["steps"] == 6


def test_code_in_the_working_folder_is_found_and_stored_files_import_nothing():
    Path("my_net_file.py").write_text(
        f"from {OWN} import perceptron as net\nopen('seen', 'w').close()"
    )
    train("model._target_=my_net_file.net", base=BASE)
    Path("seen").unlink()
    del sys.modules["my_net_file"]
    audit("run=run")
    assert "model._target_ was 'my_net_file.net'" in train(base=BASE, status=2)
    assert not Path("seen").exists()


def test_a_target_gets_a_built_in_key_only_if_that_is_typed_and_it_asks_for_it():
    line = f"{BASE} training.steps=1"
    train(
        f"model._target_={OWN}.any_arguments +model.sizes=[1,2] model.base=2", base=line, into="a"
    )
    assert own_code.calls[0] == {"sizes": [1, 2]}
    own_code.calls.clear()
    printed = train(f"model._target_={OWN}.of_width model.depth=3", base=line, into="b")
    assert "model.depth has no effect" in printed
    train(f"model._target_={OWN}.of_width model.width=5", base=line, into="c")
    assert list(dict.fromkeys(own_code.calls)) == [8, 5]


def test_runs_that_differ_in_a_target_share_no_noise(digits, monkeypatch):
    def noise(line):
        generator = trainer_of(f"training.learning_rate=0.01 {line}", digits).optimizer.generator
        return torch.randn(2000, generator=generator)

    lines = ["", ADAM, f"{ADAM} +optimizer.eps=1", "optimizer._target_=torch.optim.RMSprop", MODEL]
    draws = [noise(line) for line in lines]
    assert torch.equal(noise(f"{ADAM} +optimizer.eps=1.0"), draws[2])
    monkeypatch.setattr(own_code.perceptron, "__defaults__", (9, 64))
    draws.append(noise(MODEL))
    assert (torch.stack(draws).corrcoef() - torch.eye(len(draws))).abs().max() < 0.1


@pytest.mark.parametrize(
    ("line", "seed"),
    [
        ("", 1472137309813936447),
        ("training.flip=true training.physical_batch_size=7", 4288396135808477128),
    ],
)
def test_the_built_in_recipes_keep_the_noise_of_the_first_release(line, seed, digits):
    assert trainer_of(line, digits).optimizer.generator.initial_seed() == seed


@pytest.mark.parametrize(("target", "tag"), [("note", "function"), ("Noter +on_step.tag=a", "a")])
def test_a_hook_gets_every_steps_scores(target, tag):
    interrupted("audit.stream_scores=true")
    train(f"audit.stream_scores=true on_step._target_={OWN}.{target}")
    assert [call[:2] for call in own_code.calls] == [(tag, step) for step in (4, 5, 6)]
    stored = torch.tensor(fdp.read_step_scores("run/step_scores.bin").released[5].tolist())
    torch.testing.assert_close(own_code.calls[-1][2].float(), stored)
    assert "on_step" not in json.loads(Path("run/run.json").read_text())["settings"]


FLAWED = f"model._target_={OWN}.flawed +model.kind="
BAD_DATA = f"{MODEL} data._target_={OWN}.bad_data +data.kind="


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FLAWED}batch_norm", "the layer odd (BatchNorm1d): replace it with GroupNorm"),
        (f"{FLAWED}bare_norm", "the layer odd (BatchNorm1d): replace it with GroupNorm"),
        (f"{FLAWED}lstm", "the layer odd (LSTM): replace it with opacus.layers.DPLSTM"),
        (f"{FLAWED}unused", "the layer odd (Linear): its weights are unused"),
        (f"{FLAWED}unbatched", "the layer odd (Embedding): the first axis"),
        (f"{FLAWED}too_narrow", "[1, 8, 8] in torch.float32: the layer odd (Linear) fails"),
        (f"{FLAWED}few_classes", "[7, 10] for a batch of 7, not [7, 9]"),
        (f"{FLAWED}squeezed", "[1, 10] for a batch of 1, not [10]"),
        (f"{FLAWED}no_module", "must give a torch.nn.Module, not dict"),
        (f"{FLAWED}typo", "failed with KeyError at own_code.py:"),
        ("model._target_=absent_file.net", "No module named 'absent_file'"),
        ("model._target_=net", "must be an import path"),
        (f"{MODEL} +model.hiden=3", "unexpected keyword argument 'hiden'"),
        (f"{BAD_DATA}one", "must return two data sets"),
        (f"{BAD_DATA}loader", "is a DataLoader"),
        (f"{BAD_DATA}unlabelled", "must be a pair (input, label)"),
        (f"{BAD_DATA}empty", "is empty"),
        (f"{BAD_DATA}holes", "NaN or infinite"),
        (f"{BAD_DATA}regression", "must be whole numbers"),
        (f"{BAD_DATA}negative", "run from -1 to 0"),
        (f"{BAD_DATA}shapes", "test inputs of shape [5]"),
        (f"data._target_={OWN}.table", "the built-in model takes images"),
        (f"{ALL} training.flip=true", "need images"),
        (f"{ADAM} +optimizer.lr=1", "as training.learning_rate"),
        (f"{ADAM} training.momentum=0.9", "pass +optimizer.momentum"),
        ("optimizer._target_=torch.optim.LBFGS", "evaluates the loss itself"),
        (f"on_step._target_={OWN}.texts", "must be a function that takes a step's scores"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(line, message):
    printed = train(line, base=BASE, status=2)
    assert message in printed
    assert len(printed.splitlines()) == 1
    assert not Path("run").exists()
