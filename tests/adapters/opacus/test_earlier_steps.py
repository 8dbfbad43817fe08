"""Steps that were made before a monitor was attached."""

import pytest

import fdp_torch as fdp
from tests.catalogue.small_models import Regression


def resumed(**options):
    run = Regression(8)
    run.train(30)
    monitor = run.attach(**options)
    run.train(30)
    return monitor.report(), run.engine.accountant.history[0][:2]


def epsilon(phase, steps):
    return fdp.AccountantClaim([(*phase, steps)]).epsilon_at(1e-5)


def test_the_accountant_states_them_and_they_spend_the_promise():
    report, phase = resumed()
    assert (report.verdict, report.as_run.basis) == ("no_violation", "measured")
    for key in "claimed_epsilon", "epsilon_as_run":
        assert report.metrics()[key] == pytest.approx(epsilon(phase, 60), rel=0.01)
    assert not resumed(claim=(epsilon(phase, 60), 1e-5))[0].violated
    overspent, _ = resumed(claim=(epsilon(phase, 30), 1e-5))
    assert [finding.check for finding in overspent.findings] == ["promise"]


def test_without_an_accountant_they_are_unknown():
    report, phase = resumed(accountant=None)
    assert report.epsilon_as_run == pytest.approx(epsilon(phase, 30), rel=0.01)
    assert any("before the monitor was attached" in line for line in report.not_tested)
