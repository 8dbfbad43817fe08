"""Without a seed, a run's noise, batches and augmentation are in its checkpoints alone."""

import json
import os
import random
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from fdp_torch.runtime.seeding import STATE_BYTES, fill_generator
from fdp_torch.training.randomness import Randomness
from fdp_torch.training.world import World
from tests.commands import UNSEEDED, checkpoint, files, interrupted, outcome, report, train
from tests.formats.make_examples import EXAMPLES
from tests.formats.make_examples import RUN as RELEASED_RUN

RUN = "training.padding=1 training.flip=true audit.stream_scores=true significance=1e-6"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One run when it has begun and finished, and another of the same command."""
    directory = tmp_path_factory.mktemp("runs")
    before = os.umask(0o022)
    try:
        interrupted(RUN, into=directory / "begun", base=UNSEEDED)
        shutil.copytree(directory / "begun", directory / "finished")
        for name in "finished", "other":
            train(RUN, into=directory / name, base=UNSEEDED)
    finally:
        os.umask(before)
    return directory


def words(generator, count=8):
    return torch.empty(count, dtype=torch.int32).random_(generator=generator).tolist()


def test_a_filled_generator_is_the_mersenne_twister_of_all_its_words():
    entropy = random.Random(0).randbytes(STATE_BYTES)
    reference = random.Random()
    reference.setstate((3, (*np.frombuffer(entropy[8:], "<u4").tolist(), 624), None))
    expected = [reference.getrandbits(32) % 2**31 for _ in range(1500)]
    used = torch.Generator().manual_seed(1)
    torch.randn(3, generator=used)
    assert words(fill_generator(used, entropy), 1500) == expected


def test_no_generator_on_a_cpu_follows_from_its_seed():
    secret = Randomness(None, World(torch.device("cpu")))
    seeded = Randomness(5, World(torch.device("cpu")))
    for randomness in secret, seeded:
        randomness.begin_step(0)
        for generator in randomness.noise, randomness.batches, randomness.augmentation:
            guess = torch.Generator().manual_seed(generator.initial_seed())
            assert (words(generator) == words(guess)) == (randomness is seeded)


def test_a_secret_state_is_new_each_time_and_can_be_restored(device):
    def draws(randomness, step=4):
        randomness.begin_step(step)
        generators = randomness.noise, randomness.batches, randomness.augmentation
        return [torch.rand(4, generator=each, device=each.device).tolist() for each in generators]

    first, second = Randomness(None, World(device)), Randomness(None, World(device))
    assert all(one != other for one, other in zip(draws(first), draws(second), strict=True))
    second.load_state_dict(first.state_dict())
    assert draws(first) == draws(second)
    assert draws(first)[2] != draws(second, step=5)[2]


def test_one_command_gives_other_noise_and_canaries_from_the_same_first_weights(runs):
    with np.load(runs / "finished/weights.npz") as one, np.load(runs / "other/weights.npz") as two:
        assert np.array_equal(one["initial/head.weight"], two["initial/head.weight"])
        assert not np.array_equal(one["final/head.weight"], two["final/head.weight"])
        assert not np.array_equal(one["coordinates"], two["coordinates"])


def test_the_canaries_seed_is_recorded_and_gives_no_noise_away(runs):
    settings = json.loads((runs / "finished/run.json").read_text())["settings"]
    assert settings["seed"] is None
    assert settings["canary_seed"] == report(runs / "finished")["seed"] > 0
    # Without a checkpoint it starts over, with the same canaries.
    Path("run").mkdir()
    shutil.copy(runs / "finished/run.json", "run")
    train(RUN, base=UNSEEDED)
    assert report("run")["seed"] == settings["canary_seed"]
    one, other = checkpoint("run")["trainer"], checkpoint(runs / "finished")["trainer"]
    assert one["secret"] != other["secret"]
    for name in "noise_generator", "batch_generator":
        assert not torch.equal(one[name], other[name])


def test_a_run_resumes_bit_for_bit_from_its_checkpoint_alone(runs):
    shutil.copytree(runs / "begun", "run")
    os.remove("run/run.json")
    assert "after step 3" in train(RUN, base=UNSEEDED)
    assert outcome("run") == outcome(runs / "finished")


def test_a_model_that_cannot_be_made_again_is_not_replaced(runs):
    shutil.copytree(runs / "finished", "run", ignore=shutil.ignore_patterns("checkpoint*"))
    before = files("run")
    assert "no checkpoint to resume from" in train(RUN, base=UNSEEDED, status=2)
    assert files("run") == before


def test_the_secret_is_in_the_checkpoints_alone(runs):
    secret = checkpoint(runs / "finished")["trainer"]["secret"]
    spellings = str(secret).encode(), secret.to_bytes(32, "little")[:16]
    stored = files(runs / "finished")
    holders = {name for name in stored if any(each in stored[name] for each in spellings)}
    assert holders == {"checkpoint.pt", "checkpoint.previous.pt"}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_only_the_report_can_be_read_by_others(runs):
    directory = runs / "other"
    readable = {name for name in files(directory) if (directory / name).stat().st_mode & 0o077}
    assert readable == {"report.json", "report.html", "report.txt", "curve.png"}


def test_a_seed_is_a_condition_of_the_epsilon(runs):
    train()
    assert report("run")["seeded_noise"] is True
    assert report(runs / "finished")["seeded_noise"] is False
    assert "seed was 0 and is now None" in train("seed=null", status=2)


def test_a_run_that_began_under_the_default_seed_goes_on_with_it():
    shutil.copytree(EXAMPLES / "interrupted", "run")
    assert "after step 3" in train(RELEASED_RUN, base=UNSEEDED)
    found = report("run")
    assert " seed=0" in found["command"]
    assert (found["seed"], found["seeded_noise"]) == (0, True)
    assert found["run"]["looks"] == report(EXAMPLES / "finished")["run"]["looks"]
    assert files("run")["run.json"] == files(EXAMPLES / "interrupted")["run.json"]
    # Its checkpoints are of the new version by now.
    assert "after step 6" in train(RELEASED_RUN, base=UNSEEDED)
