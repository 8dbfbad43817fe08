"""Large models, of which the monitor reads a bounded sample."""

import numpy as np
import pytest
import torch
from torch import nn

import fdp_torch as fdp
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.adapters.sketch import as_vector
from fdp_torch.canaries.placement import Canaries
from fdp_torch.monitor.coordinates import Coordinates
from tests.catalogue.field.training import CLASSES, FEATURES, Training
from tests.catalogue.opacus_setups import Loop, Setup

SHAPES = [(700, 300), (5,), (), (64, 32, 3, 3), (40_000,)]
QUICK = {"look_every": 1000, "claim": fdp.GaussianDP(3), "significance": 0.001}


def laid_out(shapes=SHAPES):
    canaries = Canaries([int(np.prod(shape)) for shape in shapes], 500, 0)
    return canaries, Coordinates(shapes, canaries.coordinates.numpy(), 0)


def joined_indices(coordinates, step):
    starts = np.r_[0, np.cumsum(coordinates.sizes)]
    layout = zip(starts, coordinates.sizes, coordinates.entries(step), strict=False)
    return np.concatenate([s + (np.arange(n) if e is None else e) for s, n, e in layout])


def test_the_sample_is_bounded_distinct_and_moves_on():
    canaries, coordinates = laid_out([(10_000, 10_000), (3,), (50_000, 768)])
    first, later = joined_indices(coordinates, 1), joined_indices(coordinates, 18)
    assert len(first) == len(set(first)) == coordinates.edges[-1] < 40_000
    assert np.array_equal(first, joined_indices(coordinates, 17))
    assert len(np.intersect1d(first, later)) < 3_000
    for indices in (first, later):
        assert np.array_equal(indices[coordinates.canary_at], canaries.coordinates)


@pytest.mark.parametrize("most_joined", [0, 2**22])
@pytest.mark.parametrize("contiguous", [True, False])
def test_the_reader_agrees_with_a_flat_copy(contiguous, most_joined, device, monkeypatch):
    monkeypatch.setattr("fdp_torch.adapters.reader._MOST_JOINED", most_joined)
    (canaries, coordinates), generator = laid_out(), torch.Generator().manual_seed(0)
    tensors = [torch.randn(shape, generator=generator).to(device) for shape in SHAPES]
    if not contiguous:
        tensors[0] = tensors[0].T.contiguous().T
        tensors[3] = tensors[3].contiguous(memory_format=torch.channels_last)
    expected = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    took_part = canaries.sample(0.5)
    expected[canaries.coordinates[took_part]] += 0.25
    reader = TensorReader(coordinates, tensors, 1)
    reader.add_canaries(tensors, took_part, 0.25, 20)
    reader.read(0, tensors, 20)
    assert torch.equal(torch.cat([tensor.flatten() for tensor in tensors]).cpu(), expected)
    assert np.array_equal(reader.fetch()[0], expected[joined_indices(coordinates, 20)])
    reader.read(0, [tensor.contiguous() for tensor in tensors], 40)
    assert np.array_equal(reader.fetch()[0], expected[joined_indices(coordinates, 40)])


def test_the_sketch_is_linear_and_keeps_the_norm_of_a_rank_one_gradient():
    torch.manual_seed(0)
    first, second = (torch.outer(torch.randn(1024).relu(), torch.randn(2048)) for _ in range(2))
    sketches = [as_vector([tensor], exact=False) for tensor in (first, second, first + second)]
    assert len(sketches[0]) < first.numel() / 100
    np.testing.assert_allclose(sketches[0] + sketches[1], sketches[2], atol=1e-3)
    assert np.linalg.norm(sketches[0]) == pytest.approx(float(first.norm()), rel=0.03)


@pytest.mark.parametrize(
    ("scale", "clip", "check"), [(1, 1, None), (0.95, 1, "noise_scale"), (1, 1.5, "clipping")]
)
def test_a_model_that_is_only_sampled_is_still_judged(scale, clip, check):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(FEATURES, 512), nn.Linear(512, 512), nn.Linear(512, CLASSES))
    training = Training(net, grad_sample_mode="ghost").noise_with(
        lambda p: scale * torch.randn_like(p)
    )
    norms = training.model.get_norm_sample
    training.model.get_norm_sample = lambda: norms() / clip
    monitor = training.audit(20, **QUICK)
    assert [finding.check for finding in monitor.findings] == [check] * bool(check)


@pytest.mark.parametrize("mode", ["hooks", "ghost"])
def test_every_check_runs_on_a_device_without_float64(mode, device_without_float64):
    loop = Loop(Setup(mode=mode), 0, device_without_float64)
    monitor = loop.attach(significance=0.001)
    loop.train(10)
    report = monitor.report()
    assert [entry for entry in report.coverage if entry.status != "passed"] == []
    assert "No violation found" in str(report)
