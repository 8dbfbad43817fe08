"""What a process of the user's program says while it runs."""

import logging

from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import Finding
from fdp_torch.watch.child import _Saying


def test_many_clients_with_one_fault_raise_one_alarm(capsys, monkeypatch):
    log = logging.getLogger("fdp_torch")
    monkeypatch.setattr(log, "handlers", [_Saying()])
    for client in range(5):
        Journal().enter(Finding("not_poisson", 4, f"client {client} shuffles"))
    Journal().enter(Finding("noise_scale", 1, "too little noise"))
    log.warning("a warning")
    lines = capsys.readouterr().err.splitlines()
    said = [line.rpartition(": ")[2] for line in lines]
    assert said == ["client 0 shuffles", "too little noise", "a warning"]
