"""fdp-watch on a script in a folder, forked from a server that has imported torch once."""

import json
import multiprocessing
import os
import signal
import sys
import tempfile
import textwrap
import time
from pathlib import Path
from unittest import mock

import cloudpickle

ROOT = Path(__file__).parents[2]
SETUP = """
import os, sys, time, torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

torch.manual_seed(0)
x = torch.randn(256, 20)
data = TensorDataset(x, (x[:, 0] > 0).long())

def network():
    return nn.Sequential(nn.Linear(20, 16), nn.ReLU(), nn.Linear(16, 2))

def private(net=None, engine=None, **options):
    net, engine = net or network(), engine or PrivacyEngine(accountant="rdp")
    make = engine.make_private_with_epsilon if "epochs" in options else engine.make_private
    options = options if "epochs" in options else {"noise_multiplier": 1.0, **options}
    optimizer, loader = torch.optim.SGD(net.parameters(), lr=0.1), DataLoader(data, batch_size=32)
    return make(module=net, optimizer=optimizer, data_loader=loader, max_grad_norm=1.0, **options)

def train(net, optimizer, batches):
    for inputs, labels in batches:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(net(inputs), labels)
        loss.backward()
        optimizer.step()
    return loss.item()
"""


def write_script(folder, body, name="train.py"):
    Path(folder, name).write_text(SETUP + textwrap.dedent(body))


def _watch(folder, arguments):
    from tests.catalogue.watch.forked import watched

    # A job in the background is started with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.chdir(folder)
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    os.mkdir(f"{folder}.tmp")
    tempfile.tempdir = f"{folder}.tmp"
    os.environ["FDP_FORKED_OUTPUT"] = f"{folder}.output"
    Path(f"{folder}.json").write_text(json.dumps(watched(*arguments)))


def _from_server(work, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.catalogue.watch.forked"])
    process = context.Process(target=work, args=arguments)
    path = os.pathsep.join([str(ROOT), *sys.path])
    # A forked run cannot use a GPU that the server has seen, and frameworks choose it unasked.
    with mock.patch.dict(os.environ, PYTHONPATH=path, CUDA_VISIBLE_DEVICES=""):
        process.start()
    return process


def start(folder, *arguments):
    return _from_server(_watch, str(folder), ("--seed", "0", *arguments))


def _call(work):
    cloudpickle.loads(work)()


def in_clean_process(work):
    """Where no earlier test has started autograd's threads, so that further runs can be forked."""
    process = _from_server(_call, cloudpickle.dumps(work))
    process.join(300)
    assert process.exitcode == 0


def awaited(folder, name, process):
    """A file that the script writes, in the real run or in a further run's copy of the folder."""
    while process.is_alive():
        for root in folder, f"{folder}.tmp":
            for parent, _, names in os.walk(root):
                if name in names:
                    return Path(parent, name)
        time.sleep(0.05)
    raise AssertionError(f"the script never wrote {name}")


def ending(process, folder):
    """The exit status, and the report with what the script printed as its ``output``."""
    process.join(300)
    status, report = json.loads(Path(f"{folder}.json").read_text())
    output = Path(f"{folder}.output")
    return status, report | {"output": output.read_text() if output.exists() else ""}


def watch(folder, body, *options):
    write_script(folder, body)
    return ending(start(folder, *options, "train.py"), folder)


def checks(report):
    return [finding["check"] for finding in report["findings"]]


def statuses(report):
    return {entry["check"]: entry["status"] for entry in report["coverage"]}


class Idle:
    """A task that only changes ``torch.load``, by which a script can see that it has begun."""

    purpose = "for a test"

    def start(self, host):
        import torch

        host.patches.wrap(torch, "load", lambda *_: "the task has begun")
        host.claim()
        return self

    def result(self, returned=None):
        return "a result"
