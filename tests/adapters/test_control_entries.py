"""A device whose kernels read wrongly must not get a correct run accused."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import fdp_torch as fdp
from tests.catalogue.field.training import CLASSES, FEATURES, Training

aten = torch.ops.aten


class OutputsInViews(TorchDispatchMode):
    """Notes each operator whose ``out`` does not begin its storage, as MPS would write there."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if "out" in kwargs and kwargs["out"].storage_offset():
            self.found.append(operator)
        return operator(*args, **kwargs)


def sampled_training():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(FEATURES, 370), nn.Linear(370, 370), nn.Linear(370, CLASSES))
    return Training(net, grad_sample_mode="ghost")


def misread(monkeypatch):
    select = torch.Tensor.index_select
    monkeypatch.setattr(torch.Tensor, "index_select", lambda *args: select(*args).roll(1) / 2)


def test_no_kernel_is_given_a_view_to_write_to():
    with OutputsInViews() as operators:
        monitor = sampled_training().audit(2, probe=None, passive=False)
        fdp.critical_value(paths=2_000, horizon=200)
    assert (operators.found, monitor.findings) == ([], ())


def test_wrong_entries_make_the_audit_inconclusive(monkeypatch):
    training = sampled_training()
    monitor = fdp.attach(training.optimizer, training.loader)
    misread(monkeypatch)
    for batch in training.loader:
        training.step(batch)
    assert not monitor.violated
    with pytest.raises(AssertionError, match=r"^Inconclusive.*kernels gave entries"):
        monitor.report().assert_passed()


def test_wrong_entries_do_not_end_a_loop_of_ones_own(monkeypatch):
    total = torch.zeros(400, 400)
    monitor = fdp.LoopMonitor(total, sample_rate=0.1)
    misread(monkeypatch)
    for _ in range(3):
        monitor.add_canaries(total, max_grad_norm=1.0)
        assert not monitor.observe(torch.randn_like(total), noise_multiplier=1.0)
    assert monitor.report().inconclusive
