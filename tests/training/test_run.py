import math
import shlex
import sys
from pathlib import Path
from unittest import mock
from urllib.error import URLError

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from opacus.accountants import PRVAccountant

import fdp_torch as fdp
from fdp_torch.errors import InputError
from fdp_torch.training import limits
from fdp_torch.training.accounting import spent_epsilon
from fdp_torch.training.data import load_data
from fdp_torch.training.faults import FAULTS
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.sampling import sample_rate
from fdp_torch.training.settings import check_settings
from fdp_torch.training.trainer import Trainer, initial_model
from fdp_torch.training.world import World
from tests.commands import TINY, audit, checkpoint, report, train
from tests.stand_in import TensorFloat32, Traffic

GROUPS = ("model", "training", "privacy", "audit")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def digits():
    return load_data("digits", None)


def configured(line):
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("train", shlex.split(line)))


def trainer_of(line, data, device="cpu"):
    return Trainer(configured(f"{TINY} {line}"), data, World(torch.device(device)))


def weights_after(trainer, steps):
    for _ in range(steps):
        trainer.take_step()
    return torch.nn.utils.parameters_to_vector(trainer.model.parameters()).detach()


def test_a_correct_run_reports_and_can_be_audited_again():
    printed = train("training.batch_size=480 training.steps=10 privacy.noise_multiplier=1")
    found = report("run")
    assert (found["verdict"], found["findings"]) == ("no_violation", [])
    assert {entry["status"] for entry in found["coverage"]} == {"passed"}
    assert found["run"]["accounted"] == [[1.0, 1 / 3, 10]]
    assert [look["kind"] for look in found["run"]["looks"]] == ["online_looks", "reports"]
    assert f"test accuracy of {found['details']['test_accuracy']:.1%}" in printed
    audit("run=run")
    assert report("audit")["claim"] == found["claim"]
    assert report("audit")["attack"] == found["attack"]
    audit("run=run claim.mu=0.2", status=3)
    assert "holds a training run" in audit("run=run", into="run", status=2)
    assert report("run") == found


def test_a_stopped_run_can_be_taken_to_its_end():
    assert "Violation found at step 1: noise is 0.5" in train("fault=noise_50", status=3)
    assert report("run")["run"]["steps"] == 1
    assert "During training the monitor found, at step 1" in audit("run=run")
    train("fault=noise_50 audit.stop_on_violation=false", status=3)
    looks = report("run")["run"]["looks"]
    assert [look["step"] for look in looks] == [1, 6]
    assert looks[1]["significance"] < looks[0]["significance"]


def test_a_target_epsilon_is_met():
    train("privacy.target_epsilon=0.5")
    assert 0.48 < report("run")["details"]["accountant_epsilon"] <= 0.5
    assert (report("run")["claim_source"], report("run")["claimed_epsilon"]) == ("target", 0.5)


def test_no_noise_promises_nothing():
    assert "Inconclusive" in train("privacy.noise_multiplier=0", status=2)
    assert report("run")["details"]["accountant_epsilon"] is None
    audit("run=run claim=accountant method=betting")


def test_epsilon_is_a_number_wherever_there_is_noise():
    accountant = PRVAccountant()
    accountant.history = [(0.05, 0.1, 300)]
    assert 1000 < spent_epsilon(accountant, 1e-5) < math.inf
    accountant.history = [(1.5, 0.02, 4)]
    assert 0 == spent_epsilon(accountant, 0.9) < spent_epsilon(accountant, 1e-30) < math.inf


@pytest.mark.parametrize("line", ["", "training.fast=false", "training.bfloat16=true"])
def test_empty_batches_are_noised_and_accounted(line, digits, device):
    config = configured(f"{TINY} training.batch_size=1 training.copies=2 {line}")
    trainer, monitor = audited_trainer(config, digits, World(device))
    losses = [float(trainer.take_step()) for _ in range(12)]
    assert 0 < losses.count(0.0) < 12
    assert trainer.accountant.history == [(1.5, 1 / 1442, 12)]
    assert (monitor.steps, monitor.findings) == (12, ())


@pytest.mark.parametrize("line", ["training.physical_batch_size=7", "training.fast=false"])
def test_splitting_and_the_fast_path_change_only_rounding(line, digits, device):
    whole = trainer_of("training.copies=3", digits, device)
    start, expected = weights_after(whole, 0), weights_after(whole, 2)
    found = weights_after(trainer_of(f"training.copies=3 {line}", digits, device), 2)
    assert (found - expected).norm() < 1e-3 * (expected - start).norm()


