"""A twin run that could not do its work blocks a pass of what it was to test, and says why."""

import os
import threading
import time

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.results.gaps import Code
from tests.catalogue.field.training import FEATURES, Training
from tests.watch.commands import in_clean_process, statuses, watch

NUMBERS = np.random.default_rng(0).normal(size=(100, FEATURES))


def code_of(report, kind):
    (entry,) = [each for each in report.coverage if each.check == kind]
    return entry.gap and entry.gap.code


def train_on(rows):
    data = TensorDataset(torch.tensor(rows).float(), torch.arange(len(rows)) % 3)
    training = Training(torch.nn.Linear(FEATURES, 3), data)
    for batch in training.loader:
        training.plain_step(batch)
    return training.net


def test_data_that_cannot_be_changed_passes_nothing():
    report = fdp.audit_pipeline(np.mean, np.full(50, 7.5), seed=0)
    assert report.inconclusive
    assert code_of(report, "fitted_on_data") is Code.NO_EFFECT


def test_a_function_that_trains_on_other_data_than_it_is_given_does_not_pass():
    @in_clean_process
    def _():
        report = fdp.audit_pipeline(lambda _: train_on(NUMBERS / NUMBERS.max()), NUMBERS, seed=0)
        assert report.inconclusive
        assert code_of(report, "fitted_on_data") is Code.NO_EFFECT


def test_a_function_that_trains_only_in_its_real_call_does_not_pass():
    @in_clean_process
    def _():
        caller = os.getpid()
        report = fdp.audit_pipeline(
            lambda rows: train_on(rows) if os.getpid() == caller else 0, NUMBERS, seed=0
        )
        assert report.inconclusive
        assert code_of(report, "second_model") is code_of(report, "sensitivity") is Code.NO_STEP


def test_a_bold_record_may_be_refused_but_must_not_run_out_of_time():
    def refusing(rows):
        assert rows.max() < 100
        return len(rows)

    def hanging(rows, lock=threading.Lock()):  # noqa: B008
        time.sleep(600 * (rows.max() > 100))
        return len(rows)

    fdp.audit_pipeline(refusing, NUMBERS, seed=0).assert_passed()
    report = fdp.audit_pipeline(hanging, NUMBERS, seed=0, timeout=2)
    assert report.inconclusive
    assert code_of(report, "fitted_on_data") is Code.TIMED_OUT


def test_a_result_that_differs_by_chance_does_not_pass():
    report = fdp.audit_pipeline(lambda rows: rows.max() + time.time(), NUMBERS, seed=0)
    assert report.inconclusive
    assert code_of(report, "fitted_on_data") is Code.NOT_REPEATABLE


@pytest.mark.slow
def test_a_script_whose_twins_die_at_an_upload_does_not_pass(tmp_path):
    body = """
        import subprocess
        parts = private()
        train(*parts)
        subprocess.run(["touch", "uploaded"], check=True)
        train(*parts)
    """
    status, report = watch(tmp_path, body)
    assert (status, statuses(report)["second_model"]) == (2, "not_tested")
    assert statuses(report)["fitted_on_data"] == "passed"
    assert "after 8 private steps, a further run failed" in report["summary"]


@pytest.mark.slow
def test_a_script_with_randomness_that_takes_no_seed_does_not_pass(tmp_path):
    body = """
        net, optimizer, loader = private()
        other = nn.Linear(2, 2)
        for _ in range(12):
            other.weight.data += train(net, optimizer, loader) + os.urandom(4)[0] + time.time() % 1
    """
    status, report = watch(tmp_path, body)
    assert (status, statuses(report)["second_model"]) == (2, "not_tested")
    assert "other.weight, by randomness that cannot be seeded" in report["summary"]


@pytest.mark.slow
def test_a_leak_is_found_in_a_script_that_is_seeded_by_the_clock(tmp_path):
    body = """
        torch.manual_seed(time.time_ns())
        net, optimizer, loader = private()
        other = nn.Linear(20, 2)
        plain = torch.optim.SGD(other.parameters(), lr=0.1)
        for batch in loader:
            train(net, optimizer, [batch])
            train(other, plain, [batch])
    """
    status, report = watch(tmp_path, body)
    assert (status, statuses(report)["second_model"]) == (3, "failed")


@pytest.mark.slow
def test_a_script_that_dies_when_its_loss_falls_does_not_pass_on_schedules(tmp_path):
    body = """
        net, optimizer, loader = private()
        for _ in range(4):
            loss = train(net, optimizer, loader)
            assert loss > 0.1
    """
    status, report = watch(tmp_path, body)
    assert (status, statuses(report)["schedule"]) == (2, "not_tested")
    assert statuses(report)["second_model"] == "passed"


@pytest.mark.slow
def test_the_note_on_printed_losses_names_a_line_of_the_script(tmp_path):
    body = """
        net, optimizer, loader = private()
        for inputs, labels in loader:
            train(net, optimizer, [(inputs, labels)])
            print(f"{inputs.square().mean():.3f}")
    """
    _, report = watch(tmp_path, body)
    lines = (tmp_path / "train.py").read_text().splitlines()
    (note,) = [each for each in report["notes"] if "unnoised numbers" in each]
    assert f"train.py:{len(lines)}" in note
    assert "_tensor.py" not in note
