"""What fdp-watch costs on a federated script with 100 clients and 20 rounds.

    python -m scripts.bench_clients [OPTIONS OF FDP-WATCH]

Each client makes a new engine and three steps in each round, on a perceptron with 50,890 weights.
The script runs once alone and once watched. CPU time is that of all processes. Memory is read from
Linux's /proc ten times a second: all processes' own pages, and the mapped libraries once.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

SCRIPT = """
import copy

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

inputs = torch.randn(9600, 784)
data = TensorDataset(inputs, inputs[:, :10].argmax(dim=1))
shards = [Subset(data, rows) for rows in torch.randperm(9600).view(100, -1).tolist()]
server = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
for _ in range(20):
    states = []
    for shard in shards:
        local = copy.deepcopy(server)
        model, optimizer, loader = PrivacyEngine(accountant="rdp").make_private(
            module=local,
            optimizer=torch.optim.SGD(local.parameters(), lr=0.1),
            data_loader=DataLoader(shard, batch_size=32),
            noise_multiplier=2.0,
            max_grad_norm=1.0,
        )
        for batch, labels in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(batch), labels).backward()
            optimizer.step()
        states.append(local.state_dict())
    server.load_state_dict({key: sum(each[key] for each in states) / 100 for key in states[0]})
"""


def _family(pid: int) -> Iterator[int]:
    yield pid
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in children.read_text().split():
            yield from _family(int(child))


def _kilobytes(path: str, key: str) -> int:
    lines = Path(path).read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(key))


def _megabytes(pid: int) -> float:
    try:
        family = list(_family(pid))
        own = sum(_kilobytes(f"/proc/{each}/smaps_rollup", "Pss_Anon:") for each in family)
        mapped = max(_kilobytes(f"/proc/{each}/status", "RssFile:") for each in family)
    except OSError:
        # A process has just ended.
        return 0.0
    return (own + mapped) / 1024


def cost(line: Sequence[str], folder: str) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of a command."""
    process = subprocess.Popen(line, cwd=folder)
    peak = 0.0
    while True:
        pid, _, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            return usage.ru_utime + usage.ru_stime, peak
        peak = max(peak, _megabytes(process.pid))
        time.sleep(0.1)


def main() -> None:
    watch = [sys.executable, "-m", "fdp_torch.cli.watch", *sys.argv[1:], "train.py"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "train.py").write_text(SCRIPT)
        seconds, megabytes = cost([sys.executable, "train.py"], folder)
        watched_seconds, watched_megabytes = cost(watch, folder)
        stored = Path(folder, "privacy_audit", "report.json").read_bytes()
    print(f"Alone: {seconds:.0f} s and {megabytes:.0f} MB")
    print(f"Watched: {watched_seconds:.0f} s and {watched_megabytes:.0f} MB")
    releases = json.loads(stored)["ledger"]["releases"]
    print(f"report.json: {releases:,} releases in {len(stored) / 1024:.0f} kB")


if __name__ == "__main__":
    main()