@pytest.mark.parametrize(
    ("line", "found"),
    [("", []), ("training.fast=false", []), ("fault=loose_clipping", ["clipping"])],
)
def test_tf32_and_autotuning_change_no_verdict(line, found, digits, accelerator):
    options = "model.base=4 training.copies=2 training.tf32=true training.autotune=true"
    with TensorFloat32():
        trainer, monitor = audited_trainer(
            configured(f"{TINY} {options} {line}"), digits, World(accelerator)
        )
        weights_after(trainer, 3)
    assert [finding.check for finding in monitor.findings][:1] == found
    assert not any("affect each other" in reason for reason in monitor.report().not_tested)


def test_tf32_is_used_only_on_request(digits, accelerator):
    def update(line):
        trainer = trainer_of(line, digits, accelerator)
        return weights_after(trainer, 0) - weights_after(trainer, 1)

    exact = update("")
    with TensorFloat32():
        default, rounded = update(""), update("training.tf32=true")
    assert (default - exact).norm() < 0.1 * (rounded - exact).norm()


def test_the_cosine_schedule_follows_the_step(digits):
    trainer, rates = trainer_of("training.schedule=cosine training.steps=4", digits), []
    for _ in range(4):
        trainer.take_step()
        rates.append(trainer.optimizer.original_optimizer.param_groups[0]["lr"])
    assert rates == pytest.approx([1, 0.853553, 0.5, 0.146447], abs=1e-6)


def test_a_step_makes_no_host_read(digits, accelerator):
    trainer = trainer_of("training.copies=2 training.padding=1", digits, accelerator)
    with Traffic() as traffic:
        trainer.take_step()
    assert (traffic.reads.total(), traffic.uploads.total()) == (0, 1), str(traffic)


def test_other_gradients_get_other_noise(digits):
    def noise(line, data=digits):
        return trainer_of(line, data).optimizer.generator.initial_seed()

    changed = load_data("digits", None)
    changed.train_images[7, 0, 3, 3] += 0.25
    lines = ["", "seed=1", "training.learning_rate=2", "audit.canaries=301", "training.flip=true"]
    lines += ["training.flip=true training.physical_batch_size=7"]
    seeds = [noise("", changed), *map(noise, lines)]
    assert len(set(seeds)) == len(seeds)
    assert noise("training.learning_rate=1 claim.mu=2") == seeds[1]
    assert noise("training.tf32=true training.autotune=true") == seeds[1]


def test_the_paper_experiment_has_the_papers_numbers():
    config = configured("experiment=paper")
    check_settings(config)
    assert (config["data"]["name"], config["claim"]) == ("cifar10", {"kind": "gdp", "mu": 1.4})
    assert (config["model"]["depth"], config["model"]["width"]) == (16, 4)
    assert (config["training"]["learning_rate"], config["audit"]["canaries"]) == (4, 20_000)
    rate, accountant = sample_rate(50_000, config["training"]["batch_size"]), PRVAccountant()
    assert (rate, config["privacy"]["max_grad_norm"]) == (1 / 12, 1)
    sigma, steps = config["privacy"]["noise_multiplier"], config["training"]["steps"]
    accountant.history = [(sigma, rate, steps)]
    assert spent_epsilon(accountant, config["privacy"]["delta"]) == pytest.approx(6.56, abs=0.01)


@pytest.mark.parametrize(("line", "claim"), [("claim=accountant", None), ("claim.mu=1.1", 1.1)])
def test_the_paper_experiment_takes_other_data_and_claims(line, claim):
    images = np.random.default_rng(0).integers(256, size=(40, 6, 6, 3), dtype=np.uint8)
    arrays = {"images": images, "labels": np.arange(40) % 3}
    np.savez("é, b.npz", **{f"{s}_{k}": v for s in ("train", "test") for k, v in arrays.items()})
    train(f"experiment=paper data=npz 'data.path=é, b.npz' model.width=1 training.steps=2 {line}")
    assert report("run")["claim"].get("mu") == claim
    assert checkpoint("run")["trainer"]["model"]["head.bias"].shape == (3,)


def test_the_laptop_experiment_composes():
    config = configured("experiment=laptop")
    check_settings(config)
    assert config["data"] == {
        "name": "cifar10",
        "path": "data",
        "download": True,
        "per_class": 1000,
    }
    assert sample_rate(10_000, config["training"]["batch_size"]) == 1 / 8


def test_cifar10_offline(monkeypatch):
    def offline(*_, **__):
        raise URLError("no route")

    monkeypatch.setattr("torchvision.datasets.cifar.download_and_extract_archive", offline)
    assert "no route" in train("data=cifar10", status=2)
    assert not Path("run").exists()


