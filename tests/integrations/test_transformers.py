import collections
import copy
import json
from pathlib import Path
from unittest import mock

import pytest
import torch
from huggingface_hub.utils import filter_repo_objects
from transformers import TrainerCallback

import fdp_torch as fdp
from fdp_torch.integrations.transformers import AuditCallback
from tests.catalogue.frameworks import transformers_setups as setups
from tests.catalogue.frameworks.common import broken_opacus

QUICK = {"report_dir": False, "probe": False}
with_lora = setups.SETUPS["BERT with LoRA"]


class Logger(TrainerCallback):
    def __init__(self):
        self.rows = []

    def on_log(self, args, state, control, logs, **_):
        self.rows.append(dict(logs))


@pytest.mark.usefixtures("delivered")
def test_it_stops_logs_and_writes_the_report(tmp_path):
    audit, logger = AuditCallback(stop_on_violation=True, probe=False), Logger()
    with broken_opacus("halved noise"):
        trainer = with_lora(
            callbacks=[logger, audit], max_steps=8, logging_steps=1, output_dir=tmp_path
        )
    assert trainer.state.global_step == 1
    report = json.loads((tmp_path / "_privacy_audit" / "report.json").read_text(encoding="utf-8"))
    assert report["findings"][0]["check"] == "noise_scale"
    for step, summary in logger.rows, trainer.state.log_history:
        assert step["loss"] > 0
        assert step["privacy_audit/violated"] == 1
        assert summary["privacy_audit/mu_lower"] == audit.report.mu_lower


class Bookkeeping(setups.OwnLoaderTrainer):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.tokens, self.noted = 0, {"train": collections.defaultdict(list)}

    def compute_loss(self, model, inputs, **kwargs):
        self.tokens += inputs["input_ids"].numel()
        self.noted["train"]["rows"].append(len(inputs["input_ids"]))
        self.log({"tokens": self.tokens})
        return super().compute_loss(model, inputs, **kwargs)


def test_the_probe_leaves_no_trace():
    def run(probe):
        torch.manual_seed(0)
        audit = AuditCallback(probe=probe, report_dir=False)
        trainer = with_lora(callbacks=[audit], max_steps=2, kind=Bookkeeping, logging_steps=1)
        weights = torch.nn.utils.parameters_to_vector(trainer.model.parameters()).tolist()
        return trainer.tokens, trainer.noted, trainer.state.log_history[:-1], weights

    assert run(probe=True) == run(probe=False)


def test_the_probe_is_the_users_step():
    class Augmenting(setups.OwnLoaderTrainer):
        def training_step(self, model, inputs, *args):
            copies = {key: value.repeat_interleave(3, dim=0) for key, value in inputs.items()}
            return super().training_step(model, copies, *args)

    audit = AuditCallback(report_dir=False)
    with_lora(callbacks=[audit], max_steps=1, kind=Augmenting)
    assert audit.report.findings[0].check == "sensitivity"


@pytest.mark.parametrize("bf16", [False, True])
def test_the_trainers_own_mean_over_tokens_is_not_cleared(bf16):
    audit = AuditCallback(report_dir=False)
    setups.with_engine(
        setups.language_model(),
        setups.with_next_tokens,
        callbacks=[audit],
        max_steps=3,
        bf16=bf16,
        use_cpu=True,
    )
    assert "not the sum of its records' parts" in audit.report.warnings[0]


def test_it_finds_the_accountant_of_another_callback(monkeypatch):
    monkeypatch.setattr(setups.SkipAndAccount, "on_step_end", setups.ClearGradients.on_step_end)
    audit = AuditCallback(**QUICK)
    setups.SETUPS["gradient accumulation, accounted by a callback"](callbacks=[audit], max_steps=4)
    assert audit.report.findings[0].check == "accounting"


