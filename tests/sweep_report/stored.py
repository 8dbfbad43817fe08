"""Sweeps on disk, made from the stored example of a run, and running fdp-report on them."""

import csv
import json
import shlex
from pathlib import Path

from fdp_torch.cli import report as report_command
from fdp_torch.storage.earlier_options import with_values
from fdp_torch.storage.job_record import JobRecord, write_job
from tests.commands import _run

EXAMPLE = Path(__file__).parents[1] / "formats" / "format_1"
REPORT = (EXAMPLE / "finished" / "report.json").read_text("utf-8")
RUN = json.loads((EXAMPLE / "interrupted" / "run.json").read_text("utf-8"))
EPSILON = "privacy.target_epsilon"


def begin(folder, settings):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    record = RUN | {"settings": with_values(RUN["settings"], settings)}
    (folder / "run.json").write_text(json.dumps(record))
    return folder


def store(folder, typed, *, untyped=None, audited=0.5, accuracy=0.5, **changes):
    """A finished run, whose command names the ``typed`` settings alone."""
    folder = begin(folder, typed | (untyped or {}))
    report = json.loads(REPORT)
    words = [f"{name}={'null' if value is None else value}" for name, value in typed.items()]
    report["command"] = shlex.join(["fdp-train", *words])
    report["claimed_epsilon"] = typed.get(EPSILON, 3.0)
    report["bounds_significance"] = 0.05
    report["details"]["test_accuracy"] = accuracy
    for bound in report["bounds"]:
        if bound["name"] == "epsilon_lower":
            bound["value"] = audited
    (folder / "report.json").write_text(json.dumps(report | changes))


def grid(epsilons=(1, 2, 8), seeds=(0, 1, 2)):
    """The audited ε is a tenth of the promise times 1, 2 and 3."""
    jobs = [(epsilon, seed) for epsilon in epsilons for seed in seeds]
    for number, (epsilon, seed) in enumerate(jobs):
        audited = epsilon * (seed + 1) / 10
        accuracy = 0.5 + epsilon / 100 + seed / 50
        store(
            f"sweep/{number}", {EPSILON: epsilon, "seed": seed}, audited=audited, accuracy=accuracy
        )


def launch(folder, overrides, program="train", settings=None, **outcome):
    Path(folder).mkdir(parents=True, exist_ok=True)
    write_job(Path(folder), JobRecord(program, overrides, settings or {}, **outcome))


def fdp_report(line="sweep", *, status=0):
    return _run(report_command.main, shlex.split(line), status, draw=True)


def table(path="sweep/table.csv"):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
