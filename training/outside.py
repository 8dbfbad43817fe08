"""What a run does for audits from outside: it plants canary records, and leaves its weights."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.canaries.records import planting_file
from fdp_torch.outside.stored_run import audits_beside
from fdp_torch.sequential.notes import Note
from fdp_torch.storage.run_settings import has_target
from fdp_torch.storage.run_weights import RunWeights, write_run_weights

from .data import Data
from .directory import set_aside
from .randomness import public_seed
from .trainer import Trainer, initial_model
from .world import World

_OUTPUT_BATCH = 256


def _new_records(config: dict[str, Any], data: Data, device: torch.device) -> fdp.Planted:
    initial = initial_model(config, data).to(device).eval()
    return fdp.plant(
        TensorDataset(data.train_images, data.train_labels),
        **config["records"],
        # Its outputs alone: from scratch, the first gradients say little of later ones.
        model=lambda inputs: initial(inputs.to(device)),
        classes=data.classes,
        # The built-in pixels are scaled by a fixed rule, so their scale need not be read.
        scale=None if has_target(config, "data") else 2.0,
        seed=public_seed(config),
    )


def _stored_records(file: Path, data: Data) -> fdp.Planted:
    if planting_file.read_planted(file).origin is None:
        return fdp.Planted.load(file)
    # Mislabelled canaries are read from the data again.
    return fdp.Planted.load(file, TensorDataset(data.train_images, data.train_labels))


def _with_members(
    config: dict[str, Any], data: Data, planted: fdp.Planted
) -> tuple[dict[str, Any], Data]:
    """The data with the members added, and a batch size that keeps the sampling rate."""
    if planted.inputs.shape[1:] != data.train_images.shape[1:]:
        raise fdp.InputError("output_dir holds canary records for other data; choose another")
    images = torch.cat([data.train_images, planted.inputs[planted.member]])
    labels = torch.cat([data.train_labels, planted.labels[planted.member]])
    batches = max(1, len(data.train_labels) // config["training"]["batch_size"])
    training = config["training"] | {"batch_size": len(labels) // batches}
    larger = dataclasses.replace(data, train_images=images, train_labels=labels)
    return config | {"training": training}, larger


def _weights(model: nn.Module, names: list[str]) -> dict[str, Tensor]:
    return {name: model.get_parameter(name).detach().to("cpu", copy=True) for name in names}


class Outside:
    """Holds the run's canary records, if it asks for any.

    Attributes:
        config: the configuration to train with.
        data: the data to train on, members included.
    """

    def __init__(self, config: dict[str, Any], data: Data, world: World, directory: Path) -> None:
        self._directory = directory
        self._file = directory / planting_file.FILE_NAME
        self._planted: fdp.Planted | None = None
        self._is_saved = False
        self.config = config
        self.data = data
        if not config["records"]["canaries"]:
            return
        # Without an intact file they are planted again. The data's hash shows if they differ.
        with contextlib.suppress(fdp.InputError):
            self._planted = _stored_records(self._file, data)
            self._is_saved = True
        with world.failing_together():
            if self._planted is None:
                self._planted = _new_records(config, data, world.device)
        # Another machine may round in another way, and all must train on the same records.
        self._planted.inputs.copy_(world.from_first(self._planted.inputs))
        self.config, self.data = _with_members(config, data, self._planted)

    def save_records(self) -> None:
        """Write planted.npz, unless it is there and intact."""
        if self._planted is None or self._is_saved:
            return
        if self._file.exists():
            set_aside(self._file)
        self._planted.save(self._file)

    @torch.no_grad()
    def save_weights(self, trainer: Trainer, monitor: fdp.Monitor) -> None:
        """Write weights.npz, with the outputs of the averaged model on the canary records."""
        model = trainer.model.eval()
        outputs = None
        device = next(model.parameters()).device
        # The canaries' coordinates count through the parameters in the optimizer's order.
        name_of = {parameter: name for name, parameter in model.named_parameters()}
        names = [name_of[parameter] for parameter in trainer.optimizer.params]
        with trainer.average.applied():
            averaged = _weights(model, names)
            if self._planted is not None:
                parts = self._planted.inputs.split(_OUTPUT_BATCH)
                outputs = torch.cat([model(part.to(device)).cpu() for part in parts])
        scores = None
        if outputs is not None and self._planted is not None and self._planted.indices is not None:
            # Real records' labels are not stored, so they are scored now. A diverged model fails.
            with contextlib.suppress(fdp.InputError):
                scores = self._planted.scores(outputs)
            outputs = None
        arguments = dict(self.config["model"])
        if not has_target(self.config, "model"):
            del arguments["_target_"]
            arguments |= {"channels": self.data.train_images.shape[1], "classes": self.data.classes}
        run = RunWeights(
            model=arguments,
            initial=_weights(initial_model(self.config, self.data), names),
            final=_weights(model, names),
            averaged=averaged,
            coordinates=monitor.canaries.coordinates,
            member=monitor.canaries.member,
            record_outputs=outputs,
            record_scores=scores,
        )
        write_run_weights(self._directory, run)

    def audit(self, report: fdp.RunReport) -> tuple[fdp.RunReport, list[fdp.RunReport]]:
        """Audit the saved weights and outputs as the report's own scores were, to stand beside it.

        The report comes back with a note for each of those audits that could not be made.
        """
        if report.whole_run is None:
            return report, []
        names = "claim", "method", "significance", "delta", "seed"
        settings = {name: getattr(report.whole_run, name) for name in names}
        beside, failures = audits_beside(self._directory, "steps", **settings)
        notes = *report.notes, *map(Note, failures)
        return dataclasses.replace(report, notes=notes), beside
