"""How often the host waits for an accelerator, and how many operators it calls there."""

import contextlib
from collections.abc import Callable
from unittest import mock

import torch

import fdp_torch as fdp
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Method
from fdp_torch.studies.mechanisms import Gaussian
from fdp_torch.studies.study import Study
from fdp_torch.training.data import load_data
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.trainer import Trainer
from fdp_torch.training.world import World
from tests.catalogue.training_config import training_config
from tests.stand_in import Traffic, plugged_in

# After the early steps, which hold most probes, and with no other work due on any.
_THOROUGH_STEP = 20
_LOOK_STEP = 22
_METHODS: dict[str, Method] = {
    "the default test": fdp.Combined(),
    "APT": fdp.Apt(),
    "betting": fdp.Betting(),
}


def rows(device: torch.device) -> list[tuple[str, str]]:
    """Counts on ``device``; for the CPU, on the stand-in accelerator of the tests."""
    with plugged_in() if device.type == "cpu" else contextlib.nullcontext(device) as accelerator:
        counts = _monitor_counts(accelerator) | {
            f"A block of a study, {name}": _block_counts(method, accelerator)
            for name, method in _METHODS.items()
        }
    return [
        (label, f"waits {waits:.3g}, operator calls {calls:.0f}")
        for label, (waits, calls) in counts.items()
    ]


def _counted(work: Callable[[], object]) -> torch.Tensor:
    """The waits, which are the reads and the blocking uploads, and the calls."""
    with Traffic() as traffic:
        work()
    return torch.tensor([traffic.waits.total(), traffic.calls.total()])


def _step_counts(trainer: Trainer) -> torch.Tensor:
    # fdp-train reads each step's loss, for its progress bar.
    return _counted(lambda: float(trainer.take_step()))


def _monitor_counts(device: torch.device) -> dict[str, torch.Tensor]:
    config = training_config("experiment=demo", f"audit.look_every={_LOOK_STEP}")
    data, world = load_data(**config["data"]), World(device)
    bare, (audited, monitor) = Trainer(config, data, world), audited_trainer(config, data, world)
    first = _step_counts(audited) - _step_counts(bare)
    for _ in range(_THOROUGH_STEP - 2):
        audited.take_step()
    alone, thorough, ordinary, look = map(_step_counts, (bare, audited, audited, audited))
    return {
        "A step of the demo, without the monitor": alone,
        "The monitor adds to an ordinary step": ordinary - alone,
        "The monitor adds to a thorough step": thorough - alone,
        "The monitor adds to the first step": first,
        "An online look adds": look - ordinary,
        "Making and printing a report": _counted(lambda: str(monitor.report())),
    }


def _block_counts(method: Method, device: torch.device) -> torch.Tensor:
    """A whole study's counts, over the blocks of pairs that its engine takes."""
    study = Study(Gaussian(), method=method, trials=20, device=device)
    # The first run simulates APT's critical value, which a process does once.
    study.run()
    advance = Engine._advance
    with mock.patch.object(Engine, "_advance", autospec=True, side_effect=advance) as blocks:
        return _counted(study.run) / blocks.call_count
