"""Steps of which only a few entries are read."""

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.monitor.pace import Pace
from fdp_torch.monitor.run_audit import RunAudit
from tests.catalogue.field.late import FAULTS, first_finding, training

QUIET = {"look_every": 1000, "passive": True}


@pytest.fixture
def spot_checks(monkeypatch):
    """The steps that got one."""
    steps, examine = [], RunAudit.examine

    def noted(self, record, *arguments, **options):
        steps.extend([record.step] * record.is_spot_check)
        examine(self, record, *arguments, **options)

    monkeypatch.setattr(RunAudit, "examine", noted)
    return steps


@pytest.mark.parametrize("start", [52, 62])
@pytest.mark.parametrize("name", FAULTS)
def test_a_late_fault_is_named_within_20_steps_and_a_gross_one_at_once(name, start, spot_checks):
    fault, check, is_gross = FAULTS[name]
    found, steps = first_finding(fault, start)
    assert (found, start in spot_checks) == (check, True)
    assert 0 < steps <= (1 if is_gross else 20)


@pytest.mark.parametrize("claim", [None, (20.0, 1e-5)])
def test_a_sound_run_is_mostly_spot_checked_and_passes(claim, spot_checks):
    torch.manual_seed(0)
    run = training()
    accountant = None if claim else run.engine.accountant
    report = run.audit(150, claim=claim, accountant=accountant, **QUIET).report()
    report.assert_passed()
    assert (min(spot_checks), len(spot_checks) > 85) == (41, True)
    assert not {50, 51, 67, 68} & set(spot_checks)


@pytest.mark.parametrize("passive", [True, False])
def test_spot_checks_change_neither_the_weights_nor_the_scores(passive, spot_checks, monkeypatch):
    def outcome():
        torch.manual_seed(0)
        run = training()
        report = run.audit(60, look_every=1000, passive=passive).report()
        return [*run.net.parameters(), report.whole_run.in_scores], report.one_step_pairs

    spot_checked, pairs = outcome()
    assert len(spot_checks) == 18
    monkeypatch.setattr(Pace, "allows_spot_check", lambda *_: False)
    in_full, all_pairs = outcome()
    assert (len(spot_checks), pairs) == (18, all_pairs)
    assert all(map(torch.equal, spot_checked, in_full))


@pytest.mark.parametrize(
    "claim", [fdp.Promise((50.0, 1e-5), neighbours="replace"), (50.0, 1e-5)], ids=["replace", "own"]
)
def test_a_mechanism_that_has_to_be_measured_is_read_in_full(claim, spot_checks):
    torch.manual_seed(0)
    run, last = training(), {}

    def correlated(parameter):
        before, last[parameter] = last.get(parameter, 0), 3 * torch.randn_like(parameter)
        return last[parameter] - 0.5 * before

    if isinstance(claim, tuple):
        run.noise_with(correlated)
    assert run.audit(60, claim=claim, accountant=None, **QUIET).steps == 60
    assert spot_checks == []


def test_a_monitor_that_is_saved_between_spot_checks_goes_on_as_if_it_were_not():
    def report(saved_at):
        torch.manual_seed(0)
        run = training()
        monitor, batches = fdp.attach(run.optimizer, run.loader, **QUIET), run.batches()
        for step in range(60):
            if step == saved_at:
                state = monitor.state_dict()
                monitor.detach()
                monitor = fdp.attach(run.optimizer, run.loader, **QUIET)
                monitor.load_state_dict(state)
            run.step(next(batches))
        return monitor.report()

    unbroken, resumed = report(None), report(45)
    assert resumed.timeline == unbroken.timeline
    assert np.isfinite(unbroken.timeline[-1]["one_step_log_wealth"])
    assert resumed.one_step_pairs == unbroken.one_step_pairs
