import logging

import pytest
import torch


@pytest.fixture(autouse=True)
def _quiet_seeded_and_offline(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    caplog.set_level(logging.WARNING, logger="fdp_torch")
    for name in "lightning.pytorch", "pytorch_lightning":
        logging.getLogger(name).setLevel(logging.ERROR)
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_bounds_unless_read(request, monkeypatch):
    """Printing a report computes its bounds, which takes longer than these runs do."""
    if not {"capsys", "delivered"} & set(request.fixturenames):
        monkeypatch.setattr("fdp_torch.integrations.base.deliver", lambda *_: None)


@pytest.fixture
def delivered():
    """The callbacks print and write their reports."""
