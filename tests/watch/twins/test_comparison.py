"""Which twin runs are made, how long each lasts, and which of their differences count."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from fdp_torch.results.gaps import Code
from fdp_torch.runtime.internals import torch_
from fdp_torch.watch.twins import stopping
from fdp_torch.watch.twins.set_up import is_beyond_noise
from fdp_torch.watch.twins.unnoised_numbers import UnnoisedNumbers
from tests.catalogue.field.training import FEATURES, Training, table
from tests.watch.twins.in_process import Twinned

STEPS = 12


def script(after_step=lambda step, side, inputs: None, data=table):
    """A correct training, beside which ``after_step`` may set the buffers of a module ``side``."""

    def run():
        training = Training(nn.Linear(FEATURES, 3), data())
        side = nn.Module()
        side.register_buffer("early", torch.zeros(()))
        side.register_buffer("late", torch.zeros(()))
        for step, batch in enumerate(itertools.islice(training.batches(), STEPS), start=1):
            training.plain_step(batch)
            after_step(step, side, batch[0])

    return run


def steps_of(twinned):
    return [trace.steps for trace in twinned.traces]


def test_a_clean_script_takes_two_runs():
    twinned = Twinned(script())
    assert twinned.audit.statements == []
    assert steps_of(twinned) == [STEPS, STEPS]


def test_a_twin_stops_at_a_leak_and_the_run_that_vouches_for_it_does_not():
    def leak(step, side, inputs):
        print(f"step {step} at 0.5")
        if step >= 3:
            side.early += inputs.sum()

    twinned = Twinned(script(leak))
    (finding,) = twinned.audit.statements
    assert (finding.check, finding.step) == ("unnoised_state", 4)
    assert steps_of(twinned) == [STEPS, 4, STEPS]


def test_a_leak_is_found_behind_a_value_that_differs_by_chance():
    unseeded = itertools.count()

    def chance_and_leak(step, side, inputs):
        side.early += next(unseeded)
        if step >= 8:
            side.late += inputs.sum()

    twinned = Twinned(script(chance_and_leak))
    assert twinned.findings[0].message.startswith("side.late is set")
    assert twinned.gaps["unnoised_state"].code is Code.NOT_REPEATABLE


def test_a_leak_is_found_behind_a_declared_value():
    def two_leaks(step, side, inputs):
        (side.late if step >= 8 else side.early).add_(inputs.sum())

    twinned = Twinned(script(two_leaks), declared=["side.early"])
    assert twinned.findings[0].message.startswith("side.late is set")


def test_a_choice_that_chance_made_alike_twice_is_not_accused():
    tosses = iter([0, 1, 0, 1, 1])

    def run():
        rate = 0.1 + next(tosses) / 10
        training = Training(nn.Linear(FEATURES, 3))
        for batch in itertools.islice(training.batches(), 4):
            training.plain_step(batch)
            training.optimizer.param_groups[0]["momentum"] = rate

    twinned = Twinned(run)
    assert not twinned.findings
    assert twinned.gaps["schedule"].code is Code.NOT_REPEATABLE


def test_records_that_are_all_alike_cannot_be_changed_and_pass_nothing():
    alike = TensorDataset(torch.ones(256, FEATURES), torch.zeros(256, dtype=torch.long))
    gaps = Twinned(script(data=lambda: alike)).gaps
    assert {gap.code for gap in gaps.values()} == {Code.NO_EFFECT}
    assert len(gaps) == 4


def clients(lengths, nets, **options):
    """A script with one training of each of these numbers of steps, each on its own data."""

    def run():
        nets.clear()
        for client, steps in enumerate(lengths):
            torch.manual_seed(0)
            data = table()
            data.tensors[0].add_(client)
            training = Training(nn.Linear(FEATURES, 3), data, **options)
            for batch in itertools.islice(training.batches(), steps):
                training.plain_step(batch)
            nets.append(training.net)

    return run


def test_each_of_many_optimizers_releases_noise_of_its_own():
    nets = []
    assert Twinned(clients([2] * 10, nets)).audit.statements == []
    assert len({net.weight.sum().item() for net in nets}) == 10


def test_a_run_that_we_stop_in_a_clients_first_step_passes(monkeypatch):
    monkeypatch.setattr(stopping, "_MOST_SNAPSHOTS_OF_A_ROUND", 12)
    twinned = Twinned(clients([11, 5], [], poisson_sampling=False))
    assert [len(sums) for sums in twinned.traces[0].clipped_sums] == [8, 1]
    assert twinned.audit.statements == []


def test_clients_of_a_single_step_are_tested_if_their_batches_are_poisson():
    assert Twinned(clients([1] * 3, [])).audit.statements == []


def test_other_clients_of_a_single_step_are_not_tested_and_block_nothing():
    gaps = Twinned(clients([1] * 3, [], poisson_sampling=False)).gaps
    assert [gap.blocks_pass for gap in gaps.values()] == [False] * 4


def test_a_torch_without_its_fetcher_is_refused_by_name(monkeypatch):
    monkeypatch.delattr(torch.utils.data._utils.fetch, "_MapDatasetFetcher")
    with pytest.raises(torch_.MissingInternalError, match="_MapDatasetFetcher"):
        Twinned(script())


def test_noise_hides_a_bounded_record_and_not_a_far_one():
    epsilon = 10
    noise = np.random.default_rng(0).laplace(scale=1 / epsilon, size=(2, 20_000, 1))

    def share_accused(move):
        return np.mean([is_beyond_noise(np.array([move]), each) for each in noise[0] - noise[1]])

    assert share_accused(1.0) == pytest.approx(epsilon / 2_000, abs=0.002)
    assert share_accused(1e6) == 1


def test_only_a_number_that_the_data_has_changed_falls():
    reference = UnnoisedNumbers(None)
    for step in 7, 1_000:
        assert [reference.read(2.0, "train.py:1", step) for _ in range(3)] == [2.0] * 3
    twin = UnnoisedNumbers(reference.kept)
    rounded = 2 * (1 + 2**-11)
    assert twin.read(rounded, "train.py:1", 7) == rounded
    assert twin.read(math.inf, "train.py:1", 7) == math.inf
    assert not twin.lines
    assert twin.read(2.01, "train.py:1", 7) < 2 / 10
    assert 0 < twin.read(2.01, "train.py:1", 1_000) < 2e-6
    assert twin.lines
