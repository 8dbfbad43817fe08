"""A callback gives a verdict on a model too small for canaries."""

import pytest
from torch import nn

from tests.catalogue.frameworks import lightning_setups
from tests.catalogue.frameworks.runs import SETUPS


@pytest.mark.parametrize(("faults", "kinds"), [((), []), (("halved noise",), ["noise_scale"])])
def test_a_callback_judges_a_model_of_four_values(monkeypatch, faults, kinds):
    def network():
        return nn.Sequential(nn.Linear(20, 1).requires_grad_(False), nn.Linear(1, 2))

    monkeypatch.setattr(lightning_setups, "network", network)
    run = next(run for name, run in SETUPS.items() if name.startswith("Lightning"))
    report = run(steps=20, seed=0, faults=faults)
    assert report.settings["canaries"] == 0
    assert [finding.check for finding in report.findings] == kinds
    assert not report.inconclusive