def test_tensorboard_gets_every_step(monkeypatch):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    train("tensorboard=true audit.stream_scores=true")
    board = events.EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in board.Scalars("train/loss")] == [1, 2, 3, 4, 5, 6]
    accuracy = report("run")["details"]["test_accuracy"]
    assert board.Scalars("test/accuracy")[0].value == pytest.approx(accuracy)
    assert fdp.read_step_scores("run/step_scores.bin").released.shape == (6, 300)
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    assert "pip install tensorboard" in train("tensorboard=true", into="other", status=2)


def test_a_violation_does_not_end_a_sweep():
    train("fault=noise_50,none --multirun", status=3)
    assert [report(f"run/{job}")["verdict"] for job in (0, 1)] == ["violation", "no_violation"]
    assert report("run/1")["command"].endswith(" fault=none")


def test_every_option_refuses_bad_values():
    config = configured("")
    options = [(config[group], f"{group}.{key}") for group in GROUPS for key in config[group]]
    for node, name in [*options, (config, "checkpoint_seconds"), (config, "tensorboard")]:
        key = name.split(".")[-1]
        good = node[key]
        is_switch = type(good) is bool or good == "auto"
        for bad in ("yes", "no", -1, math.nan, math.inf, [1], 1 if is_switch else True):
            node[key] = bad
            with pytest.raises(InputError, match=f"^{name} must be"):
                check_settings(config)
        node[key] = good


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("training.fast=no", "training.fast must be true or false, not 'no'"),
        ("training.step=3", "did you mean training.steps?"),
        ("+training.stpes=3", "training.stpes"),
        ("experiment=dmeo", "choose from demo, laptop, paper"),
        ("audit=false", "audit is a group of options"),
        ("privacy.noise_multiplier=null", "or privacy.target_epsilon"),
        ("privacy.target_epsilon=1e-9", "no noise multiplier was found"),
        ("training.batch_size=5000", "only 1,442 records"),
        ("training.padding=8", "smaller than the 8×8 images"),
        ("model.depth=11", "6n + 4"),
        ("audit.canaries=1000000", "1,000,000 canaries"),
        ("audit.canaries=15", "too few canaries"),
        ("data.path=mine.npz", "add data=npz"),
        ("data=npz", "data.path needs a value"),
        ("claim=none", "needs a claim"),
        ("fault=typo", "choose from noise_50"),
        ("seed=-1", "seed must be"),
        ("privacy.target_epsilon=1 training.steps=100000000", "takes at most 10,000,000"),
        ("seed=secret", "seed must be"),
        ("model.width=1000000", "parameters of model.depth, model.width and model.base need"),
        ("model.depth=600000004 model.base=64", "parameters of model.depth"),
        ("training.copies=1000000000", "1,000,000,000 images of one pass"),
        (f"training.steps={10**20}", "training.steps must be at most"),
        (f"training.physical_batch_size={10**20}", "must be at most"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(line, message):
    assert message in train(line, status=2)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: torch.empty(2**60, dtype=torch.uint8),
        lambda: np.empty(2**60, np.uint8),
        mock.Mock(side_effect=torch.cuda.OutOfMemoryError("CUDA out of memory.")),
    ],
)
def test_memory_that_runs_out_gets_one_message(allocate, monkeypatch):
    monkeypatch.setattr(Trainer, "draw_batch", lambda _: allocate())
    assert "out of memory; lower training.physical_batch_size" in train(status=2)


def test_another_error_is_not_taken_for_lack_of_memory(monkeypatch):
    monkeypatch.setattr(Trainer, "draw_batch", lambda _: torch.zeros(2).view(3))
    assert "RuntimeError: shape" in train(status=1)


@pytest.mark.parametrize("line", ["", "model.depth=22 model.width=2 training.copies=3"])
def test_the_memory_that_is_required_is_really_needed(line, digits, monkeypatch):
    config, required, kept = configured(f"{TINY} model.base=4 {line}"), [], {}
    monkeypatch.setattr(limits, "require_memory", lambda what, size, device: required.append(size))
    limits.require_room(config, digits, torch.device("cpu"))
    model = initial_model(config, digits)

    def keep(tensor):
        kept[tensor.data_ptr()] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        model(digits.train_images[: 20 * config["training"]["copies"]])
    weights = 4 * sum(parameter.nbytes for parameter in model.parameters())
    features = sum(tensor.nbytes for tensor in kept.values())
    assert 0.5 * weights < required[0] <= weights
    assert 0.3 * features < required[1] <= features


def test_help_has_examples_and_every_fault():
    printed = train("--help")
    assert "fdp-train experiment=demo claim.mu=0.3" in printed
    assert all(fault in printed for fault in FAULTS)
