import copy
import weakref

import pytest
import torch
from opacus.accountants import RDPAccountant
from opacus.optimizers import DistributedDPOptimizer
from torch import nn
from torch.nn import functional

from fdp_torch.errors import InputError
from fdp_torch.runtime.precision import kernels
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.training.clipping import squared_norms
from fdp_torch.training.convolution import FactoredGradients
from fdp_torch.training.model import WideResNet
from fdp_torch.training.private import make_private

both_paths = pytest.mark.parametrize("fast", [False, True], ids=["stock", "fast"])


@pytest.fixture
def model(device):
    torch.manual_seed(0)
    network = WideResNet(depth=16, width=2, channels=3, classes=5, groups=4, base=8)
    for parameter in network.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return network.to(device, torch.float64)


def wrap(model, **options):
    model = copy.deepcopy(model)
    defaults = {
        "noise_multiplier": 0.0,
        "max_grad_norm": 1.0,
        "expected_batch_size": 4,
        "copies": 1,
        "generator": None,
        "fast": True,
    }
    return make_private(model, torch.optim.SGD(model.parameters(), lr=1), **defaults | options)


def batch(model, records, copies=1, size=8):
    images = torch.randn(records * copies, 3, size, size).to(model.head.weight)
    return images, torch.randint(5, (records,)).repeat_interleave(copies).to(images.device)


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def autograd_loop(model, images, labels, copies=1):
    """Gradients [records, parameters] of each record's mean loss."""
    losses = (
        functional.cross_entropy(model(rows), targets)
        for rows, targets in zip(images.split(copies), labels.split(copies), strict=True)
    )
    return torch.stack([flat(torch.autograd.grad(loss, model.parameters())) for loss in losses])


def clipped_sum(gradients, limit):
    return (limit / gradients.norm(dim=1)).clamp(max=1) @ gradients


def summed(private):
    return flat(parameter.summed_grad for parameter in private.optimizer.params)


def released(private):
    return flat(parameter.grad for parameter in private.optimizer.params)


