"""Runs whose monitor's state is stored for each version of that format.

``python -m tests.monitor.stored_states`` writes the current version's, where they are not there.
"""

import gzip
import io
from pathlib import Path

import numpy as np
import torch
from opacus import PrivacyEngine
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp
from fdp_torch.monitor.migration import STATE_VERSION

FOLDER = Path(__file__).parent
# The stored states were begun with these.
AS_STORED = {"seed": 0, "passive": False}


class PlainLoop:
    """A hand-written loop, in which each step's numbers follow from its number."""

    name = "loop"
    first_version = 1

    def __init__(self, **options):
        self.monitor = fdp.LoopMonitor(
            {"w": np.zeros((20, 20))}, sample_rate=0.25, records=200, canaries=300, **options
        )

    def batch(self, step, random):
        return {"batch_size": int(random.binomial(200, 0.25))}

    def train(self, steps):
        for step in steps:
            random = np.random.default_rng(step)
            total = {"w": random.normal(size=(20, 20))}
            self.monitor.add_canaries(total, max_grad_norm=1)
            released = {"w": total["w"] + random.normal(size=(20, 20))}
            self.monitor.observe(released, noise_multiplier=1, **self.batch(step, random))
        return self.monitor


class ShuffledLoop(PlainLoop):
    """It is not textbook DP-SGD, so its state also holds the draws and the virtual canaries."""

    name = "shuffled"
    first_version = 3

    def __init__(self, **options):
        super().__init__(claim=(30.0, 1e-5), **options)

    def batch(self, step, random):
        order = np.random.default_rng([1, step // 4]).permutation(200)
        return {"indices": order.reshape(4, 50)[step % 4]}


class OpacusLoop:
    """With an accountant and a probe."""

    name = "opacus"
    first_version = 1

    def __init__(self, **options):
        torch.manual_seed(0)
        data = TensorDataset(torch.randn(200, 100), torch.arange(200) % 4)
        net = torch.nn.Linear(100, 4)
        self.engine = PrivacyEngine(accountant="rdp")
        self.model, self.optimizer, self.loader = self.engine.make_private(
            module=net,
            optimizer=torch.optim.SGD(net.parameters(), lr=0.1),
            data_loader=DataLoader(data, batch_size=50),
            noise_multiplier=1.0,
            max_grad_norm=1.0,
        )
        self.monitor = fdp.attach(
            self.optimizer,
            self.loader,
            accountant=self.engine.accountant,
            probe=self.backward,
            canaries=300,
            **options,
        )

    def backward(self, batch):
        torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1]).backward()

    def train(self, steps):
        if self.monitor.steps:
            self.engine.accountant.history = [(1.0, 0.25, self.monitor.steps)]
        for step in steps:
            torch.manual_seed(100 + step)
            self.optimizer.zero_grad()
            self.backward(next(iter(self.loader)))
            self.optimizer.step()
        return self.monitor


RUNS = PlainLoop, ShuffledLoop, OpacusLoop
STORED = [(run, n) for run in RUNS for n in range(run.first_version, STATE_VERSION + 1)]


def load(run, version):
    content = gzip.decompress((FOLDER / f"{run.name}_state_{version}.pt.gz").read_bytes())
    return torch.load(io.BytesIO(content), weights_only=True)


def store(run, **options):
    state = run(**options).train(range(12)).state_dict()
    path = FOLDER / f"{run.name}_state_{state['format_version']}.pt.gz"
    if not path.exists():
        buffer = io.BytesIO()
        torch.save(state, buffer)
        path.write_bytes(gzip.compress(buffer.getvalue(), mtime=0))


if __name__ == "__main__":
    for each in RUNS:
        store(each, **AS_STORED)
