import re
from pathlib import Path

import pytest
import torch
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from scripts.outside.models import mlp
from scripts.outside.trainers import Recipe

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def manual_trainer(extra=""):
    """The example of docs/trainers.md, with further arguments of make_private."""
    example = python_blocks(ROOT / "docs" / "trainers.md")[0]
    names = {}
    exec(example.replace("max_grad_norm=1.0,", f"max_grad_norm=1.0, {extra}"), names)
    return names


def readme_names(**options):
    """What the README's examples take for granted."""
    torch.manual_seed(0)
    inputs = torch.randn(256, 2048)
    dataset = TensorDataset(inputs, (inputs[:, 0] > 0).long())
    return {"fdp": fdp, "dataset": dataset, "model": mlp(2048, 4, 2), **options}


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [(None, "No violation found"), ("shuffled batches", "too little for Poisson")],
)
def test_the_readme_watches_a_loop(fault, verdict, capsys):
    names = readme_names()
    engine, model, optimizer, loader = Recipe(fault=fault).make_private(
        names["model"], names["dataset"]
    )

    def train_as_usual():
        for inputs, labels in (batch for _ in range(3) for batch in loader):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()

    exec(python_blocks(PAGES[0])[0], {"fdp": fdp, **locals()})
    assert verdict in capsys.readouterr().out


def test_the_readme_tests_a_trainer():
    names = readme_names(train=manual_trainer()["train"])
    exec(python_blocks(PAGES[0])[1], names)
    names["test_training_is_private"]()
    with pytest.raises(AssertionError, match="too little for Poisson sampling"):
        manual_trainer("poisson_sampling=False,")["test_training_is_private"]()


def test_the_readme_audits_a_model(capsys):
    exec(python_blocks(PAGES[0])[2], readme_names(train=manual_trainer()["train"]))
    assert "No violation found" in capsys.readouterr().out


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
