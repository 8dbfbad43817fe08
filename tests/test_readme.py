import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("extra", "verdict"),
    [("", "No violation found"), ("poisson_sampling=False,", "too little for Poisson")],
)
def test_the_readme_example_runs_and_can_fail(extra, verdict, capsys):
    (example,) = python_blocks(PAGES[0])
    torch.manual_seed(0)
    exec(example.replace("max_grad_norm=1.0,", f"max_grad_norm=1.0, {extra}"), {})
    assert verdict in capsys.readouterr().out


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