def error(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


@pytest.mark.parametrize("copies", [1, 3])
def test_stock_gradients_equal_an_autograd_loop(model, copies):
    private, data = wrap(model, copies=copies, fast=False), batch(model, 4, copies)
    private.backward(*data)
    gradients = torch.cat([sample.flatten(1) for sample in private.optimizer.grad_samples], dim=1)
    torch.testing.assert_close(gradients, autograd_loop(model, *data, copies))


@both_paths
@pytest.mark.parametrize(("copies", "size"), [(1, 8), (3, 8), (2, 11), (1, 32)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
# On a GPU, convolutions would round to TF32 by default.
@kernels()
def test_norms_and_clipped_sum_equal_an_autograd_loop(model, fast, copies, size, dtype, tolerance):
    images, labels = batch(model.to(dtype), 5, copies, size)
    gradients = autograd_loop(model, images, labels, copies)
    private = wrap(model, copies=copies, fast=fast)
    loss = private.backward(images, labels)
    assert not loss.requires_grad
    assert error(loss, 5 * functional.cross_entropy(model(images), labels)) < tolerance
    assert {len(parameter.grad_sample) for parameter in private.optimizer.params} == {5}
    norms = sum(map(squared_norms, private.optimizer.grad_samples)).sqrt()
    assert error(norms, gradients.norm(dim=1)) < tolerance

    # Set late, as a scheduler does, and such that only some records are clipped.
    private.optimizer.max_grad_norm = limit = norms.median().item()
    private.optimizer.step()
    assert error(summed(private), clipped_sum(gradients, limit)) < tolerance


def test_the_fast_path_mixes_both_forms_and_skips_autograds_weight_gradients(model):
    private = wrap(model)
    private.backward(*batch(model, 2))
    samples = [p.grad_sample for p in private.optimizer.params if p.ndim == 4]
    assert {isinstance(sample, FactoredGradients) for sample in samples} == {False, True}
    assert all(parameter.grad is None for parameter in private.optimizer.params)


def test_a_fast_step_frees_its_activations(model):
    private, seen = wrap(model), []
    private.model._module.norm.register_forward_hook(
        lambda _, inputs, __: seen.append(weakref.ref(inputs[0].untyped_storage()))
    )
    private.backward(*batch(model, 2))
    private.optimizer.zero_grad(set_to_none=True)
    assert [storage() for storage in seen] == [None]


@both_paths
def test_bfloat16_is_close_and_keeps_the_clipping_norm(model, fast):
    private, data = wrap(model.float(), copies=2, fast=fast), batch(model, 1, 2)
    private.backward(*data, bfloat16=True)
    private.optimizer.step()
    assert 1e-4 < error(summed(private), clipped_sum(autograd_loop(model, *data, 2), 1)) < 0.3
    assert summed(private).norm().item() == pytest.approx(1, abs=1e-4)


@both_paths
def test_physical_batches_make_one_accounted_step(model, fast):
    private, (images, labels) = wrap(model, fast=fast), batch(model, 5)
    accountant = RDPAccountant()
    private.optimizer.attach_step_hook(accountant.get_optimizer_hook_fn(sample_rate=0.1))
    for start, stop in [(0, 3), (3, 3), (3, 5)]:
        private.optimizer.zero_grad()
        private.backward(images[start:stop], labels[start:stop])
        private.optimizer.signal_skip_step(stop < 5)
        private.optimizer.step()
    update = flat(model.parameters()) - flat(private.model.parameters())
    assert error(update, clipped_sum(autograd_loop(model, images, labels), 1) / 4) < 1e-6
    assert accountant.history == [(0.0, 0.1, 1)]


@both_paths
def test_an_empty_batch_releases_pure_noise(model, fast):
    private = wrap(model, noise_multiplier=3, max_grad_norm=2, copies=2, fast=fast)
    assert private.backward(*batch(model, 0)) == 0
    private.optimizer.step()
    assert not summed(private).any()
    assert released(private).std().item() == pytest.approx(3 * 2 / 4, rel=0.01)


def test_both_paths_release_the_same_noisy_gradient(model, device):
    data = batch(model, 3)
    paths = [
        wrap(model, noise_multiplier=1, generator=seeded_generator(0, device=device), fast=fast)
        for fast in (False, True)
    ]
    for private in paths:
        private.backward(*data)
        private.optimizer.step()
    torch.testing.assert_close(*map(released, paths))


def test_dense_rows_can_be_clipped_while_a_batch_waits(model):
    private, data = wrap(model), batch(model, 3)
    private.backward(*data)
    parameters, waiting = private.optimizer.params, private.optimizer.grad_samples
    for parameter in parameters:
        parameter.grad_sample = torch.randn(2, *parameter.shape).to(parameter)
    rows = torch.cat([parameter.grad_sample.flatten(1) for parameter in parameters], dim=1)
    private.optimizer.clip_and_accumulate()
    assert error(summed(private), clipped_sum(rows, 1)) < 1e-6

    for parameter, sample in zip(parameters, waiting, strict=True):
        parameter.grad_sample, parameter.summed_grad = sample, None
    private.optimizer.step()
    assert error(summed(private), clipped_sum(autograd_loop(model, *data), 1)) < 1e-6


@both_paths
def test_a_batch_is_neither_released_twice_nor_merged_with_the_next(model, fast):
    private, data = wrap(model, fast=fast), batch(model, 2)
    private.backward(*data)
    with pytest.raises(InputError, match="still held"):
        private.backward(*data)
    private.optimizer.step()
    with pytest.raises(ValueError, match="haven't been cleared"):
        private.optimizer.step()


def test_a_fast_step_never_reads_a_value_on_the_host(model):
    # Meta tensors have no values, so any read raises.
    private = wrap(model.to("meta"), noise_multiplier=1, copies=2)
    private.model.backward(private.model(batch(model, 3, 2)[0]).sum())
    private.optimizer.step()
    assert released(private).is_meta


@both_paths
@pytest.mark.parametrize("rank", [0, 1])
def test_only_rank_zero_adds_noise_before_the_ranks_are_averaged(model, fast, rank, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_rank", lambda: rank)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda tensor, op: tensor.add_(1))
    private, data = wrap(model, noise_multiplier=3, fast=fast, distributed=True), batch(model, 2)
    assert isinstance(private.optimizer, DistributedDPOptimizer)
    assert (private.optimizer.rank, private.optimizer.world_size) == (rank, 2)
    private.backward(*data)
    private.optimizer.step()
    noise = (2 * released(private) - 1) * 4 - clipped_sum(autograd_loop(model, *data), 1)
    assert noise.square().mean().sqrt().item() == pytest.approx(3 * (rank == 0), 0.01, 1e-6)


def test_refuses_what_it_cannot_clip(model):
    with pytest.raises(InputError, match="each record needs 2 images"):
        wrap(model, copies=2).backward(*batch(model, 3))
    with pytest.raises(InputError, match=r"cannot clip 0 \(Conv2d\)"):
        wrap(nn.Sequential(nn.Conv2d(1, 1, 1)))
    shared = nn.Linear(4, 4)
    with pytest.raises(InputError, match="used twice"):
        wrap(nn.Sequential(nn.Flatten(), shared, shared)).backward(
            torch.randn(2, 1, 2, 2), torch.tensor([0, 1])
        )


@pytest.mark.parametrize(
    "option",
    [{"noise_multiplier": -1}, {"max_grad_norm": 0}, {"expected_batch_size": 0}, {"copies": 0}],
)
def test_refuses_impossible_options(model, option):
    with pytest.raises(InputError, match=next(iter(option))):
        wrap(model, **option)
