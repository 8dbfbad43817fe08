"""A script that gets its per-record gradients from ``torch.func``, with autograd off throughout.

Run it with ``python -m`` and the name of one of the `OUTCOMES`.
"""

import sys

import torch
from opacus.accountants import RDPAccountant
from opacus.data_loader import DPDataLoader
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.utils.data import DataLoader, TensorDataset

# Each variant, with the finding that it must get.
OUTCOMES = {
    "correct": None,
    "shuffled": "not_poisson",
    "scaled_by_the_batch": "sensitivity",
    "rate_follows_the_data": "schedule",
}
RATE = 0.1


def table(records):
    inputs = torch.randn(records, 30)
    return TensorDataset(inputs, (inputs[:, 0] > 0).long())


@torch.no_grad()
def train(variant):
    private = table(300)
    loader = DPDataLoader(private, sample_rate=RATE)
    if variant == "shuffled":
        loader = DataLoader(private, batch_size=30, shuffle=True)
    public = DataLoader(table(100), batch_size=10)
    model = nn.Sequential(nn.Linear(30, 8), nn.Tanh(), nn.Linear(8, 2))
    inner = torch.optim.SGD(model.parameters(), lr=0.1)
    optimizer = DPOptimizer(inner, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=30)
    optimizer.attach_step_hook(RDPAccountant().get_optimizer_hook_fn(RATE))

    def loss(weights, inputs, labels):
        return nn.functional.cross_entropy(functional_call(model, weights, inputs), labels)

    def mean_loss(batches):
        losses = [nn.functional.cross_entropy(model(inputs), labels) for inputs, labels in batches]
        return float(torch.stack(losses).mean())

    mean_loss(public)
    for _ in range(8):
        for inputs, labels in loader:
            optimizer.zero_grad(set_to_none=True)
            if variant == "scaled_by_the_batch":
                inputs = inputs / inputs.abs().max()
            weights = {name: weight.detach() for name, weight in model.named_parameters()}
            rows = vmap(grad(loss), in_dims=(None, 0, 0))(weights, inputs, labels)
            for name, weight in model.named_parameters():
                weight.grad_sample = rows[name]
            optimizer.step()
        watched = DataLoader(private, 100) if variant == "rate_follows_the_data" else public
        inner.param_groups[0]["lr"] = 0.1 * mean_loss(watched)


if __name__ == "__main__":
    torch.manual_seed(0)
    train(sys.argv[1])
