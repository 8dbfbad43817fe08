"""The stream of step scores, as a user takes it."""

import torch
from opacus import PrivacyEngine

import fdp_torch as fdp
from tests.sequential.test_planning import trained
from tests.test_manual import DOCS, python_blocks


def test_a_callback_may_change_its_tensors():
    def overwrite(scores):
        for tensor in scores.released, scores.residual, scores.took_part, scores.member:
            tensor.zero_()

    alone, called = (trained(1.0, 0.5, 3, canaries=200, on_step=hook) for hook in (None, overwrite))
    assert torch.equal(called.canaries.member, alone.canaries.member)
    assert torch.equal(called.report().whole_run.in_scores, alone.report().whole_run.in_scores)


def test_the_manuals_example_gets_the_same_scores_live_and_stored(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (example,) = (block for block in python_blocks(DOCS / "monitor.md") if "on_step" in block)
    torch.manual_seed(0)
    model = torch.nn.Linear(1000, 2)
    data = torch.utils.data.TensorDataset(torch.randn(80, 1000), torch.randint(2, (80,)))
    model, optimizer, data_loader = PrivacyEngine(accountant="rdp").make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=0.1),
        data_loader=torch.utils.data.DataLoader(data, batch_size=20),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
    )

    def train():
        for inputs, labels in data_loader:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()

    names = {"fdp": fdp, "torch": torch, **locals()}
    exec(example.replace("...", "train()"), names)
    assert torch.allclose(names["totals"], names["own"], atol=1e-5)
    assert names["stored"].member.tolist() == names["monitor"].canaries.member.tolist()
    last_step, _, _, audited = capsys.readouterr().out.splitlines()[3:7]
    step, mu = last_step.split()
    assert step == "4"
    assert 0.35 < float(mu) < 0.65
    assert audited.startswith("Audited: ε ≥")
