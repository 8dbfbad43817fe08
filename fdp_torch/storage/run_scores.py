"""The whole-run scores in a run directory."""

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fdp_torch.errors import InputError, require_format
from fdp_torch.storage.atomic import write_atomically

FORMAT_VERSION = 1
FILE_NAME = "scores.npz"


@dataclass(frozen=True)
class RunScores:
    """Scores [members] and [non-members], and ``about`` them: claim, history, steps, findings."""

    in_scores: np.ndarray
    out_scores: np.ndarray
    about: dict[str, Any]


def write_run_scores(directory: Path, scores: RunScores) -> None:
    buffer = io.BytesIO()
    about = json.dumps({"format_version": FORMAT_VERSION, **scores.about})
    np.savez(buffer, in_scores=scores.in_scores, out_scores=scores.out_scores, about=about)
    write_atomically(directory / FILE_NAME, buffer.getbuffer())


def read_run_scores(directory: Path) -> RunScores:
    path = directory / FILE_NAME
    if not directory.is_dir():
        raise InputError(f"run={directory} is not a folder; give the output_dir of a training run")
    if not path.exists():
        if (directory / "run.json").exists():
            raise InputError(
                f"the run in {directory} has not finished; repeat its command to resume"
            )
        raise InputError(f"{directory} is no run directory: it holds no {FILE_NAME}")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            # NumPy verifies a checksum only if the array's header leads it to the entry's end.
            if arrays.zip.testzip() is not None:
                raise zipfile.BadZipFile
            about = json.loads(str(arrays["about"]))
            require_format(str(path), about, FORMAT_VERSION, ("claim", "history", "findings"))
            return RunScores(arrays["in_scores"], arrays["out_scores"], about)
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception:  # Damage can surface as almost any error of zipfile, a codec or NumPy.
        raise InputError(
            f"{path} is damaged; repeating the training command writes it again from the checkpoint"
        ) from None
