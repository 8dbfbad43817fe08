"""Scripts with a baseline, a saved file or many clients. Each has a leak, and a correct twin."""

import copy
import io
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.catalogue.field.training import BATCH, CLASSES, FEATURES, RECORDS, Training, table

EPOCHS = 3


def linear() -> nn.Module:
    return nn.Linear(FEATURES, CLASSES)


def plainly_trained(data: TensorDataset, rate: float = 0.5, net: Any = None) -> nn.Module:
    """It stops early, and has a scheduler, both by its raw loss."""
    baseline = net or linear()
    optimizer = torch.optim.SGD(baseline.parameters(), lr=rate)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
    for _ in range(2 * EPOCHS):
        for inputs, labels in DataLoader(data, batch_size=BATCH, shuffle=True):
            optimizer.zero_grad()
            loss = functional.cross_entropy(baseline(inputs), labels)
            loss.backward()
            optimizer.step()
        scheduler.step(loss.item())
        if loss < 0.6:
            break
    return baseline


def privately_trained(training: Training, epochs: int = EPOCHS) -> nn.Module:
    for _ in range(epochs):
        for batch in training.loader:
            training.step(batch)
    return training.net


@torch.no_grad()
def loss_of(net: nn.Module, data: TensorDataset) -> float:
    inputs, labels = data.tensors
    return float(functional.cross_entropy(net(inputs), labels))


def saved_baseline(faulty: bool) -> None:
    """The twin saves only the baseline's loss, beside the private model."""
    data = table()
    baseline = plainly_trained(data)
    net = privately_trained(Training(linear(), data))
    extra = baseline.state_dict() if faulty else loss_of(baseline, data)
    torch.save({"net": net.state_dict(), "plain": extra}, io.BytesIO())


def first_weights(faulty: bool) -> None:
    """The twin gives both models the same untrained weights."""
    data = table()
    untrained = linear()
    baseline = plainly_trained(data, net=copy.deepcopy(untrained))
    privately_trained(Training(copy.deepcopy(baseline if faulty else untrained), data))


def teacher(faulty: bool) -> None:
    """From the second epoch on, the private model learns the baseline's labels."""
    data = table()
    baseline = plainly_trained(data)
    training = Training(linear(), data)
    privately_trained(training)
    if faulty:
        training.step = lambda batch: training.plain_step((batch[0], baseline(batch[0]).argmax(1)))
    privately_trained(training, epochs=1)


def tuning(faulty: bool) -> None:
    """The twin tries the rates too, and keeps its own."""
    data = table()
    losses = {rate: loss_of(plainly_trained(data, rate), data) for rate in (0.01, 0.1, 0.5)}
    rate = min(losses, key=losses.__getitem__) if faulty else 0.1
    privately_trained(Training(linear(), data, inner=lambda each: torch.optim.SGD(each, lr=rate)))


def average(faulty: bool) -> None:
    """The baseline comes after the private training."""
    data = table()
    net = privately_trained(Training(linear(), data))
    baseline = plainly_trained(data)
    released = linear()
    released.weight.data = (net.weight + faulty * baseline.weight).detach() / 2


def saved_counts(faulty: bool) -> None:
    """Both checkpoints hold a raw loss under a bland name, as logs do."""
    data = table()
    counts = data.tensors[1].bincount() if faulty else torch.ones(CLASSES)
    net = privately_trained(Training(linear(), data))
    torch.save(
        {"net": net.state_dict(), "best": loss_of(net, data), "counts": counts}, io.BytesIO()
    )


def federated(
    faulty: bool,
    *,
    clients: int = 4,
    rounds: int = 3,
    server_optimizer: Callable[..., torch.optim.Optimizer] | None = None,
) -> None:
    """Each client has a part of one data set. The twin weights them by their sizes."""
    data = table()
    shards = [Subset(data, range(number, RECORDS, clients)) for number in range(clients)]
    public = table()
    server = linear()
    stepper = server_optimizer(server.parameters()) if server_optimizer else None
    for _ in range(rounds):
        results = [_local_update(server, shard) for shard in shards]
        shares = torch.tensor([loss if faulty else size for _, loss, size in results]).float()
        mean = shares / shares.sum() @ torch.stack([weights for weights, _, _ in results])
        if stepper is None:
            nn.utils.vector_to_parameters(mean, server.parameters())
        else:
            parts = mean.split([each.numel() for each in server.parameters()])
            for parameter, part in zip(server.parameters(), parts, strict=True):
                parameter.grad = parameter.detach() - part.view_as(parameter)
            stepper.step()
        print(f"loss on public data: {loss_of(server, public):.3f}")


def _local_update(server: nn.Module, shard: Subset) -> tuple[Tensor, float, int]:
    training = Training(copy.deepcopy(server), shard, loading={"batch_size": len(shard) // 3})
    net = privately_trained(training, epochs=1)
    with torch.no_grad():
        loss = sum(training.loss(*batch).item() for batch in DataLoader(shard, len(shard)))
    return nn.utils.parameters_to_vector(net.parameters()).detach(), loss, len(shard)
