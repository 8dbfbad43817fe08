"""The CPU time of short scripts under ``fdp-watch``, against their own. All processes count."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

_TRAINING = """
model, optimizer, loader = PrivacyEngine().make_private(
    module=model,
    optimizer=torch.optim.Adam(model.parameters(), lr=0.001),
    data_loader=DataLoader(TensorDataset(inputs, labels), batch_size=32),
    noise_multiplier=1.0,
    max_grad_norm=1.0,
)
for _ in range(4):
    for batch, targets in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy({output}, targets).backward()
        optimizer.step()
"""
_IMPORTS = """
import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
"""
_TABLE = """
inputs = torch.randn(512, 30)
labels = (inputs[:, 0] > 0).long()
model = nn.Sequential(nn.Linear(30, 32), nn.ReLU(), nn.Linear(32, 2))
"""
_FILE = """
import pandas as pd

table = pd.read_csv("table.csv", header=None).sample(frac=0.8, random_state=0)
inputs = torch.tensor(table.iloc[:, :30].clip(-3, 3).to_numpy("float32") / 3)
labels = torch.tensor(table[30].to_numpy("int64"))
model = nn.Sequential(nn.Linear(30, 32), nn.ReLU(), nn.Linear(32, 2))
"""
_IMAGES = """
from torchvision import transforms

inputs = transforms.Normalize(0.5, 0.3)(torch.rand(512, 1, 28, 28))
labels = torch.randint(10, (512,))
layers = nn.Conv2d(1, 8, 5, stride=2), nn.Tanh(), nn.Conv2d(8, 16, 4, stride=2), nn.Tanh()
model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(400, 10))
"""
_TEXTS = """
from transformers import BertConfig, BertForSequenceClassification

inputs = torch.randint(1, 500, (512, 16))
labels = inputs[:, 0] % 2
sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
model = BertForSequenceClassification(BertConfig(vocab_size=500, num_hidden_layers=2, **sizes))
model.bert.embeddings.requires_grad_(False)
"""
SCRIPTS = {
    "a perceptron on a table": _IMPORTS + _TABLE + _TRAINING.format(output="model(batch)"),
    "a perceptron on a CSV file": _IMPORTS + _FILE + _TRAINING.format(output="model(batch)"),
    "a CNN, with torchvision": _IMPORTS + _IMAGES + _TRAINING.format(output="model(batch)"),
    "a BERT of two layers": _IMPORTS + _TEXTS + _TRAINING.format(output="model(batch).logits"),
}


def cpu_seconds(line: Sequence[str], folder: str) -> float:
    """Those of a command and all its descendants. It must succeed."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(line, cwd=folder, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def rows(_device: torch.device) -> Iterator[tuple[str, str]]:
    """The scripts make 64 steps on the CPU, whatever the device."""
    inputs = np.random.default_rng(0).normal(size=(640, 30))
    table = np.c_[inputs, inputs[:, 0] > 0]
    for name, script in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "train.py").write_text(script)
            np.savetxt(Path(folder, "table.csv"), table, "%.4g", delimiter=",")
            alone = cpu_seconds([sys.executable, "train.py"], folder)
            watched = cpu_seconds([sys.executable, "-m", "fdp_torch.cli.watch", "train.py"], folder)
        figure = f"{watched / alone:.2f} times its own CPU time ({watched:.1f} s and {alone:.1f} s)"
        yield f"fdp-watch on {name}", figure
