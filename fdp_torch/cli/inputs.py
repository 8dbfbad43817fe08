"""Loading the scores that a command names: score files or a run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.cli.options import make_claim
from fdp_torch.errors import InputError
from fdp_torch.outside.unfinished_run import scores_so_far
from fdp_torch.sequential.notes import EARLIER_FINDING, UNFINISHED_RUN, Note
from fdp_torch.storage import run_scores
from fdp_torch.storage.run_state import read_run_state
from fdp_torch.storage.score_files import (
    ReadOptions,
    read_labelled_file,
    read_score_files,
    read_scores_and_labels,
)

_SOURCES = ("in_scores", "out_scores", "scores", "labels", "run")


@dataclass(frozen=True)
class Scores:
    """Loaded scores.

    A run also brings its ``accountant``'s claim, and the ``claim`` that it was held to unless that
    was a function. ``score`` is the kind of its scores. If the run ``is_unfinished``, they are
    those of its last checkpoint.
    """

    in_scores: np.ndarray
    out_scores: np.ndarray
    notes: tuple[str, ...]
    claim: Claim | None = None
    accountant: Claim | None = None
    score: str | None = None
    is_unfinished: bool = False


def sources(config: dict[str, Any]) -> dict[str, str]:
    """The score options that were given."""
    return {key: str(config[key]) for key in _SOURCES if config.get(key) is not None}


def _is_unfinished(directory: Path) -> bool:
    state = read_run_state(directory)
    if state is None or state.state == "finished":
        return False
    # A run that stopped at a finding and was then resumed still has the scores of that stop.
    return state.step is not None or not (directory / run_scores.FILE_NAME).exists()


def _load_run(directory: Path) -> Scores:
    is_unfinished = _is_unfinished(directory)
    notes = []
    if is_unfinished:
        run = scores_so_far(directory)
        text = (
            f"The run has not finished. These scores are those of its checkpoint at step "
            f"{run.about['step']:,}, and say nothing of later steps."
        )
        notes.append(Note(text, UNFINISHED_RUN))
    else:
        run = run_scores.read_run_scores(directory)
    for finding in run.about["findings"][:1]:
        text = (
            f"During training the monitor found, at step {finding['step']}: {finding['message']}. "
            "This audit covers the whole-run scores alone."
        )
        notes.append(Note(text, EARLIER_FINDING))
    # Only a function's name is stored, and no file may make us import anything.
    claim = None if run.about["claim"]["kind"] == "function" else make_claim(run.about["claim"])
    accountant = AccountantClaim(run.about["history"])
    score = run.about.get("score")
    return Scores(
        run.in_scores, run.out_scores, tuple(notes), claim, accountant, score, is_unfinished
    )


def load_scores(config: dict[str, Any]) -> Scores:
    """Read what the keys in_scores, out_scores, scores, labels and run name, as ``read`` says."""
    paths = {key: Path(value) for key, value in sources(config).items()}
    try:
        return _load(paths, ReadOptions(**config.get("read", {})))
    except MemoryError:
        raise InputError(
            f"reading {' and '.join(map(str, paths.values()))} needs more memory than is free. "
            "Save the scores alone as .npy, which needs the least."
        ) from None


def _load(paths: dict[str, Path], options: ReadOptions) -> Scores:
    match list(paths):
        case ["run"]:
            return _load_run(paths["run"])
        case ["scores"]:
            data = read_labelled_file(paths["scores"], options)
        case ["scores", "labels"]:
            data = read_scores_and_labels(paths["scores"], paths["labels"], options)
        case ["in_scores", "out_scores"]:
            data = read_score_files(paths["in_scores"], paths["out_scores"], options)
        case given:
            raise InputError(
                "name the scores in one way: in_scores=FILE with out_scores=FILE, or scores=FILE "
                "with or without labels=FILE, or run=FOLDER "
                f"({'got ' + ' and '.join(given) if given else 'none was given'})"
            )
    return Scores(data.in_scores, data.out_scores, data.notes)
