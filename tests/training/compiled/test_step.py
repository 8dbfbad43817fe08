import copy
import functools
import os
import subprocess
import sys

import pytest
import torch
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.aot_autograd import make_boxed_func
from torch._guards import CompileContext

from fdp_torch.runtime.precision import kernels
from fdp_torch.training.compiled import clipping, layers
from fdp_torch.training.compiled.compiler import compiled
from fdp_torch.training.compiled.self_check import disagreement
from fdp_torch.training.compiled.step import CompiledStep
from fdp_torch.training.model import WideResNet
from tests.training.test_private import autograd_loop, batch, clipped_sum, error, summed, wrap

# Rows, height, width, channels, filters, size, stride and records.
CONVOLUTIONS = [
    (4, 8, 8, 16, 32, 3, 1, 2),
    (4, 8, 8, 32, 16, 3, 2, 4),
    (6, 7, 5, 24, 40, 3, 2, 2),
    (2, 6, 6, 16, 144, 1, 2, 1),
]


@pytest.fixture
def model(device):
    torch.manual_seed(0)
    network = WideResNet(depth=10, width=2, channels=3, classes=5, groups=4, base=8)
    for parameter in network.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return network.to(device, torch.float64)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that are traced. They run as they are, which spares the compiler's minutes."""
    traced = set()

    def backend(graph, inputs):
        # Dynamo may start one tracing afresh, so they are told apart by their ids.
        traced.add(str(CompileContext.current_compile_id()))
        return aot_autograd(fw_compiler=lambda part, _: make_boxed_func(part))(graph, inputs)

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    compiled.cache_clear()
    yield traced
    compiled.cache_clear()
    torch.compiler.reset()


def take_pass(step, images, labels, **options):
    step.optimizer.zero_grad(set_to_none=True)
    loss = step.backward(images, labels, **options)
    rows = len(step.optimizer.params[0].grad_sample)
    step.optimizer.clip_and_accumulate()
    return loss, rows


@pytest.mark.parametrize("copies", [1, 16])
@pytest.mark.parametrize("records", [1, 3, 4])
def test_the_clipped_sum_is_that_of_a_loop_over_records(model, copies, records):
    images, labels = batch(model, records, copies)
    gradients = autograd_loop(model, images, labels, copies)
    limit = float(gradients.norm(dim=1).mean())
    step = wrap(model, copies=copies, max_grad_norm=limit, compiled_records=4)
    loss, rows = take_pass(step, images, labels)
    assert rows == records
    assert error(summed(step), clipped_sum(gradients, limit)) < 1e-6
    plain_loss = torch.nn.functional.cross_entropy(model(images), labels).item()
    assert loss.item() == pytest.approx(records * plain_loss)


def test_an_empty_batch_has_a_sum_of_zero(model):
    step = wrap(model, copies=16, compiled_records=4)
    with step.training_pass():
        _, rows = take_pass(step, *batch(model, 0, 16))
    assert rows == 0
    assert not summed(step).any()


@pytest.mark.parametrize("copies", [1, 4])
def test_no_clipped_record_is_too_long_in_bfloat16(model, copies):
    step = wrap(model.float(), copies=copies, max_grad_norm=0.1, compiled_records=2)
    for _ in range(5):
        take_pass(step, *batch(model, 1, copies), bfloat16=True)
        assert 0.9999 < summed(step).cpu().double().norm() / 0.1 <= 1 + 1e-6


@pytest.mark.parametrize("device", ["cpu"])
def test_fifty_poisson_steps_take_one_graph_a_function(model, graphs):
    step = wrap(model, copies=2, compiled_records=4)
    sizes = torch.distributions.Binomial(100, torch.tensor(0.03)).sample([50]).int().tolist()
    assert {0, 1, 4, 5} <= set(sizes)
    for number, size in enumerate(sizes):
        images, labels = batch(model, size, 2)
        step.optimizer.max_grad_norm = 1 + number / 10
        step.optimizer.zero_grad(set_to_none=True)
        for part in zip(images.split(8), labels.split(8), strict=True):
            for parameter in step.optimizer.params:
                parameter.grad_sample = None
            with step.training_pass():
                step.backward(*part)
            step.optimizer.clip_and_accumulate()
        if size and number % 10 == 0:
            expected = clipped_sum(autograd_loop(model, images, labels, 2), 1 + number / 10)
            assert error(summed(step), expected) < 1e-6
        # A probe, of yet another size.
        take_pass(step, *batch(model, 1 + number % 7, 2))
    # The shared weights, the logits and the clipping.
    assert len(graphs) == 3


@pytest.mark.parametrize("device", ["cpu"])
@pytest.mark.parametrize("bfloat16", [False, True])
def test_the_self_check_passes_a_right_step_and_names_a_wrong_one(model, bfloat16, monkeypatch):
    model = model.float()
    step = wrap(model, copies=2, compiled_records=4)
    check = functools.partial(
        disagreement, step, copy.deepcopy(model), (3, 8, 8), bfloat16=bfloat16, tf32=False
    )
    right_product, right_sums = layers.filter_gradients_by_patches, clipping.clipped_sums
    with torch.compiler.set_stance("force_eager"):
        assert check() is None
        with monkeypatch.context() as patch:
            patch.setattr(
                layers, "filter_gradients_by_patches", lambda *given: right_product(*given).flip(2)
            )
            assert "the clipped sum for stem.weight is off" in check()
        with monkeypatch.context() as patch:
            patch.setattr(
                clipping, "clipped_sums", lambda a, b, norm: right_sums(a, b, 1.01 * norm)
            )
            assert "1.01 times as long" in check()
        with monkeypatch.context() as patch:
            patch.setattr(CompiledStep, "mask", lambda *_: 1.0)
            assert "times as long" in check()


def kernel_error(shape, device, dtype):
    """How far the kernel is from autograd, one record at a time."""
    from fdp_torch.training.compiled.kernel import filter_gradients

    rows, height, width, channels, filters, size, stride, records = shape
    inputs = torch.randn(rows, channels, height, width).to(device, dtype)
    weights = inputs.new_zeros(filters, channels, size, size).double().requires_grad_()
    outputs = torch.nn.functional.conv2d(inputs.double(), weights, None, stride, size // 2)
    backprops = torch.randn_like(outputs).to(dtype)
    expected = [
        torch.autograd.grad(loss, weights, retain_graph=True)[0]
        for loss in (outputs * backprops).view(records, -1).sum(1)
    ]
    with kernels():
        found = filter_gradients(
            inputs.movedim(1, -1), backprops.movedim(1, -1), records, size, stride
        )
    return error(found.movedim(-1, 2), torch.stack(expected))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs CUDA")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 4e-3)])
@pytest.mark.parametrize("shape", CONVOLUTIONS)
def test_the_kernel_on_a_gpu(shape, dtype, tolerance):
    pytest.importorskip("triton")
    assert kernel_error(shape, "cuda", dtype) < tolerance


@pytest.mark.slow
def test_the_kernel_in_tritons_interpreter():
    pytest.importorskip("triton")
    # Triton reads the switch when it is imported.
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    command = [sys.executable, "-m", "tests.training.compiled.test_step"]
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    errors = [float(word) for word in printed.split()]
    assert len(errors) == len(CONVOLUTIONS)
    assert max(errors) < 1e-5


if __name__ == "__main__":
    print(*(kernel_error(shape, "cpu", torch.float32) for shape in CONVOLUTIONS))
