"""Saved states: those of earlier versions, and those carried from one round to the next."""

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.monitor.run_audit import STATE_VERSION
from scripts.opacus_setups import Loop, Setup
from tests.monitor.stored_states import load, monitor, train

VERSIONS = range(1, STATE_VERSION + 1)


def restored(state):
    fresh = monitor()
    fresh.load_state_dict(state)
    return fresh


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_state_goes_on_to_the_unbroken_runs_scores(version):
    # Saved once more on the way, as a run that is interrupted twice would be.
    resumed = restored(train(restored(load(version)), range(12, 15)).state_dict())
    report, unbroken = train(resumed, range(15, 18)).report(), train(monitor(), range(18)).report()
    assert (report.steps, report.findings, report.history) == (18, (), unbroken.history)
    assert torch.allclose(report.whole_run.in_scores, unbroken.whole_run.in_scores)
    assert report.whole_run.method == (fdp.Apt() if version == 1 else fdp.Combined())
    assert sum(report.budget.values()) == pytest.approx(0.05)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_state_remembers_its_noise(version):
    assert train(restored(load(version)), [3]).findings[0].check == "repeated_noise"


def test_version_1_keeps_its_budget_and_lists_the_checks_that_have_no_share():
    report = train(restored(load(1)), [12]).report()
    assert report.budget["noise_scale"] == pytest.approx(0.05 * 0.25 / 7)
    statuses = {entry.check: (entry.status, entry.reason) for entry in report.coverage}
    assert statuses["noise_scale"] == ("passed", "")
    assert "earlier release" in statuses["noise_shape"][1]


@pytest.mark.parametrize(("new_accountant", "found"), [(None, ["accounting"]), (True, [])])
def test_a_client_that_rebuilds_its_model_must_say_that_the_accountant_is_new(
    new_accountant, found
):
    first, second = Loop(Setup(), 0), Loop(Setup(), 1)
    earlier = first.attach()
    first.train(3)
    later = second.attach()
    later.load_state_dict(earlier.state_dict(), new_accountant=new_accountant)
    second.train(3)
    report = later.report()
    assert [finding.check for finding in report.findings] == found
    assert ("new_accountant" in [note.kind for note in report.notes]) == bool(new_accountant)
    assert report.history == ((1.0, 1 / 8, 6),)
