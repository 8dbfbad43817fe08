"""Each fault gets its own cause, as firmly as the weights show it, and its twin gets none."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.outside.witness.shared_noise import is_shared
from tests.catalogue.outside import causes
from tests.catalogue.outside.causes import FAULTS, Loop


def checks(report):
    return [finding.check for finding in report.findings]


def statuses(report):
    return {entry.check: entry.status for entry in report.coverage}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_gets_its_cause_and_no_other(name):
    fault = FAULTS[name]
    report = fault.faulty.audit()
    assert checks(report) in ([fault.check], [fault.check, "whole_run"])
    assert fault.words in report.findings[0].message
    assert report.steps == fault.faulty.steps
    assert statuses(report)["clipping"] == "not_tested"


@pytest.mark.parametrize("twin", dict.fromkeys(fault.twin for fault in FAULTS.values()))
def test_its_twin_is_not_accused(twin):
    assert not twin.audit().findings


@pytest.mark.parametrize("watch", [True, False])
def test_noise_that_a_row_shares_is_found_although_it_hides_the_witness_well(watch):
    report = Loop(noise=causes.broadcast(-1, 1)).audit(watch=watch)
    assert checks(report) == ["shared_noise"]
    assert report.epsilon_as_run is None


@pytest.mark.parametrize(
    "postprocess",
    [np.sign, np.round, lambda x: x * (x > 1), lambda x: x.clip(0, 1e-3), np.cumsum, np.zeros_like],
)
def test_independent_noise_is_not_shared_however_it_is_rounded_or_smoothed(postprocess):
    noises = np.random.default_rng(0).normal(size=(50, 4224))
    assert not any(is_shared(postprocess(noise), rounding=1e-7) for noise in noises)


@pytest.mark.parametrize("watch", [True, False])
def test_smoothing_the_noised_gradient_is_no_fault_and_hides_none(watch):
    def smoothed(noised):
        return noised.mean(dim=1, keepdim=True) + 0.2 * noised

    assert not Loop(postprocess=smoothed).audit(watch=watch).findings
    assert (
        Loop(postprocess=smoothed, sigma=0.5, promise=[(1, 0.25, 24)]).audit(watch=watch).violated
    )


def test_full_batches_are_blamed_for_their_own_fault():
    loop = Loop(optimizer="momentum", sigma=3.0, rate=1.0)
    assert checks(replace(loop, promise=[(3.0, 1.0, 12)]).audit()) == ["accounting", "whole_run"]
    assert checks(replace(loop, promise=[(3.6, 1.0, 24)]).audit())[0] == "noise_scale"


@pytest.mark.parametrize(
    ("loop", "check"),
    [
        (Loop(optimizer="Adam", rate=1.0, promise=[(2.0, 1.0, 24)]), "noise_scale"),
        (Loop(clip=causes.momentum_before_noise, rate=1.0, sigma=3.0), "carried_gradient"),
        (Loop(clip=causes.one_step_late, promise=fdp.GaussianDP(0.5)), "promise"),
        (Loop(noise=causes.anticorrelated, promise=fdp.GaussianDP(0.5)), "promise"),
    ],
)
def test_an_echo_is_named_only_if_it_is_real(loop, check):
    assert checks(loop.audit())[0] == check


def test_a_second_pass_over_the_batch_does_not_explain_too_little_noise():
    def twice(records, rate):
        return causes.poisson(records, rate).repeat(2)

    assert (
        checks(Loop(draw=twice, sigma=0.75, promise=[(1.0, 0.25, 24)]).audit())[0] == "noise_scale"
    )


@pytest.mark.parametrize("by_user", [False, True])
def test_rows_for_other_neighbours_name_too_little_noise_only_if_it_is_the_cause(by_user):
    def audit(sigma, rows):
        def train(model, dataset):
            Loop(sigma=sigma)(model, dataset)
            if by_user:
                return fdp.Promise(rows, owners=np.arange(len(dataset)) // 2)
            return fdp.Promise(rows, neighbours="replace")

        torch.manual_seed(0)
        return fdp.audit_trainer(train, canaries=1000)

    assert checks(audit(1.0, (2.0, 0.25, 24)))[0] == "noise_scale"
    # The noise is as stated, and the rows are those of another unit.
    assert checks(audit(2.0, (2.0, 0.25, 24)))[0] == "promise"
    # The rows have more noise than the run, and yet their curve holds.
    assert not audit(2.0, (2.5, 1.0, 24)).findings
