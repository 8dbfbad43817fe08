from pathlib import Path

import pytest

from tests.catalogue.frameworks.common import FAULTS, broken_opacus

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
# tests/outside/test_pretrained.py runs these.
DOWNLOADING = {"fine_tune_distilgpt2"}


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("fdp_torch.report.files._save", lambda *_, **__: Path())


def run(name, old="", new=""):
    source, names = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8"), {"__name__": name}
    assert old in source
    exec(compile(source.replace(old, new), name, "exec"), names)
    return names["report"]


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - DOWNLOADING)
)
def test_an_example_raises_no_alarm(name, capsys):
    report = run(name)
    assert report.steps >= 16
    assert not report.findings
    assert "No violation found" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["opacus_loop", "lightning_module", "huggingface_lora"])
def test_an_example_stops_on_halved_noise(name):
    with broken_opacus("halved noise"):
        report = run(name)
    assert (report.steps, report.findings[0].check) == (1, "noise_scale")


def test_the_federated_client_is_caught_when_it_seeds_each_round():
    start = "def fit(self, weights):"
    report = run("federated_client", start, f"{start}\n        torch.manual_seed(7)")
    assert (report.findings[0].check, report.findings[0].step) == ("repeated_noise", 9)


def test_the_hand_written_loop_is_caught_when_it_forgets_to_clip():
    report = run("hand_written_loop", "(CLIP / norms).clamp(max=1)", "torch.ones_like(norms)")
    assert report.findings[0].step == 1
    assert report.findings[0].check in FAULTS["no clipping"]