@pytest.fixture
def checkpoint(tmp_path):
    """Of a run that had a fault, which a resumed audit must still know."""
    audit = AuditCallback(accountant=False, **QUICK)
    with broken_opacus("halved noise"):
        with_lora(
            callbacks=[audit], max_steps=2, output_dir=tmp_path, save_strategy="steps", save_steps=2
        )
    return tmp_path / "checkpoint-2"


@pytest.mark.parametrize("moved", [False, True])
def test_it_resumes_from_the_checkpoint_that_the_trainer_does(checkpoint, moved, tmp_path):
    audit = AuditCallback(accountant=False, **QUICK)
    resume = str(checkpoint.rename(tmp_path / "elsewhere")) if moved else True
    with_lora(
        callbacks=[audit],
        max_steps=4,
        output_dir=tmp_path,
        resume=resume,
        restore_callback_states_from_checkpoint=moved,
    )
    assert (audit.report.steps, audit.report.findings[0].step) == (4, 1)


@pytest.mark.parametrize("resumed", [False, True])
def test_it_audits_the_final_weights_in_one_call(resumed, tmp_path):
    def train(model, **more):
        options = {"output_dir": tmp_path, "save_strategy": "steps", "save_steps": 2} | more
        setups.with_engine(model, setups.with_classes, callbacks=[audit], **options)

    audit, model = AuditCallback(canaries=600, passive=False, **QUICK), setups.classifier()
    initial = copy.deepcopy(model)
    with pytest.raises(fdp.InputError, match="needs a finished training"):
        audit.audit_weights()
    train(model, max_steps=2)
    if resumed:
        # Only the matrices that began at zero are then known.
        train(model := initial, max_steps=3, resume=True)
        initial = None
    found = audit.audit_weights().whole_run
    expected = fdp.audit_weights(audit.monitor.canaries, initial, model).whole_run
    assert torch.equal(found.in_scores, expected.in_scores)
    assert found.claim == audit.report.whole_run.claim


class LoggingItsLoss(setups.OwnLoaderTrainer):
    def training_step(self, *args):
        train_loss = super().training_step(*args)
        self.log({"train_loss": float(train_loss), "train_runtime": 1.0})
        return train_loss


def test_the_audit_outlasts_whatever_the_script_logs(monkeypatch):
    delivered = []
    monkeypatch.setattr(
        "fdp_torch.integrations.base.deliver", lambda *given: delivered.append(given)
    )
    audit = AuditCallback(**QUICK)
    trainer = with_lora(callbacks=[audit], max_steps=4, kind=LoggingItsLoss)
    assert (audit.report.steps, len(delivered)) == (4, 1)
    assert "privacy_audit/mu_lower" in trainer.state.log_history[-1]


@pytest.mark.usefixtures("delivered")
def test_the_hub_gets_nothing_of_the_audit_but_its_bookmark(tmp_path, monkeypatch):
    uploaded = set()

    def upload_folder(*, folder_path, ignore_patterns=None, **_):
        names = [str(path.relative_to(folder_path)) for path in Path(folder_path).rglob("*.*")]
        uploaded.update(filter_repo_objects(names, ignore_patterns=ignore_patterns))
        return mock.Mock()

    hub = mock.Mock(upload_folder=upload_folder)
    hub.create_repo.return_value.repo_id = "tests/model"
    monkeypatch.setattr("transformers.trainer.hf_api", lambda: hub)
    monkeypatch.setattr("transformers.Trainer.create_model_card", lambda *_, **__: None)
    settings = {"push_to_hub": True, "hub_strategy": "checkpoint", "output_dir": tmp_path / "run"}
    settings |= {"save_strategy": "steps", "save_steps": 2}
    with_lora(callbacks=[AuditCallback(probe=False)], max_steps=2, **settings).push_to_hub()
    assert (tmp_path / "run" / "_privacy_audit" / "report.json").exists()
    assert {"optimizer.pt", "adapter_model.safetensors"} <= uploaded
    assert [name for name in uploaded if "audit" in name] == ["privacy_audit.json"]
