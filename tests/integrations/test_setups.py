import pytest

from tests.catalogue.frameworks.common import FAULTS
from tests.catalogue.frameworks.runs import SETUPS


@pytest.mark.parametrize("name", SETUPS)
def test_a_correct_run_raises_no_alarm(name):
    report = SETUPS[name](steps=3, seed=0)
    assert (report.steps, report.findings, report.warnings) == (3, (), ())
    assert {"clipping", "sensitivity", "noise_scale"} <= {
        entry.check for entry in report.coverage if entry.status == "passed"
    }


@pytest.mark.parametrize("name", SETUPS)
def test_halved_noise_and_missing_clipping_are_named_in_the_first_step(name):
    found = {finding.check for finding in SETUPS[name](steps=1, seed=0, faults=FAULTS).findings}
    assert all(found & causes for causes in FAULTS.values())
