"""The work of ``fdp-study``: repeat an audit many times, whole or in shards."""

import contextlib
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fdp_torch.cli.runner import Job
from fdp_torch.cli.study_merge import how_they_differ, merge_folder, merge_study
from fdp_torch.cli.study_options import make_study
from fdp_torch.errors import NO_VIOLATION, InputError
from fdp_torch.runtime.console import show
from fdp_torch.runtime.masking import mask_secrets
from fdp_torch.sequential.critical import simulated_on, with_quantiles
from fdp_torch.storage.atomic import exclusive_directory
from fdp_torch.storage.earlier_options import earlier_defaults
from fdp_torch.studies.files import deliver_study, stored_settings
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.shards import Sharding, in_todays_terms, same_study
from fdp_torch.studies.study import Study
from fdp_torch.version import __version__


def _run_trials(study: Study, trials: range, label: str | None = None) -> StudyResult:
    with tqdm(total=len(trials), desc=label, unit=" trials", disable=None, leave=False) as bar:
        return study.run(trials, progress=bar.update)


def _run_shard(study: Study, sharding: Sharding, shard: int, command: str) -> None:
    trials = sharding.trials(shard, study.trials)
    name = f"Shard {shard} of {sharding.count}"
    with sharding.claimed(shard):
        if sharding.load(shard) is not None:
            show(f"{name} was finished before.")
            return
        if sharding.path(shard).exists():
            show(f"{sharding.path(shard)} is damaged, so that shard is run again.")
        sharding.save(shard, _run_trials(study, trials, name), command)
    show(f"{name} is finished: {sharding.path(shard)}")


def _finished_in_sweep(job: Job) -> dict[str, Any] | None:
    """The settings of the result that an earlier sweep has left in this job's folder."""
    if job.sweep_directory is None or job.config["shard"] is not None:
        return None
    return stored_settings(job.directory)


def _as_it_began(job: Job, home: Path) -> tuple[Job, Study, list[str]]:
    """The job, its study and notes. Work of an earlier release brings that release's defaults."""
    cuts = (cut for cut in Sharding.found_in(home) if cut.count == job.config["shards"])
    for stored in filter(None, [_finished_in_sweep(job), *(cut.begun_with for cut in cuts)]):
        if (release := stored["versions"]["fdp_torch"]) == __version__:
            continue
        earlier = job.with_options(earlier_defaults(job.config, stored, job.typed))
        # Those defaults may not suit this command, which is then another study.
        with contextlib.suppress(InputError):
            study, notes = make_study(earlier.config, keep_copies=True)
            if same_study(stored, study.settings):
                note = f"fdp-torch {release} began this study, which goes on with its settings."
                return earlier, study, [*notes, note]
    return job, *make_study(job.config)


def _begun_on_another_machine(study: Study, home: Path) -> list[str]:
    """A note if shards are there of a study that differs in the device or in PyTorch alone."""
    machine = {key: study.settings[key] for key in ("device", "versions")}
    alike = [
        in_todays_terms(sharding.begun_with, study.settings)
        for sharding in Sharding.found_in(home)
        if sharding.begun_with and same_study(sharding.begun_with | machine, study.settings)
    ]
    if differing := how_they_differ([study.settings, *alike]):
        return [
            f"Shards in {home} differ from this one in {'; '.join(differing)}. Those draw other "
            "numbers from the same seed, so they are a separate study."
        ]
    return []


def _with_critical_values(study: Study, sharding: Sharding) -> Study:
    """A new study simulates them on its device, and one that has begun keeps its own."""
    if sharding.begun is None:
        return replace(study, method=simulated_on(study.method, study.device))
    return replace(study, method=with_quantiles(study.method, sharding.begun.quantiles))


def run(job: Job) -> int:
    if job.config["merge"] is not None:
        if others := sorted(job.typed - {"merge", "output_dir"}):
            raise InputError(f"merge= reads the settings from the shards; leave out {others[0]}=")
        source = Path(str(job.config["merge"]))
        merge_folder(source, job.directory if "output_dir" in job.typed else source)
        return NO_VIOLATION

    reader_options = sorted(key for key in job.typed if key.startswith("read."))
    if reader_options and job.config["mechanism"]["name"] != "resample":
        raise InputError(f"{reader_options[0]} goes with mechanism=resample, which reads files")

    # The shards of one study are several jobs of a sweep, so they share the folder above theirs.
    home = job.sweep_directory or job.directory
    job, study, notes = _as_it_began(job, home)
    if (stored := _finished_in_sweep(job)) and same_study(stored, study.settings):
        show(f"The study in {job.directory} was finished before.")
        return NO_VIOLATION
    sharding = Sharding.of(study.settings, home, job.config["shards"])
    study = _with_critical_values(study, sharding)
    for note in notes + _begun_on_another_machine(study, home):
        show(f"Note: {note}")
    words = (word for word in shlex.split(job.command) if not word.startswith("shard="))
    command = mask_secrets(shlex.join(words))
    if job.config["shard"] is not None:
        _run_shard(study, sharding, job.config["shard"], command)
        if len(sharding.present()) == sharding.count:
            show(f"All shards are there. Merge them: fdp-study {shlex.quote(f'merge={home}')}")
        return NO_VIOLATION
    with exclusive_directory(job.directory):
        if sharding.count == 1:
            deliver_study(_run_trials(study, range(study.trials)), job.directory, command)
        else:
            for shard in range(sharding.count):
                _run_shard(study, sharding, shard, command)
            merge_study([sharding], job.directory)
    # A study that finds violations has done its job.
    return NO_VIOLATION
