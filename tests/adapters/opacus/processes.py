"""Jobs for two processes, in which something fails or differs in one of them."""

import contextlib
import dataclasses
import time
from unittest import mock

import torch
from opacus.data_loader import DPDataLoader
from torch import distributed

import fdp_torch as fdp
from fdp_torch.adapters import peers
from fdp_torch.adapters.opacus.recorder import Recorder
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.monitor.checks import CHECKS
from tests.catalogue.opacus_setups import SETUPS, Loop, Setup
from tests.catalogue.passive import loop_ending, seed_everything

STEPS = 4
QUICK = {"passive": True, "significance": 0.001, "look_every": 1000}


def _fail(*_, **__):
    raise RuntimeError("planted")


def _failing_probe(loop, options):
    def probe(batch):
        loop.model(batch[0])
        _fail()

    options["probe"] = probe


def _probe_with(collective):
    def change(loop, options):
        options["probe"] = lambda batch: (collective(torch.ones(1)), loop.backward(batch))

    return change


def _patching(owner, name):
    return lambda loop, options: mock.patch.object(owner, name, _fail)


# Each changes a loop or the monitor's options, and may return a context to train in.
TROUBLES = {f"the check {check.name} fails": _patching(check, "examine") for check in CHECKS} | {
    "the probe fails": _failing_probe,
    "the probe adds up its loss": _probe_with(distributed.all_reduce),
    "the probe gathers": _probe_with(lambda x: distributed.all_gather([x, x.clone()], x)),
    "no probe": lambda loop, options: options.update(probe=None),
    "no accountant": lambda loop, options: options.update(accountant=None),
    "no direct checks": lambda loop, options: options.update(direct_checks=False),
    "another seed": lambda loop, options: options.update(seed=distributed.get_rank() + 5),
    "other canaries": lambda loop, options: options.update(canaries=500),
    "no monitor": lambda loop, options: options.update(first=STEPS),
    "a late monitor": lambda loop, options: options.update(first=1),
    "an early detach": lambda loop, options: options.update(last=2),
    "a report at each step": lambda loop, options: options.update(asks=True),
    "reading fails": _patching(TensorReader, "read"),
    "summarising fails": _patching(Recorder, "summarise"),
    "recording fails": _patching(Recorder, "record"),
}


def ending_with(setup, trouble, rank):
    """How the training ends, with ``trouble`` in one process or with no monitor in any."""
    seed_everything(0)
    loop, options = Loop(dataclasses.replace(SETUPS[setup], random=True), 0), {}
    context = TROUBLES[trouble](loop, options) if distributed.get_rank() == rank else None
    first, last = options.pop("first", 0 if trouble else STEPS), options.pop("last", None)
    asks, monitor = options.pop("asks", False), None
    is_missed = trouble in ("no monitor", "a late monitor")
    with context or contextlib.nullcontext(), _patience(0.3 if is_missed else 30):
        for step in range(STEPS):
            if step == first:
                monitor = loop.attach(**QUICK | options)
            if step == last:
                monitor.detach()
            loop.train(1)
            if asks:
                monitor.report()
    if trouble and monitor is None:
        # So that the monitors of the next job have the same number in both processes.
        loop.attach(**QUICK).detach()
    report = monitor and monitor.report()
    return {
        "ending": loop_ending(loop),
        "findings": report and [finding.check for finding in report.findings],
        "is_clean": bool(report) and not (report.doubt or report.warnings),
    }


def _patience(seconds):
    return mock.patch.object(peers, "PATIENCE_SECONDS", seconds)


def findings_with_the_hook_lost(rank):
    """When each process first sees a violation, if one alone has lost the accountant's hook."""
    loop = Loop(SETUPS["DDP"], 0)
    if distributed.get_rank() == rank:
        loop.optimizer.attach_step_hook(lambda _: None)
    monitor = loop.attach(**QUICK)
    while not monitor.violated and monitor.steps < 9:
        loop.train(1)
        monitor.state_dict()
    return monitor.steps, [finding.check for finding in monitor.findings]


def _outcome(loop, steps):
    monitor = fdp.attach(
        loop.optimizer, loop.loader, probe=loop.backward, significance=0.001, seed=0
    )
    loop.train(steps)
    report = monitor.report()
    untested = [entry.check for entry in report.coverage if entry.status == "not_tested"]
    return [finding.check for finding in report.findings], untested


def _own_records(loop, is_own):
    if is_own:
        for column in loop.loader.dataset.tensors:
            column.copy_(column.roll(7 * distributed.get_rank(), 0))


def outcome_of_whole_data_sets(is_own):
    """Each process samples all of its data set, which is its own or the same as the other's."""
    loop = Loop(SETUPS["DDP"], 0)
    _own_records(loop, is_own)
    loop.loader = DPDataLoader(loop.loader.dataset, sample_rate=1 / 8)
    return _outcome(loop, 12)


def outcome_of_merging_by_hand(is_own):
    """The optimizer takes itself to be alone, and a hook averages the noised gradients."""
    loop = Loop(Setup(), 0)
    _own_records(loop, is_own)
    torch.manual_seed(distributed.get_rank())

    def average(*_):
        for parameter in loop.optimizer.params:
            distributed.all_reduce(parameter.grad)
            parameter.grad /= 2

    loop.optimizer.original_optimizer.register_step_pre_hook(average)
    return _outcome(loop, 12)


def fresh_seeds(late_rank):
    """Each monitor's seed if none is given, though one process comes late, and the doubt."""
    loop = Loop(SETUPS["DDP"], 0)
    if distributed.get_rank() == late_rank:
        time.sleep(0.5)
    with _patience(0.1):
        monitor = loop.attach(seed=None, probe=None)
    loop.train(1)
    own_loop = fdp.LoopMonitor(torch.zeros(3000), sample_rate=1)
    seeds = [each.state_dict()["settings"]["seed"] for each in (monitor, own_loop)]
    return seeds, monitor.report().doubt
