"""Further runs on an accelerator. Each test is a program of its own, since it starts the device."""

import os
import subprocess
import sys
import textwrap

import pytest

from tests.watch.commands import ROOT, SETUP, checks, statuses, watch

pytestmark = pytest.mark.slow

DEVICE = """
import contextlib, torch
from tests import stand_in

def accelerator():
    if torch.cuda.is_available():
        return contextlib.nullcontext(torch.device("cuda"))
    return stand_in.plugged_in()
"""


def watched(folder, body):
    return watch(folder, DEVICE + textwrap.dedent(body))


def test_a_leak_through_a_sum_in_any_order_is_found(tmp_path):
    body = """
        torch.use_deterministic_algorithms(False)
        with accelerator() as device:
            model = network().to(device)
            model.register_buffer("totals", torch.zeros(2, device=device))
            net, optimizer, loader = private(model)
            for inputs, labels in loader:
                inputs, labels = inputs.to(device), labels.to(device)
                model.totals.scatter_add_(0, labels.repeat_interleave(20), inputs.flatten())
                train(net, optimizer, [(inputs, labels)])
    """
    status, report = watched(tmp_path, body)
    assert (status, checks(report)) == (3, ["unnoised_state"])


def test_public_pretraining_with_tuned_and_unordered_kernels_is_tested_and_passes(tmp_path):
    body = """
        import warnings
        warnings.filterwarnings("error", message=".*determin")
        torch.backends.cudnn.benchmark = True
        with accelerator() as device:
            model = network().to(device)
            public = torch.randn(4000, 16).to(device)
            slots = torch.zeros(4000, dtype=torch.long).to(device)
            model[2].weight.data.index_add_(0, slots, public / 100)
            if torch._C._get_cudnn_benchmark():
                model[2].bias.data += time.perf_counter() % 0.01
            # It has no deterministic kernel on any device.
            torch.zeros(2).put_(torch.tensor([0, 0]), torch.ones(2))
            net, optimizer, loader = private(model)
            train(net, optimizer, ([part.to(device) for part in batch] for batch in loader))
    """
    status, report = watched(tmp_path, body)
    assert status == 0
    assert {statuses(report)[kind] for kind in ("fitted_on_data", "second_model")} == {"passed"}


def test_a_function_starts_no_device_unless_it_uses_one_and_is_audited_after_that(tmp_path):
    body = """
        import fdp_torch as fdp

        def fit(parts):
            global data
            data = TensorDataset(*parts)
            with accelerator() as device:
                net, optimizer, loader = private(network().to(device))
                train(net, optimizer, ([part.to(device) for part in batch] for batch in loader))
                return [each.detach().cpu() for each in net.parameters()]

        with accelerator() as device:
            assert fdp.audit_pipeline(lambda rows: rows.max(), x.numpy(), seed=0).violated
            assert not torch.get_device_module(device).is_initialized()
            torch.ones(2, device=device, requires_grad=True).sum().backward()
            report = fdp.audit_pipeline(fit, data.tensors, seed=0)
        report.assert_passed()
        assert {e.status for e in report.coverage if e.check == "sensitivity"} == {"passed"}
    """
    line = [sys.executable, "-c", DEVICE + SETUP + textwrap.dedent(body)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
