"""The one mechanism by which the user's code is run and undone."""

import collections
import contextlib
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.probing import sandbox as sandbox_module
from fdp_torch.instrument.probing.probe import Probe, stop_at_update
from fdp_torch.instrument.probing.sandbox import sandbox
from fdp_torch.runtime.precision import rounds_float32

CPU = torch.device("cpu")
MODULES_OWN = np.random.default_rng(0)


class Meter:
    def __init__(self):
        self.total, self.recent = torch.zeros(()), collections.deque([1], maxlen=2)
        self.counts, self.labels = np.zeros(2), collections.Counter(a=1)
        self.random, self.itself = np.random.default_rng(0), self


@pytest.mark.parametrize("ending", [stop_at_update, lambda: 1 / 0])
def test_what_a_probe_does_is_undone_in_place_however_it_ends(ending):
    owner = nn.Sequential(nn.Linear(1, 1))
    meter = owner[0].meter = Meter()
    total = meter.total

    def step(_):
        meter.total += 1
        meter.counts += 1
        meter.recent.extend([2, 3])
        meter.labels.update("ab")
        meter.random.random()
        owner.extra = 1
        owner.requires_grad_(False)
        ending()

    with contextlib.suppress(ZeroDivisionError), sandbox([owner], device=CPU) as box:
        Probe(step, stand_ins=lambda: [(owner, {"forward": None})]).run(None, box)
    assert meter.total is total
    assert (total, list(meter.recent), meter.counts.sum(), meter.labels) == (0, [1], 0, {"a": 1})
    assert meter.random.random() == np.random.default_rng(0).random()
    assert not hasattr(owner, "extra")
    assert owner(torch.ones(1)).requires_grad


def test_a_write_to_any_older_tensor_is_undone_however_large_or_hidden(device):
    table = nn.Embedding(2**13, 2**10, max_norm=1.0).to(device)
    hidden = iter([torch.zeros(3, device=device)] * 2)
    before, tensor = table.weight.detach().clone(), next(hidden)
    with sandbox([], device=device) as box:
        table(torch.tensor([5], device=device))
        next(hidden)[1:].add_(1)
        made = torch.tensor([1.0], device=device).add_(1)
        assert not torch.equal(table.weight, before)
    assert box.is_coarse is False
    assert torch.equal(table.weight, before)
    assert (tensor.tolist(), made.item()) == ([0, 0, 0], 2)


def test_a_functions_generators_are_put_back_and_its_counters_are_its_own():
    own, python, calls = torch.Generator().manual_seed(0), random.Random(0), []

    def draw():
        calls.append(1)
        return torch.rand((), generator=own).item(), python.random(), MODULES_OWN.random()

    with sandbox([], [draw], device=CPU, fix_randomness=False):
        inside = draw()
    assert (draw(), calls) == (inside, [1, 1])


def test_the_devices_generator_is_seeded_and_put_back(accelerator):
    def draw(seed):
        with sandbox([], device=accelerator, seed=seed, fix_randomness=False):
            return torch.rand((), device=accelerator).item()

    torch.manual_seed(0)
    expected = torch.rand(2, device=accelerator)[0].item()
    torch.manual_seed(0)
    first = draw(1)
    assert torch.rand(2, device=accelerator)[0].item() == expected
    assert first == draw(1) != draw(2)


@pytest.mark.parametrize("kernel", ["flash", "efficient", "cudnn"])
def test_fused_attention_has_no_dropout_in_either_pass(kernel):
    chances = []

    class Kernels(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            given = dict(zip((a.name for a in func._schema.arguments), args, strict=False))
            if "attention" in func.__name__:
                chances.append((given | (kwargs or {})).get("dropout_p", 0.0))
            return func(*args, **(kwargs or {}))

    heads = torch.empty(2, 2, 8, 8, device="meta", dtype=torch.float16, requires_grad=True)
    attention = getattr(torch.ops.aten, f"_scaled_dot_product_{kernel}_attention")
    with Kernels(), sandbox([], device=CPU):
        options = (0.3,) if kernel == "flash" else (None, True, 0.3)
        attention(heads, heads, heads, *options)[0].sum().backward()
    assert chances == [0, 0]


def test_fused_dropout_scales_its_output_as_its_gradient_is_scaled():
    inputs = torch.ones(4, requires_grad=True)
    with sandbox([], device=CPU):
        outputs = torch.native_dropout(inputs, 0.5, True)[0]
        assert outputs.tolist() == torch.autograd.grad(outputs.sum(), inputs)[0].tolist() == [2] * 4


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_tf32_is_off_under_the_newer_switch_which_then_rules_again():
    matmul = torch.backends.cuda.matmul
    own, matmul.fp32_precision = matmul.fp32_precision, "none"
    torch.backends.fp32_precision = "tf32"
    try:
        with sandbox([], device=CPU):
            assert not rounds_float32()
        assert matmul.fp32_precision == "tf32"
    finally:
        torch.backends.fp32_precision = "none"
    assert matmul.fp32_precision == "none"
    matmul.fp32_precision = own


def test_a_switch_that_does_not_take_stops_the_probe(monkeypatch):
    monkeypatch.setattr(sandbox_module, "kernels", contextlib.nullcontext)
    with pytest.raises(CannotTestError, match="TF32"), sandbox([], device=CPU):
        pass


def test_a_warning_is_not_shown_inside_and_still_only_once_outside():
    def warn():
        warnings.warn("once", stacklevel=1)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        for _ in range(2):
            with sandbox([], device=CPU):
                warn()
            warn()
    assert len(shown) == 1
