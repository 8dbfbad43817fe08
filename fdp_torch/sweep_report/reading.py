"""Finding the runs in a folder. Only small JSON files are read, and nothing that they name."""

import os
import re
import shlex
import string
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.report.metrics import FORMAT_VERSION
from fdp_torch.storage.atomic import read_json
from fdp_torch.storage.job_record import JobRecord, read_job
from fdp_torch.storage.result_folder import EARLIER, SUBFOLDER, first_bytes
from fdp_torch.storage.run_state import overrides_in, read_run_state
from fdp_torch.studies.files import SUMMARY_VERSION
from fdp_torch.sweep_report import studies, trainings
from fdp_torch.sweep_report.runs import DATA_CONTENTS, Run
from fdp_torch.sweep_report.settings import plain_overrides, plain_settings

# What a file with a missing key or a value of the wrong type raises as it is read.
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def _result(directory: Path, name: str, version: int, key: str) -> dict[str, Any]:
    """The content of a result's file; empty if there is none, or only a file of the user's."""
    for path in directory / name, directory / SUBFOLDER / name:
        if not path.is_file():
            continue
        try:
            return read_json(path, version, (key,))
        except InputError:
            beginning = first_bytes(path)
            if not beginning or b'"format_version"' in beginning:
                raise
    return {}


def _stored_runs(directory: Path, folder: str) -> list[Run]:
    report = _result(directory, "report.json", FORMAT_VERSION, "verdict")
    state = read_run_state(directory, report)
    if state and state.state != "finished":
        return [trainings.unfinished_run(folder, state)]
    if report:
        return [trainings.finished_run(folder, report, state)]
    summary = _result(directory, "summary.json", SUMMARY_VERSION, "claims")
    return studies.finished_study(folder, summary) if summary else []


def _without_result(folder: str, job: JobRecord) -> list[Run]:
    if job.state == "finished" and job.settings.get("shard") is not None:
        return []
    state = "failed" if job.state in ("failed", "finished") else "unfinished"
    note = "it has not begun" if job.state == "waiting" else "it has written no result"
    return [Run(folder, state, is_study=job.program == "study", note=job.error or note)]


def _with_job(run: Run, job: JobRecord) -> Run:
    """The job knows what was typed, and of an error that the run could not record."""
    if run.state == "unfinished" and job.state == "failed":
        run = replace(run, state="failed", note=job.error or run.note)
    overrides = plain_overrides(overrides_in(shlex.join(job.overrides)))
    options = {**run.options, **plain_settings(job.settings)}
    return replace(run, overrides={**overrides, **run.overrides}, options=options)


def _runs_in(directory: Path, folder: str) -> list[Run]:
    """The folder's own runs. One that cannot be read has failed, and holds up no other."""
    job = None
    runs = []
    try:
        job = read_job(directory)
    except InputError as error:
        runs = [Run(folder, "failed", note=str(error))]
    try:
        runs = _stored_runs(directory, folder) or runs
    except InputError as error:
        runs = [Run(folder, "failed", note=str(error))]
    except _DAMAGE:
        runs = [Run(folder, "failed", note=f"the result in {directory} is damaged")]
    if job is None:
        return runs
    return [_with_job(run, job) for run in runs or _without_result(folder, job)]


def _by_number(name: str) -> list[str]:
    """A key by which job 10 follows job 9."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _walk(root: Path) -> Iterator[Run]:
    unreadable: list[OSError] = []
    seen = set()
    # Sweeps are often gathered by links, and a link may lead back up.
    for path, folders, _ in os.walk(root, onerror=unreadable.append, followlinks=True):
        directory = Path(path)
        if (real := directory.resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folder = directory.relative_to(root).as_posix()
        runs = _runs_in(directory, folder)
        yield from runs
        if "shards" in folders:
            yield from studies.sharded_studies(directory, folder)
        # What lies inside a training's folder, such as a later audit of it, is no run of the sweep.
        if any(not run.is_study for run in runs) and directory != root:
            folders.clear()
        kept = [name for name in folders if name not in (EARLIER, SUBFOLDER) and name[0] != "."]
        folders[:] = sorted(kept, key=_by_number)
    for error in unreadable:
        folder = Path(error.filename).relative_to(root).as_posix()
        yield Run(folder, "failed", note=f"cannot read {error.filename}: {error.strerror}")


def _without_merged_shards(runs: list[Run]) -> list[Run]:
    merged = [run.settings for run in runs if run.is_study and run.state == "finished"]
    return [
        run
        for run in runs
        if not (run.is_study and run.state == "unfinished" and run.settings in merged)
    ]


def _letters(index: int) -> str:
    rest, letter = divmod(index, 26)
    return (_letters(rest - 1) if rest else "") + string.ascii_uppercase[letter]


def _with_lettered_data(runs: list[Run]) -> list[Run]:
    """The data's hash would confirm a guess at a record, so a letter takes its place."""
    letters: dict[object, str] = {}
    lettered = []
    for run in runs:
        if DATA_CONTENTS in run.settings:
            letter = letters.setdefault(run.settings[DATA_CONTENTS], _letters(len(letters)))
            run = replace(run, settings={**run.settings, DATA_CONTENTS: letter})
        lettered.append(run)
    return lettered


def read_runs(root: Path) -> list[Run]:
    """All trainings, audits and studies in a folder and below it, in the order of their folders."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; give the output_dir of a sweep")
    runs = _with_lettered_data(_without_merged_shards(list(_walk(root))))
    if not runs:
        raise InputError(f"{root} holds no training, audit or study; give a sweep's output_dir")
    return runs
