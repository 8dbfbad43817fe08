"""planted.npz: a `Planting` goes in, and comes out again from any version of the file.

Only made-up canaries are stored. Of the others it holds the `Origin`, so they come out empty, and
are read again from the user's data.
"""

from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.records.canary_records import EXISTING_KINDS, CanaryRecords, Kind, Score
from fdp_torch.canaries.records.existing import CHECKSUM_SIZE, Origin, Relabelling
from fdp_torch.canaries.records.overlap import Overlap, groups
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.canaries.records.tasks import IGNORED, Task
from fdp_torch.errors import InputError
from fdp_torch.storage.archives import read_archive, write_archive

FORMAT_VERSION = 3
FILE_NAME = "planted.npz"
_ADVICE = "it must be a whole file that planted.save wrote"
_WEIGHTS = "initial/"
_OVERLAP = ("norms", "spectrum", "basis")

# The file's JSON, and its arrays.
About = dict[str, Any]
Columns = dict[str, Tensor]


def _columns_of(planting: Planting) -> dict[str, Tensor | None]:
    records = planting.records
    columns = {
        "member": planting.member,
        "initial_margins": planting.initial_margins,
        "initial_logits": planting.initial_logits,
        **{name: getattr(planting.overlap, name, None) for name in _OVERLAP},
        **{_WEIGHTS + name: each for name, each in (planting.initial_weights or {}).items()},
    }
    if planting.origin is None:
        return columns | {"inputs": records.inputs, "labels": records.targets}
    if planting.relabelling is not None:
        columns["label_shifts"] = planting.relabelling.shifts
    return columns | {"indices": planting.origin.indices}


def write_planted(path: Path, planting: Planting) -> None:
    arrays = {
        # NumPy has no bfloat16, and float32 holds it exactly.
        name: (values.float() if values.dtype == torch.bfloat16 else values).numpy()
        for name, values in _columns_of(planting).items()
        if values is not None
    }
    about: About = {
        "task": planting.records.task,
        "kind": planting.records.kind,
        "score": planting.records.score,
        "seed": planting.seed,
        "visible": planting.visible,
        "training_norms": planting.training_norms,
        "origin": None,
    }
    if origin := planting.origin:
        about["origin"] = {
            "size": origin.size,
            "of_inputs": origin.of_inputs,
            "of_labels": origin.of_labels,
            "classes": planting.relabelling and planting.relabelling.classes,
        }
    write_archive(path, FORMAT_VERSION, about, arrays)


def _from_version_1(about: About, columns: Columns) -> None:
    """Its only text was of the kind "tokens", with the own token due at every second position."""
    is_text = about["kind"] == "tokens" and columns["inputs"].dim() == 2
    about.update(task="causal_lm" if is_text else "classification", seed=0)
    about.update(visible=None, training_norms=[])
    if is_text:
        targets = torch.full(columns["inputs"].shape, IGNORED, device="cpu")
        targets[:, ::2] = columns["labels"].reshape(len(targets), -1)[:, :1]
        columns["labels"] = targets


def _are_floats(values: object) -> bool:
    return isinstance(values, list) and all(isinstance(value, float) for value in values)


def _is_checksum(values: Any) -> bool:
    return _are_floats(values) and len(values) == CHECKSUM_SIZE


def _has_whole_relabelling(classes: object, columns: Columns) -> bool:
    shifts = columns["label_shifts"]
    return (
        isinstance(classes, int)
        and classes > 1
        and shifts.dtype == torch.long
        and shifts.dim() == 1
    )


def _has_whole_origin(about: About, columns: Columns) -> bool:
    origin = about["origin"]
    indices = columns["indices"]
    return (
        about["kind"] in EXISTING_KINDS
        and (about["kind"] != "mislabelled" or _has_whole_relabelling(origin["classes"], columns))
        and columns.keys().isdisjoint({"inputs", "labels"})
        and (origin["of_inputs"] is None or _is_checksum(origin["of_inputs"]))
        and _is_checksum(origin["of_labels"])
        and isinstance(origin["size"], int)
        and indices.dtype == torch.long
        and indices.dim() == 1
        and 0 <= int(indices.min()) <= int(indices.max()) < origin["size"]
    )


