"""The manual's lists of names, options and versions are those of the code."""

import ast
import re

import pytest

import fdp_torch as fdp
from fdp_torch.canaries.records import planting_file
from fdp_torch.cli import report, watch
from fdp_torch.integrations import saved_audit
from fdp_torch.monitor import migration
from fdp_torch.outside.membership import references
from fdp_torch.report import metrics, records
from fdp_torch.results.kinds import KINDS
from fdp_torch.sequential import streaming
from fdp_torch.storage import (
    checkpoints,
    job_record,
    run_scores,
    run_state,
    run_weights,
    step_scores,
)
from fdp_torch.studies import files, shards
from fdp_torch.sweep_report import rows
from tests.test_manual import DOCS, ROOT

# The site's build checks the links of the manual's own pages.
BESIDE_THE_MANUAL = [*ROOT.glob("*.md"), *ROOT.glob("scripts/**/README.md")]
VERSIONS = {
    "report.json": metrics.FORMAT_VERSION,
    "table.csv": rows.FORMAT_VERSION,
    "means.csv": rows.FORMAT_VERSION,
    "scores.npz": run_scores.FORMAT_VERSION,
    "weights.npz": run_weights.FORMAT_VERSION,
    "run.json": run_state.RUN_VERSION,
    "status.json": run_state.STATUS_VERSION,
    "checkpoint.pt": checkpoints.CHECKPOINT_VERSION,
    "step_scores.bin": step_scores.FORMAT_VERSION,
    "job.json": job_record.FORMAT_VERSION,
    "planted.npz": planting_file.FORMAT_VERSION,
    "A reference model's scores": references.FORMAT_VERSION,
    "records.csv": records.CSV_VERSION,
    "classes.csv": records.CSV_VERSION,
    "summary.json": files.SUMMARY_VERSION,
    "trials.csv": files.TRIALS_VERSION,
    "shards/DIGEST-K-of-N.json": shards.FORMAT_VERSION,
    "The monitor's state": migration.STATE_VERSION,
    "A checkpoint's bookmark": saved_audit.BOOKMARK_VERSION,
    "The Auditor's state": streaming.STATE_VERSION,
}


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_each_kind_of_finding_has_an_entry_with_a_wrong_and_a_right_snippet():
    text = page("findings.md")
    entries = dict(re.findall(r"### (\w+)\n.*?```python\n(.*?)```", text, re.DOTALL))
    assert entries.keys() == KINDS.keys()
    for name, code in entries.items():
        _, wrong, right = re.split("# Wrong\n|# Right\n", code)
        assert ast.dump(ast.parse(wrong)) != ast.dump(ast.parse(right)), name


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"\w+", page("api.md")))
    assert set(fdp.__all__) - listed == {"__version__"}


@pytest.mark.parametrize(("command", "name"), [(watch, "watch.md"), (report, "clusters.md")])
def test_a_commands_table_has_its_options_and_no_others(command, name):
    options = set(re.findall(r"^  (--[\w-]+)", command._parser().format_help(), re.MULTILINE))
    first_cells = re.findall(r"^\| (`--.*?) \|", page(name), re.MULTILINE)
    assert set(re.findall(r"--[\w-]+", " ".join(first_cells))) == options


def test_each_format_is_described_at_its_version():
    described = re.findall(r"\*\*([^*]+)\*\*\s\(version (\d+)\)", page("formats.md"))
    assert {name: int(version) for name, version in described} == VERSIONS


def test_the_metrics_are_those_that_are_listed():
    listed = re.search(r"`metrics\(\)` has these keys.*?:(.*?)\.\s", page("formats.md"), re.DOTALL)
    result = fdp.audit(range(20), range(5, 25), claim=fdp.GaussianDP(1))
    assert set(re.findall(r"`([\w.]+)`", listed[1])) == result.metrics().keys()


@pytest.mark.parametrize("path", BESIDE_THE_MANUAL, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(path):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = path.parent / name if name else path
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
