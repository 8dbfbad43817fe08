"""A probe fits wherever the training's own batches do."""

import gc

import pytest
import torch
from opacus.utils.batch_memory_manager import BatchMemoryManager
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from tests import stand_in
from tests.catalogue.field.training import CLASSES, Training

NO_LOOKS = {"look_every": 1000, "method": fdp.Apt(), "significance": 0.001}


def trained(device, physical, *, watched=True, width=16, weights=None, steps=4):
    """The training and its monitor. Its ``sizes`` are those of all batches, real or not."""
    torch.manual_seed(0)
    inputs = torch.randn(120, width)
    labels = (inputs[:, 0] > 1).long()
    layers = [nn.Linear(width, width) for _ in range(4)]
    net = nn.Sequential(*layers, nn.Linear(width, CLASSES)).to(device)
    data = TensorDataset(inputs, labels)
    training = Training(net, data, loading={"batch_size": 12}, max_grad_norm=3.0)
    training.sizes = sizes = set()

    def loss(inputs, labels):
        sizes.add(len(inputs))
        return functional.cross_entropy(
            training.model(inputs.to(device)), labels.to(device), weights
        )

    training.loss = loss
    monitor = None
    if watched:
        options = {"probe": training.backward, "passive": True, "seed": 0} | NO_LOOKS
        monitor = fdp.attach(training.optimizer, training.loader, **options)
    with BatchMemoryManager(
        data_loader=training.loader, max_physical_batch_size=physical, optimizer=training.optimizer
    ) as batches:
        for batch in batches:
            training.plain_step(batch)
            steps -= not training.optimizer._is_last_step_skipped
            if not steps:
                break
    return training, monitor


def status(monitor, check):
    return next(entry.status for entry in monitor.report().coverage if entry.check == check)


@pytest.mark.parametrize("physical", [2, 3, 5])
def test_a_probe_takes_no_more_records_than_a_real_batch(physical):
    training, monitor = trained("cpu", physical)
    assert max(training.sizes) == physical
    assert status(monitor, "sensitivity") == "passed"


@pytest.mark.parametrize("physical", [1, 2, 3])
def test_records_affect_each_other_only_if_a_batch_holds_several(physical):
    _, monitor = trained("cpu", physical, weights=torch.tensor([1.0, 25.0, 1.0]))
    assert (status(monitor, "sensitivity") == "passed") == (physical == 1)


@pytest.mark.skipif(torch.cuda.is_available(), reason="only the stand-in's memory can be limited")
@pytest.mark.parametrize("physical", [1, 2, 6])
def test_a_nearly_full_device_is_audited_and_trains_as_it_does_alone(physical, accelerator):
    def outcome(training):
        tensors = [(p, p.grad, p.summed_grad, p.grad_sample) for p in training.optimizer.params]
        assert all(hasattr(p.summed_grad, "_processed") for p in training.optimizer.params)
        return [tensor.detach().cpu() for some in tensors for tensor in some]

    with stand_in.memory() as alone:
        expected = outcome(trained(accelerator, physical, watched=False, width=512)[0])
    gc.collect()
    with stand_in.memory(limit=1.25 * alone.peak) as used:
        training, monitor = trained(accelerator, physical, width=512)
    assert used.refusals
    assert not [entry for entry in monitor.report().not_tested if "failed" in entry]
    assert (status(monitor, "sensitivity"), status(monitor, "clipping")) == ("passed", "passed")
    assert all(map(torch.equal, outcome(training), expected))
