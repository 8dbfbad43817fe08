import ast
import re
from pathlib import Path

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.results.kinds import KINDS
from tests.watch.commands import ending, start

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
# The site's build checks the links of the other pages.
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def manual_trainer(extra=""):
    """The example of docs/trainers.md, with further arguments of make_private."""
    example = python_blocks(ROOT / "docs" / "trainers.md")[0]
    names = {}
    exec(example.replace("max_grad_norm=1.0,", f"max_grad_norm=1.0, {extra}"), names)
    return names


def masked(line):
    """Another machine may round or draw in another way."""
    return re.sub(r"\d+(\.\d+)?", "N", line)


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
    assert set(map(masked, shown)) <= set(map(masked, report["printed"].splitlines()))


def test_the_readmes_audit_prints_what_it_shows(capsys):
    exec(*python_blocks(ROOT / "README.md"), {})
    assert set(readme_output("```text\n")) <= set(capsys.readouterr().out.splitlines())


def test_the_manuals_trainer_passes_and_a_shuffling_one_does_not():
    torch.manual_seed(0)
    manual_trainer()["test_training_is_private"]()
    with pytest.raises(AssertionError, match="too little for Poisson sampling"):
        manual_trainer("poisson_sampling=False,")["test_training_is_private"]()


def test_the_manuals_pipeline_is_found(capsys):
    exec(python_blocks(DOCS / "pipelines.md")[0], {})
    assert "one changed record changes result.scaler.mean_," in capsys.readouterr().out


def test_each_kind_of_finding_has_an_entry_with_a_wrong_and_a_right_snippet():
    text = (DOCS / "findings.md").read_text(encoding="utf-8")
    entries = dict(re.findall(r"### (\w+)\n.*?```python\n(.*?)```", text, re.DOTALL))
    assert entries.keys() == KINDS.keys()
    for name, code in entries.items():
        _, wrong, right = re.split("# Wrong\n|# Right\n", code)
        assert ast.dump(ast.parse(wrong)) != ast.dump(ast.parse(right)), name


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"\w+", (DOCS / "api.md").read_text(encoding="utf-8")))
    assert set(fdp.__all__) - listed == {"__version__"}


def test_the_examples_of_the_statistics_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(python_blocks(ROOT / "docs" / "statistics.md")), names)
    assert names["result"].violated
    assert names["auditor"].violated


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