def _is_whole(about: About, columns: Columns) -> bool:
    """It raises a KeyError or a TypeError where a part is missing."""
    count = len(columns["member"])
    if about["origin"] is None:
        has_records = about["kind"] not in ("held_out", "own") and columns["inputs"].dim() > 0
        has_records &= "labels" in columns
    else:
        has_records = _has_whole_origin(about, columns)
    label_axes = 1 if about["task"] == "classification" else 2
    widest = max(group.stop - group.start for group in groups(count))
    overlap = [columns[name].shape for name in _OVERLAP if name in columns]
    logits = columns.get("initial_logits")
    return (
        has_records
        and about["kind"] in get_args(Kind)
        and about["task"] in get_args(Task)
        and about["score"] in get_args(Score)
        and (about["score"] != "whitened" or about["task"] == "classification")
        and isinstance(about["seed"], int)
        and _are_floats(about["training_norms"])
        and isinstance(about["visible"], float if about["training_norms"] else type(None))
        and ("labels" not in columns or columns["labels"].dim() == label_axes)
        and overlap in ([], [(count,), (count,), (count, widest)])
        and (logits is None or logits.shape == (count, len(columns["labels"].unique())))
    )


def _origin_in(about: About, columns: Columns) -> Origin | None:
    if (stored := about["origin"]) is None:
        return None
    of_inputs = stored["of_inputs"] and tuple(stored["of_inputs"])
    return Origin(columns["indices"], stored["size"], of_inputs, tuple(stored["of_labels"]))


def _relabelling_in(about: About, columns: Columns) -> Relabelling | None:
    if about["origin"] is None or about["kind"] != "mislabelled":
        return None
    return Relabelling(columns["label_shifts"], about["origin"]["classes"])


def read_planted(path: Path) -> Planting:
    about, arrays = read_archive(path, FORMAT_VERSION, ["kind"], ["member"], _ADVICE)
    damaged = InputError(f"{path} is damaged; {_ADVICE}")
    lengths = {array.shape[:1] for name, array in arrays.items() if not name.startswith(_WEIGHTS)}
    if (
        lengths != {arrays["member"].shape}
        or not arrays["member"].size
        or any(array.dtype.kind not in "biuf" for array in arrays.values())
        or arrays["member"].dtype != np.bool_
    ):
        raise damaged
    columns = {name: torch.from_numpy(array) for name, array in arrays.items()}
    try:
        if about["format_version"] == 1:
            _from_version_1(about, columns)
        if about["format_version"] <= 2:
            about.update(score="likelihood", origin=None)
        if not _is_whole(about, columns):
            raise damaged
    except (KeyError, TypeError):
        raise damaged from None

    nothing = torch.empty(len(columns["member"]), 0, device="cpu")
    inputs = columns.get("inputs", nothing)
    labels = columns.get("labels", nothing)
    weights = {
        name.removeprefix(_WEIGHTS): columns[name] for name in columns if name.startswith(_WEIGHTS)
    }
    return Planting(
        records=CanaryRecords(about["task"], about["kind"], inputs, labels, about["score"]),
        member=columns["member"],
        seed=about["seed"],
        origin=_origin_in(about, columns),
        relabelling=_relabelling_in(about, columns),
        initial_margins=columns.get("initial_margins"),
        initial_logits=columns.get("initial_logits"),
        overlap=Overlap(*(columns[name] for name in _OVERLAP)) if "basis" in columns else None,
        visible=about["visible"],
        training_norms=tuple(about["training_norms"]),
        initial_weights=weights or None,
    )
