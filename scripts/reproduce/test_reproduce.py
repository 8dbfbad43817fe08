import re
from pathlib import Path

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.studies.mechanisms import Gaussian
from fdp_torch.studies.study import Study
from scripts.reproduce.__main__ import main, with_tables
from scripts.reproduce.classifiers import Memoriser
from scripts.reproduce.power import agreement
from scripts.reproduce.published import Row

PAGE = Path(__file__).with_name("README.md")


@pytest.mark.slow
def test_a_quick_run_makes_every_table_of_the_docs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fdp_torch.studies.study._PAIRS_AFTER_BURN_IN", 50)
    noise = np.random.default_rng(0).normal(size=(2, 500))
    np.savetxt(tmp_path / "wrn_in_scores.csv", noise[0] + 1.3)
    np.savetxt(tmp_path / "wrn_out_scores.csv", noise[1])
    monkeypatch.setenv("FDP_REFERENCE_DATA", str(tmp_path))
    output = tmp_path / "output"
    assert main(["--trials", "4", "--output-dir", str(output)]) == 0
    page, printed = PAGE.read_text("utf-8"), capsys.readouterr().out
    tables = sorted(output.glob("*.md"))
    assert [path.name for path in tables] == sorted(re.findall(r"<!-- (\S+) -->", page))
    for path in tables:
        text = path.read_text("utf-8")
        assert text in printed
        assert all(f"| {row.split('|')[1].strip()} " in page for row in text.splitlines()[2:])
    assert {path.name for path in output.glob("*.png")} == set(re.findall(r"[\w-]+\.png", page))


def test_a_quick_run_cannot_replace_the_docs(tmp_path, capsys):
    assert main(["--trials", "4", "--update-docs", "--output-dir", str(tmp_path)]) == 2
    assert "1,000 trials" in capsys.readouterr().err


def test_only_the_named_table_is_replaced():
    page = "<!-- a.md -->\n\n| old |\n| 1 |\n\ntext\n<!-- b.md -->\n\n| kept |\n"
    assert with_tables(page, {"a": "| new |\n"}) == page.replace("| old |\n| 1 |", "| new |")


@pytest.mark.parametrize(
    ("rejections", "mean", "verdict"),
    [(320, 1100, "yes"), (200, 1000, "**no: rate**"), (340, 840, "**no: mean**")],
)
def test_a_row_that_differs_is_marked(rejections, mean, verdict):
    row = Row("", fdp.GaussianDP(1), 0.34, 1000)
    assert agreement({"rejections": rejections, "mean_samples": mean}, 1000, row, 250) == verdict


def test_the_memoriser_fools_apt_but_not_betting():
    sides = Gaussian().sample((3, 50), torch.Generator().manual_seed(0))
    scorer = Memoriser().fit(*sides)
    assert scorer(sides[0]).min() > 0 > scorer(sides[1]).max()
    apt, betting = (
        Study(Gaussian(), method=method, trials=200, max_pairs=500).run().violated.mean()
        for method in (
            fdp.Apt(classifier=Memoriser()),
            fdp.Betting(classifier=Memoriser(), parametric=False),
        )
    )
    assert betting <= 0.05 < 0.99 < apt
