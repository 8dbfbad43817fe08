"""TF32 and cuDNN's autotuning change the rounding, and neither the clipping norm nor a verdict."""

import pytest
import torch
from torch import nn
from torch.backends import cudnn

from fdp_torch.runtime.precision import kernels
from fdp_torch.training import convolution
from fdp_torch.training.model import StandardisedConv2d, WideResNet
from fdp_torch.training.private import make_private
from tests.stand_in import TensorFloat32


@pytest.fixture(autouse=True)
def tf32_everywhere():
    """As in a container that turns TF32 on for matrix products too."""
    torch.manual_seed(0)
    torch.set_float32_matmul_precision("high")
    with TensorFloat32():
        yield
    assert torch.get_float32_matmul_precision() == "high"
    assert (cudnn.allow_tf32, cudnn.benchmark) == (True, False)
    torch.set_float32_matmul_precision("highest")


def clipped_record(model, image, *, tf32=False, bfloat16=False):
    private = make_private(
        model,
        torch.optim.SGD(model.parameters(), lr=0),
        noise_multiplier=0,
        max_grad_norm=0.01,
        expected_batch_size=1,
        copies=1,
        generator=None,
        fast=True,
    )
    with kernels(tf32=tf32):
        label = torch.zeros(1, dtype=torch.long, device=image.device)
        private.backward(image, label, bfloat16=bfloat16)
    private.optimizer.step()
    clipped = torch.cat([parameter.summed_grad.flatten() for parameter in model.parameters()])
    private.model.to_standard_module()
    return clipped.cpu().double() / 0.01


@pytest.mark.parametrize("break_even", [0, 1e9], ids=["factored", "dense"])
def test_tf32_moves_a_gradient_but_not_its_norm(break_even, accelerator, monkeypatch):
    monkeypatch.setattr(convolution, "_BREAK_EVEN", break_even)
    model = WideResNet(depth=10, width=1, channels=3, classes=5, groups=2, base=4)
    model, image = model.to(accelerator), torch.randn(1, 3, 8, 8).to(accelerator)
    exact, rounded = (clipped_record(model, image, tf32=tf32) for tf32 in (False, True))
    assert 1e-5 < (rounded - exact).norm() < 0.1
    assert [exact.norm().item(), rounded.norm().item()] == pytest.approx([1, 1], abs=2e-6)


@pytest.mark.parametrize("option", ["tf32", "bfloat16"])
def test_a_record_that_lies_along_a_filter_keeps_the_norm(option, accelerator):
    # Standardisation removes most of this gradient, so its norm is a small difference.
    layer = StandardisedConv2d(32, 2, size=1)
    layer.weight.data[1] = -layer.weight.data[0]
    image = layer.standardise()[0][:1].detach() + 0.02 * torch.randn(1, 32, 1, 1)
    model = nn.Sequential(layer, nn.Flatten()).to(accelerator)
    clipped = clipped_record(model, image.to(accelerator), **{option: True})
    assert clipped.norm().item() == pytest.approx(1, abs=1e-4)
