import pytest
import torch

from fdp_torch.errors import InputError
from fdp_torch.training.model import StandardisedConv2d, WideResNet

SMALL = {"depth": 10, "width": 1, "channels": 3, "classes": 7}


def test_wrn_16_4_has_the_published_size():
    model = WideResNet(depth=16, width=4, channels=3, classes=10)
    assert sum(parameter.numel() for parameter in model.parameters()) == 2_748_890


@pytest.mark.parametrize("shape", [(2, 3, 8, 8), (2, 3, 32, 32), (1, 3, 7, 9), (0, 3, 8, 8)])
def test_trains_on_any_image_size_and_on_no_images(shape, device):
    torch.manual_seed(0)
    model = WideResNet(**SMALL).to(device)
    logits = model(torch.randn(shape, device=device))
    assert logits.shape == (shape[0], 7)
    logits.sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    for parameter in model.parameters():
        assert parameter.isfinite().all()
        assert bool(parameter.grad.any()) == (shape[0] > 0)


def test_records_do_not_influence_each_other(device):
    torch.manual_seed(0)
    model = WideResNet(**SMALL).to(device, torch.float64)
    images = torch.randn(3, 3, 8, 8).to(device, torch.float64)
    torch.testing.assert_close(model(images)[:1], model(images[:1]))


def test_a_convolution_uses_centred_filters_of_unit_norm(device):
    torch.manual_seed(0)
    layer = StandardisedConv2d(4, 5, size=3).to(device, torch.float64)
    layer.weight.data.mul_(7).add_(3)
    # The response to each one-hot patch reads out one entry of every filter.
    probes = torch.eye(36).view(36, 4, 3, 3).to(layer.weight)
    filters = layer(probes)[:, :, 1, 1].T
    weights = layer.weight.flatten(1)
    deviation, mean = torch.std_mean(weights, dim=1, correction=0, keepdim=True)
    torch.testing.assert_close(filters, (weights - mean) / (6 * deviation))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth": 12}, r"6n \+ 4"),
        ({"depth": 4}, "depth"),
        ({"width": 0}, "width"),
        ({"classes": 1}, "classes"),
        ({"groups": 5}, "5 does not divide 16"),
    ],
)
def test_refuses_an_impossible_architecture(change, message):
    with pytest.raises(InputError, match=message):
        WideResNet(**SMALL | change)
