import base64
import dataclasses
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.report import figures, wording
from fdp_torch.report.metrics import FORMAT_VERSION
from fdp_torch.runtime.rounding import round_down
from tests.commands import files, report, train

NOISE = np.random.default_rng(0).normal(size=(2, 200))
IN, OUT = NOISE[0] + 1, NOISE[1]
HOSTILE = '<script>alert("x")</script><img src=x onerror=a> {{ 7 * 7 }} $\\frac &amp;'


class Page(HTMLParser):
    def __init__(self, directory):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed((directory / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(figures, "render", lambda *_: b"")


def test_an_audits_files_are_complete_and_the_same_each_time(tmp_path):
    result = fdp.audit(IN, OUT, claim=fdp.GaussianDP(1.5), seed=2)
    fdp.write_report(result, tmp_path)
    first, found, page = files(tmp_path), report(tmp_path), Page(tmp_path)
    expected = {"verdict": "no_violation", "samples_used": 200, "seed": 2}
    expected |= {"format_version": FORMAT_VERSION}
    expected |= {"mu_lower": result.mu_lower, "significance": 0.05, "evidence": result.evidence}
    assert {key: found[key] for key in expected} == expected
    assert (found["claim"]["mu"], found["method"]["name"]) == (1.5, "combined")
    assert found["versions"]["fdp-torch"] == fdp.__version__
    assert first["curve.png"].startswith(b"\x89PNG")
    assert "That is no proof of privacy." in page.text
    assert f"ε = {round_down(result.epsilon_if_gaussian)}" in page.text
    assert f"ε ≥ {round_down(result.epsilon_if_gaussian)}" not in page.text
    assert len(page.links) == 3
    for link in page.links:
        picture = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))
        assert ElementTree.fromstring(picture).tag.endswith("svg")
    fdp.write_report(result, tmp_path)
    assert files(tmp_path) == first


def test_a_runs_page_shows_its_findings_and_its_budget(tmp_path):
    train("fault=noise_50 training.batch_size=300", status=3, into=tmp_path, draw=True)
    found, page = report(tmp_path), Page(tmp_path)
    assert len(page.links) == 6
    assert sum(found["run"]["budget"].values()) == pytest.approx(0.05)
    assert all(wording.PARTS[part] in page.text for part in found["run"]["budget"])
    for text in (found["findings"][0]["message"], found["command"], "alone do not show it"):
        assert text in page.text


def test_a_run_names_the_test_that_took_its_last_look(tmp_path):
    line = "method=apt claim.mu=3 training.steps=13 audit.look_every=1"
    train(line, into=tmp_path)
    assert "The betting test's wealth" in (tmp_path / "report.txt").read_text("utf-8")
    found, page = report(tmp_path), Page(tmp_path)
    assert (found["method"]["name"], found["run"]["method"]) == ("betting", "apt")
    assert "inverting APT" not in page.text
    assert "2 more," in page.text


def test_a_run_without_scores_says_so(tmp_path):
    assert "no step could be scored" in train("privacy.max_grad_norm=1e39", status=2, into=tmp_path)
    assert report(tmp_path)["verdict"] == "inconclusive"
    assert "NaN or infinite" in Page(tmp_path).text


def test_users_text_stays_text(tmp_path, undrawn):
    result = fdp.audit(IN, OUT, claim=fdp.FunctionClaim(lambda alpha: 1 - alpha, name=HOSTILE))
    result = dataclasses.replace(result, notes=(HOSTILE,))
    fdp.write_report(result, tmp_path, command=HOSTILE, details={"<i>": HOSTILE, "b": "\udcff"})
    page = Page(tmp_path)
    assert page.text.count(HOSTILE) == 6
    assert not page.tags & {"script", "i"}
    assert all(link.startswith("data:") for link in page.links)


def test_no_file_holds_a_token(tmp_path, undrawn):
    result = fdp.audit(IN, OUT, claim=fdp.GaussianDP(1.5), method=fdp.Betting())
    details = {"data": "postgresql://me:made-up-b@db/records"}
    fdp.write_report(result, tmp_path, command="fit.py --token made-up-a --lr 3", details=details)
    assert report(tmp_path)["command"].endswith("--lr 3")
    assert not [name for name, content in files(tmp_path).items() if b"made-up" in content]


def test_infinite_values_become_null(tmp_path, undrawn):
    result = fdp.audit(IN, OUT, claim=fdp.ApproxDP(1, 1), method=fdp.Betting(), delta=0)
    fdp.write_report(result, tmp_path, details={"loss": float("nan")})
    found = report(tmp_path)
    assert [found["epsilon_if_gaussian"], found["details"]["loss"]] == [None, None]
    assert "ε = ∞" in Page(tmp_path).text


@pytest.mark.parametrize("scale", [0, 1e300])
def test_extreme_scores_can_be_drawn(scale, tmp_path):
    result = fdp.audit(IN * scale, OUT * scale, claim=fdp.GaussianDP(1.5), method=fdp.Betting())
    fdp.write_report(result, tmp_path)
    assert len(Page(tmp_path).links) == 3


@pytest.mark.parametrize("method", [fdp.Apt(), fdp.Betting()])
def test_an_auditor_with_no_or_few_pairs(method, tmp_path, undrawn):
    auditor = fdp.Auditor(claim=fdp.GaussianDP(1), method=method)
    with pytest.raises(fdp.InputError, match="nothing to report yet"):
        fdp.write_report(auditor.result(), tmp_path / "out")
    assert not (tmp_path / "out").exists()
    auditor.update(1.0, 0.0)
    fdp.write_report(auditor.result(), tmp_path)
    assert "too few scores" in report(tmp_path)["summary"]
    assert report(tmp_path)["verdict"] == "inconclusive"


def test_confidence_never_rounds_to_certainty():
    shares = [0.05, 0.98875, 0.9995, 1 - 1e-6]
    assert list(map(wording.percent, shares)) == ["5%", "98.9%", "99.95%", "99.9999%"]
