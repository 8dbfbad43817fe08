"""The work of ``fdp-watch``: the further runs, the real run, and one report on all of them.

The options that `cli.watch` has checked come in. The verdict goes to stderr, the report to the
output folder, and the exit status back.
"""

import argparse
import contextlib
import dataclasses
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from fdp_torch.errors import BAD_INPUT, NO_VIOLATION, InputError
from fdp_torch.report.files import deliver
from fdp_torch.results.findings import Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.run_report import check_names, require_reasons, requiring
from fdp_torch.runtime.console import show
from fdp_torch.watch import scratch
from fdp_torch.watch.child import say, show_tracebacks
from fdp_torch.watch.command import Command
from fdp_torch.watch.command_runs import CommandRuns, can_be_confined
from fdp_torch.watch.further_runs import Further, make_further_runs
from fdp_torch.watch.launcher import CANNOT_CONFINE, ELSEWHERE, InterruptedRunError, Launcher
from fdp_torch.watch.ledger.watched import Watched
from fdp_torch.watch.real_run import RealRun
from fdp_torch.watch.tasks import Ending
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.verdict import combined, trainings_in_words

# Launchers say in these how many processes they have started.
_PROCESS_COUNTS = ("WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_INTERRUPTED = "a signal ended the further runs"
_INSIDE_LAUNCHER = (
    "further runs must start all processes anew, so put fdp-watch before the launcher, as in "
    "fdp-watch torchrun train.py"
)
_WHY_RUNS_FAIL = (
    "further runs have no network, and only Python can write files in them; --verbose shows their "
    "output"
)
_WHY_RUNS_ARE_REFUSED = "the script may refuse the changed records; --verbose shows its output"
# A script that works alone and fails in a further run on its own data has mostly met confinement.
_ADVICE = {
    Code.RUN_FAILED: _WHY_RUNS_FAIL,
    Code.NO_STEP: _WHY_RUNS_FAIL,
    Code.REFUSED: _WHY_RUNS_ARE_REFUSED,
}
_NOT_PYTHON = f"{CANNOT_CONFINE}, so give fdp-watch the Python script itself"
_OUT_OF_REACH = (
    f"nothing was attached, because no Python process of the command could reach fdp-watch, "
    f"{ELSEWHERE}. Start fdp-watch there, as in srun fdp-watch train.py"
)


def _require_writable(folder: Path) -> None:
    """The folder is made only at the end, since the script may expect not to find it."""
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write a report to {folder}; choose another --output-dir")


def _accepted_reasons(entries: Sequence[str]) -> dict[str, str]:
    """The reason for each finding's name, from entries such as ``NAME=REASON``."""
    reasons = {}
    for entry in entries:
        name, _, reason = entry.partition("=")
        reasons[name] = reason
    require_reasons(reasons)
    return reasons


def _with_advice(statement: Statement) -> Statement:
    if not isinstance(statement, Untested) or statement.gap.code not in _ADVICE:
        return statement
    text = f"{statement.gap.text} ({_ADVICE[statement.gap.code]})"
    return Untested(statement.kind, dataclasses.replace(statement.gap, text=text))


def _further_runs(launcher: Launcher, options: argparse.Namespace) -> Further:
    if options.no_further_runs:
        return Further.not_made(Gap.not_offered("further runs were turned off"))
    if any(int(os.environ.get(name, 1)) > 1 for name in _PROCESS_COUNTS):
        return Further.not_made(Gap.not_offered(_INSIDE_LAUNCHER))
    if not can_be_confined(options.line):
        return Further.not_made(Gap.not_offered(_NOT_PYTHON))
    say("making short further runs, apart from your files.")
    with contextlib.suppress(InterruptedRunError), CommandRuns(options.line, launcher) as runs:
        first = TwinRun(seed=options.seed)
        found = make_further_runs(
            runs.run, first, options.significance, options.declare, options.data
        )
        return dataclasses.replace(
            found,
            of_probes=list(map(_with_advice, found.of_probes)),
            of_twins=list(map(_with_advice, found.of_twins)),
        )
    return Further.not_made(Gap.not_offered(_INTERRUPTED))


def _all_runs(
    command: Command, launcher: Launcher, task: RealRun, options: argparse.Namespace
) -> tuple[Ending[Watched], Further]:
    # First, so that they find the files as the real run will.
    further = _further_runs(launcher, options)
    if command.is_interrupted:
        return Ending((), "was interrupted"), further
    ending = command.run(dataclasses.replace(task, fixed_seeds=further.seeds))
    has_trained = any(each.trainings for each in ending.results)
    if further.made_no_step and has_trained and not command.signals:
        # The real run may have downloaded or prepared what they lacked.
        again = _further_runs(launcher, options)
        further = further if again.made_no_step else again
    if not command.has_joined and ending.failure is None:
        ending = Ending((Watched(failures=[_OUT_OF_REACH]),))
    return ending, further


def run(options: argparse.Namespace, typed: Sequence[str]) -> int:
    """Audit the command in ``options.line``, and return the exit status.

    Args:
        options: those of `cli.watch`, checked.
        typed: the words that the user typed, for the report.
    """
    _require_writable(Path(options.output_dir).absolute())
    reasons = _accepted_reasons(options.accept)
    required = check_names(options.require)
    task = RealRun(
        claim=None if options.epsilon is None else (options.epsilon, options.delta),
        delta=options.delta or 1e-5,
        significance=options.significance,
        steps=options.steps,
        seed=options.seed,
    )
    if options.verbose:
        show_tracebacks()
    with scratch.run_folder() as run_folder:
        command = Command(options.line, run_folder, verbose=options.verbose)
        launcher = Launcher(
            run_folder,
            options.timeout,
            "--timeout",
            is_interrupted=lambda: bool(command.signals),
            verbose=options.verbose,
        )
        # Until the report is saved, so that a signal cannot cost it.
        with command.catching_signals():
            ending, further = _all_runs(command, launcher, task, options)
            watched = trainings_in_words(ending.results)
            # Inside a launcher, only the first process has a report to give.
            if not watched and int(os.environ.get("RANK", 0)):
                return BAD_INPUT if ending.failure else NO_VIOLATION
            failure = ending.failure and f"the script {ending.failure}"
            report = combined(
                ending.results, further, task.significance, task.seed, failure=failure
            )
            show("", sys.stderr)
            delivery = deliver(
                requiring(report.accepting(**reasons), required),
                options.output_dir,
                command=shlex.join(typed),
                details={"attached_to": watched or "nothing"},
                stream=sys.stderr,
            )
    return delivery.status
