"""The weights in a run directory, with what an audit of them needs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.storage.archives import read_archive, write_archive

FORMAT_VERSION = 2
FILE_NAME = "weights.npz"
_STAGES = ("initial", "final", "averaged")
_ADVICE = "repeating the training command writes it again from the checkpoint"


@dataclass(frozen=True, kw_only=True, eq=False)
class RunWeights:
    """The trainable parameters by name, in the optimizer's order.

    Attributes:
        model: the arguments that built the model. A ``_target_`` among them is only a label.
        averaged: the running average, on which accuracy and ``record_outputs`` are measured.
        coordinates: of the gradient canaries [canaries], whose coins are ``member``.
        record_outputs: the logits [records, classes] of the planted records, if they are made up.
        record_scores: their scores [records] if they are real, since logits tell a record's class.
    """

    model: dict[str, Any]
    initial: dict[str, Tensor]
    final: dict[str, Tensor]
    averaged: dict[str, Tensor]
    coordinates: Tensor
    member: Tensor
    record_outputs: Tensor | None
    record_scores: Tensor | None = None


def write_run_weights(directory: Path, run: RunWeights) -> None:
    tensors = {"coordinates": run.coordinates, "member": run.member}
    if run.record_outputs is not None:
        tensors["record_outputs"] = run.record_outputs
    if run.record_scores is not None:
        tensors["record_scores"] = run.record_scores
    for stage in _STAGES:
        tensors |= {f"{stage}/{name}": values for name, values in getattr(run, stage).items()}
    arrays = {name: values.numpy() for name, values in tensors.items()}
    about = {"model": run.model, "parameters": list(run.final)}
    write_archive(directory / FILE_NAME, FORMAT_VERSION, about, arrays)


def read_run_weights(directory: Path) -> RunWeights:
    path = directory / FILE_NAME
    if not path.exists():
        raise InputError(
            f"{directory} holds no {FILE_NAME}; if fdp-train made it with an earlier release, "
            f"{_ADVICE}"
        )
    keys, names = ("model", "parameters"), ("coordinates", "member")
    about, arrays = read_archive(path, FORMAT_VERSION, keys, names, _ADVICE)
    try:
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        stages = {
            stage: {name: tensors[f"{stage}/{name}"] for name in about["parameters"]}
            for stage in _STAGES
        }
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged; {_ADVICE}") from None
    return RunWeights(
        model=about["model"],
        **stages,
        coordinates=tensors["coordinates"],
        member=tensors["member"],
        record_outputs=tensors.get("record_outputs"),
        record_scores=tensors.get("record_scores"),
    )
