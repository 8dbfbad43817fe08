"""Saved states: those of earlier versions, and those carried from one round to the next."""

import itertools

import pytest
import torch

import fdp_torch as fdp
from tests.catalogue.field.training import Training
from tests.catalogue.opacus_setups import Loop, Setup
from tests.monitor.stored_states import AS_STORED, STORED, PlainLoop, load


def restored(run, state):
    fresh = run()
    fresh.monitor.load_state_dict(state)
    return fresh


@pytest.mark.parametrize(("run", "version"), STORED)
def test_a_stored_state_goes_on_to_the_unbroken_runs_scores(run, version):
    # Saved once more on the way, as a run that is interrupted twice would be.
    state = restored(run, load(run, version)).train(range(12, 15)).state_dict()
    report = restored(run, state).train(range(15, 18)).report()
    unbroken = run(**AS_STORED).train(range(18)).report()
    assert (report.steps, report.findings, report.history) == (18, (), unbroken.history)
    assert torch.allclose(report.whole_run.in_scores, unbroken.whole_run.in_scores, atol=1e-4)
    assert report.whole_run.method == (fdp.Apt() if version == 1 else fdp.Combined())
    assert sum(report.budget.values()) == pytest.approx(0.05)
    (earlier,) = load(run, version)["state"]["whole_run"]["looks"]
    assert report.looks[0] == earlier


@pytest.mark.parametrize(("run", "version"), [each for each in STORED if each[0] is PlainLoop])
def test_a_stored_state_remembers_its_noise(run, version):
    assert restored(run, load(run, version)).train([3]).findings[0].check == "repeated_noise"


def test_version_1_keeps_its_budget_and_lists_the_checks_that_have_no_share():
    report = restored(PlainLoop, load(PlainLoop, 1)).train([12]).report()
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


def _seeded_training(**loading):
    torch.manual_seed(0)
    loading |= {"batch_size": 16, "generator": torch.Generator().manual_seed(1)}
    training = Training(loading=loading)
    options = {"look_every": 1000, "significance": 0.001}
    return training, fdp.attach(training.optimizer, training.loader, **options)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize(
    ("stopped", "passed_over", "found"),
    [(12, 12, []), (25, 25, []), (31, 31, []), (25, 20, ["replayed_batches"])],
)
def test_a_loop_may_wind_its_sampler_forward_to_where_it_stopped(
    stopped, passed_over, found, workers
):
    first, earlier = _seeded_training(num_workers=workers)
    for batch in itertools.islice(first.loader, stopped):
        first.step(batch)
    second, later = _seeded_training(num_workers=workers)
    later.load_state_dict(earlier.state_dict())
    torch.manual_seed(1)
    for batch in itertools.islice(second.batches(), passed_over, 40):
        second.step(batch)
    state = later.state_dict()["state"]
    assert ([finding.check for finding in later.findings], state["journal"]["warnings"]) == (
        found,
        {},
    )
