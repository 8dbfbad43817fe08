"""How often the monitor waits for an accelerator, and how many kernels it starts there."""

import types

import pytest
import torch
from torch import distributed, nn
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.adapters.peers import Peers
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import is_thorough
from tests.catalogue.field.training import CLASSES, FEATURES, Training, table
from tests.catalogue.opacus_setups import Loop, Setup
from tests.stand_in import Traffic

NO_LOOKS = {"look_every": 1000, "significance": 0.001}
# The checks of neighbouring batches read each clipped sum before they choose the next batch.
FIRST_STEPS = {1: 32, 2: 20}


def traffic_by_step(device, steps, *, watched, mode="hooks", passive=True):
    """Of a model that is only sampled, with its data on the device."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(FEATURES, 370), nn.Linear(370, 370), nn.Linear(370, CLASSES))
    net.register_buffer("constant", torch.ones(3))
    data = TensorDataset(*(part.to(device) for part in table().tensors))
    training = Training(net.to(device), data, grad_sample_mode=mode, loading={"batch_size": 10})
    if watched:
        options = {"probe": training.backward, "passive": passive} | NO_LOOKS
        monitor = fdp.attach(training.optimizer, training.loader, **options)
    found = {}
    for step, batch in zip(range(1, steps + 1), training.batches(), strict=False):
        with Traffic() as found[step]:
            training.plain_step(batch)
    assert not (watched and monitor.findings)
    return found


@pytest.mark.parametrize(("mode", "passive"), [("hooks", True), ("ghost", False)])
def test_a_step_waits_once_and_a_thorough_one_ten_times_at_most(mode, passive, accelerator):
    alone = traffic_by_step(accelerator, 1, watched=False, mode=mode)[1]
    watched = traffic_by_step(accelerator, 53, watched=True, mode=mode, passive=passive)
    for step, traffic in watched.items():
        most = FIRST_STEPS.get(step, 10) if is_thorough(step) else 1
        assert 1 <= traffic.waits.total() - alone.waits.total() <= most, f"{step}: {traffic}"
        assert is_thorough(step) or traffic.calls.total() - alone.calls.total() <= 50


@pytest.mark.parametrize("mode", ["hooks", "ghost"])
def test_a_model_that_is_read_whole_adds_one_wait_and_few_calls(mode, accelerator):
    counts = []
    for monitored in (False, True):
        loop = Loop(Setup(mode=mode), 0, accelerator)
        if monitored:
            loop.attach(**NO_LOOKS)
        loop.train(4)
        with Traffic() as traffic:
            loop.train(1)
        counts.append(torch.tensor([traffic.waits.total(), traffic.calls.total()]))
    waits, calls = (counts[1] - counts[0]).tolist()
    assert (waits, 0 < calls <= 100) == (1, True), str(traffic)


@pytest.mark.parametrize("tensors", [2, 40])
def test_a_sample_takes_two_kernels_however_many_tensors_there_are(tensors, accelerator):
    shape = 64, 400_000 // (576 * tensors), 3, 3
    weights = [torch.ones(shape).to(accelerator, memory_format=torch.channels_last)] * tensors
    coordinates = Coordinates([shape] * tensors, torch.arange(100).numpy(), 0)
    reader = TensorReader(coordinates, weights, 1)
    reader.read(0, weights, 1)
    reader.fetch()
    with Traffic() as traffic:
        reader.read(0, weights, 2)
    assert (traffic.calls.total(), traffic.waits.total()) == (2, 0)


def test_a_loop_of_ones_own_waits_once_a_step(accelerator):
    weights = [torch.zeros(400, 400, device=accelerator)]
    monitor = fdp.LoopMonitor(weights, sample_rate=0.1, passive=False, **NO_LOOKS)
    for step in range(1, 6):
        with Traffic() as traffic:
            (total,) = monitor.add_canaries([torch.zeros_like(weights[0])], max_grad_norm=1.0)
            monitor.observe([total + torch.randn_like(total)], noise_multiplier=1.0)
        assert traffic.waits.total() == 1 + is_thorough(step), str(traffic)
    assert not monitor.violated


@pytest.mark.parametrize(("backend", "waits"), [("cuda:nccl", 1), ("cpu:gloo,cuda:nccl", 0)])
def test_processes_exchange_a_message_in_one_wait_at_most(backend, waits, accelerator, monkeypatch):
    monkeypatch.setattr("fdp_torch.adapters.peers.shared_store", lambda _: None)
    monkeypatch.setattr(distributed, "get_backend_config", lambda: backend)
    # The other process sends what this one does.
    monkeypatch.setattr(distributed, "all_reduce", lambda rows: rows.add_(rows.flip(0)))
    weights = [torch.zeros(1, device=accelerator)]
    peers = Peers(types.SimpleNamespace(world_size=2, rank=1, params=weights))
    long = list(range(5_000))
    assert peers.gather(long) == [long, long]
    for message in long, None:
        with Traffic() as traffic:
            assert peers.gather(message) == [message, message]
        assert traffic.waits.total() == waits
