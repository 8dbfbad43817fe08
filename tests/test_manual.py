"""The manual's examples run, and print the figures that it shows."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest
import torch

from fdp_torch.cli import study
from tests.watch.commands import ending, start

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e-\d+)?")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def manual_trainer(extra=""):
    """The example of docs/trainers.md, with further arguments of make_private."""
    example = python_blocks(ROOT / "docs" / "trainers.md")[0]
    names = {}
    exec(example.replace("max_grad_norm=1.0,", f"max_grad_norm=1.0, {extra}"), names)
    return names


def agrees(shown, printed):
    """The same words and counts, and figures that differ only as other machines' rounding can.

    The scores' ranks seed the order of the pairs, so rounding can change where a test stops, and
    move an attack's figures within their error.
    """
    shown, printed = (re.sub(r"after \d+ pairs", "", line) for line in (shown, printed))
    if NUMBER.sub("N", shown) != NUMBER.sub("N", printed):
        return False
    share = 0.3 if shown.startswith(("Audited:", "Note: RMIA")) else 0.01
    return all(
        ours == theirs if ours.isdigit() else float(ours) == pytest.approx(float(theirs), rel=share)
        for ours, theirs in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


def assert_printed(shown, printed):
    lines = printed.splitlines()
    missing = [line for line in shown if not any(agrees(line, each) for each in lines)]
    assert not missing, printed


def sessions(page):
    """Each script that a page arrives at through its diffs, with the output that it shows."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for kind, text in blocks:
        if kind == "python":
            script = text
        elif kind == "diff":
            old, new = ("".join(re.findall(f"(?m)^[{sign}](.*\n)", text)) for sign in "-+")
            assert script.count(old) == 1
            script = script.replace(old, new)
        else:
            yield script, *text.splitlines()


def readme_output(opening):
    """The lines of the README's block that follow ``opening``."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    lines = text.partition(opening)[2].partition("```")[0].splitlines()
    assert lines
    return lines


SESSIONS = list(sessions(DOCS / "tutorial.md"))


@pytest.mark.parametrize("number", range(len(SESSIONS)))
@pytest.mark.slow
def test_the_tutorial_and_the_readme_print_what_they_show(number, tmp_path):
    script, command, *shown = SESSIONS[number]
    if number == 0:
        shown += readme_output(f"{command}\n")
    (tmp_path / "train.py").write_text(script, encoding="utf-8")
    _, report = ending(start(tmp_path, *command.split()[2:]), tmp_path)
    assert_printed(shown, report["printed"])


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("ε ≤ 2.99 for 120 steps", True),
        ("ε ≤ 3.10 for 120 steps", False),
        ("ε ≤ 2.98 for 121 steps", False),
        ("ε ≥ 2.98 for 120 steps", False),
    ],
)
def test_a_figure_that_is_out_of_date_is_noticed(printed, is_same):
    assert agrees("ε ≤ 2.98 for 120 steps", printed) == is_same


def test_the_manuals_trainer_passes_and_a_shuffling_one_does_not():
    torch.manual_seed(0)
    manual_trainer()["test_training_is_private"]()
    with pytest.raises(AssertionError, match="too little for Poisson sampling"):
        manual_trainer("poisson_sampling=False,")["test_training_is_private"]()


def test_the_manuals_pipeline_is_found(capsys):
    exec(python_blocks(DOCS / "watch.md")[0], {})
    assert "one changed record changes result.scaler.mean_," in capsys.readouterr().out


def test_the_manuals_finished_model_prints_what_the_readme_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    exec(python_blocks(DOCS / "models.md")[0], {})
    assert_printed(readme_output("```text\n"), capsys.readouterr().out)
    assert Path("outputs/model/records.csv").exists()


def test_the_examples_of_the_statistics_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(python_blocks(ROOT / "docs" / "statistics.md")), names)
    assert names["result"].violated
    assert names["auditor"].violated


@pytest.mark.slow
def test_the_papers_study_gives_the_rates_of_its_page(reference_data, tmp_path, monkeypatch):
    page = (DOCS / "paper.md").read_text(encoding="utf-8")
    line = re.search(r"^fdp-study .*\n.*", page, re.MULTILINE)[0].replace("\\\n", "")
    files = [f"{side}_scores={reference_data}/wrn_{side}_scores.csv" for side in ("in", "out")]
    words = [word for word in shlex.split(line) if not word.startswith("run=")]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [*words, *files, "device=cpu"])
    with pytest.raises(SystemExit):
        study.main()

    summary = json.loads(Path("outputs/figure/summary.json").read_text(encoding="utf-8"))
    rates = {each["mu"]: 100 * each["rejection_rate"] for each in summary["claims"]}
    rows = [re.search(rf"\| {name} \|.*", page)[0] for name in ("Claimed μ", "Rejected")]
    for mu, shown in zip(*map(NUMBER.findall, rows), strict=True):
        assert rates[float(mu)] == pytest.approx(float(shown), abs=0.5)
