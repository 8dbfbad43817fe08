import csv
import io
import json
import sys

import lightning
import opacus.privacy_engine
import pytest
import torch
import torchmetrics
from opacus.lightning import DPLightningDataModule
from pytorch_lightning.callbacks import ModelCheckpoint

import fdp_torch as fdp
from fdp_torch.integrations.lightning import AuditCallback
from tests.catalogue.frameworks import lightning_setups as setups
from tests.catalogue.frameworks.common import broken_opacus

QUICK = {"report_dir": False, "probe": False}


def checks(audit):
    return [finding.check for finding in audit.report.findings]


@pytest.mark.usefixtures("delivered")
def test_it_stops_logs_and_writes_the_report(tmp_path):
    audit = AuditCallback(stop_on_violation=True, probe=False)
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path, version=0)
    with broken_opacus("halved noise"):
        trainer = setups.fit(
            setups.MadePrivateBefore(),
            callbacks=[audit],
            max_steps=8,
            logger=logger,
            log_every_n_steps=1,
        )
    assert trainer.global_step == 1
    folder = tmp_path / "lightning_logs" / "version_0"
    report = json.loads((folder / "privacy_audit" / "report.json").read_text(encoding="utf-8"))
    assert report["findings"][0]["check"] == "noise_scale"
    first, last = csv.DictReader((folder / "metrics.csv").read_text().splitlines())
    assert first["privacy_audit/violated"] == "1.0"
    assert float(last["privacy_audit/mu_lower"]) == audit.report.mu_lower


class Bookkeeping:
    """Notes all that a step may note."""

    def on_fit_start(self):
        self.calls, self.sizes = 0, []
        self.rows = torchmetrics.SumMetric()

    def training_step(self, batch):
        self.calls += 1
        self.sizes.append(len(batch["label"]))
        self.rows.update(len(batch["label"]))
        self.log("rows", float(len(batch["label"])), on_epoch=True, reduce_fx="sum")
        self.logger.log_metrics({"direct": 1}, step=self.global_step)
        return super().training_step(batch)


@pytest.mark.parametrize("kind", [setups.MadePrivateBefore, setups.ManualGhost])
def test_the_probe_leaves_no_trace(kind, tmp_path):
    def run(probe):
        torch.manual_seed(0)
        module, backwards = type("Module", (Bookkeeping, kind), {})(), []
        listener = lightning.pytorch.callbacks.LambdaCallback(
            on_after_backward=lambda *_: backwards.append(1)
        )
        logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
        callbacks = [AuditCallback(probe=probe, report_dir=False), listener]
        trainer = setups.fit(module, callbacks=callbacks, max_steps=3, logger=logger)
        with open(logger.experiment.metrics_file_path) as file:
            logged = file.read()
        noted = module.calls, module.sizes, float(module.rows.compute()), len(backwards), logged
        weights = torch.nn.utils.parameters_to_vector(module.parameters()).tolist()
        return noted, weights, trainer.global_step, module.optimizer.param_groups[0]["lr"]

    assert run(probe=True) == run(probe=False)


@pytest.mark.parametrize("probe", [True, False])
def test_the_probe_is_the_users_step_with_its_batch_hooks(probe):
    class Augmenting(setups.MadePrivateBefore):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return {key: value.repeat_interleave(3, dim=0) for key, value in batch.items()}

    audit = AuditCallback(probe=probe, report_dir=False)
    setups.fit(Augmenting(), callbacks=[audit], max_steps=1)
    assert ("sensitivity" in checks(audit)) == probe


@pytest.mark.parametrize("accountant", [None, False])
def test_it_finds_an_accountant_whose_hook_was_replaced(accountant):
    class Unhooked(setups.WithDataModule):
        def on_train_start(self):
            self.trainer.optimizers[0].attach_step_hook(lambda _: None)

    audit = AuditCallback(accountant=accountant, **QUICK)
    data = DPLightningDataModule(setups.Data())
    setups.fit(Unhooked(), data=data, callbacks=[audit], max_steps=4)
    assert checks(audit) == ["accounting"] * (accountant is None)


def test_it_audits_the_loader_that_lightning_draws_from():
    audit = AuditCallback(**QUICK)
    setups.fit(setups.WithDataModule(), data=setups.Data(), callbacks=[audit], max_steps=24)
    assert checks(audit) == ["not_poisson"]


def test_it_sees_the_records_of_the_first_epoch():
    class Repeating(setups.SplitPoissonSampler):
        def __iter__(self):
            return ([batch[0], *batch] for batch in super().__iter__())

    loader = torch.utils.data.DataLoader(setups.records(), batch_sampler=Repeating(1))
    audit = AuditCallback(**QUICK)
    module = setups.MadePrivateBefore(loader, poisson_sampling=False)
    setups.fit(module, callbacks=[audit], max_epochs=1)
    assert "twice" in audit.report.findings[0].message


class Resumable(setups.WithDataModule):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["accountant"] = self.engine.accountant.state_dict()

    def on_load_checkpoint(self, checkpoint):
        self.engine.accountant.load_state_dict(checkpoint["accountant"])


@pytest.mark.parametrize(
    ("kind", "seed", "found"),
    [
        (Resumable, 1, []),
        (Resumable, 0, ["repeated_noise"]),
        (setups.WithDataModule, 1, ["accounting"]),
    ],
)
def test_it_resumes_within_an_epoch_and_finds_what_was_not_restored(kind, seed, found, tmp_path):
    def run(seed, **settings):
        torch.manual_seed(seed)
        audit, saver = AuditCallback(**QUICK), ModelCheckpoint(tmp_path, "{step}")
        settings |= {"callbacks": [audit, saver], "enable_checkpointing": True}
        setups.fit(kind(), data=DPLightningDataModule(setups.Data()), **settings)
        return audit

    run(0, max_steps=3)
    audit = run(seed, max_steps=6, ckpt_path=tmp_path / "step=3.ckpt")
    assert (audit.report.steps, checks(audit)[:1]) == (6, found)
    assert not audit.report.warnings


def test_testing_from_a_checkpoint_keeps_the_finished_report(tmp_path):
    class Tested(setups.MadePrivateBefore):
        def test_step(self, batch):
            pass

    audit, module = AuditCallback(**QUICK), Tested()
    trainer = setups.fit(module, callbacks=[audit], max_steps=2)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    report = audit.report
    trainer.test(module, module.loader, ckpt_path=tmp_path / "last.ckpt", verbose=False)
    assert audit.report is report is not None


def test_a_report_that_cannot_be_written_does_not_end_the_script(tmp_path, capsys):
    (tmp_path / "file").touch()
    audit = AuditCallback(report_dir=tmp_path / "file" / "report", probe=False, significance=0.001)
    setups.fit(setups.MadePrivateBefore(), callbacks=[audit], max_steps=1)
    printed = capsys.readouterr()
    assert "No violation found" in printed.out
    assert "was not saved" in printed.err


@pytest.mark.usefixtures("delivered")
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_report_that_cannot_be_printed_is_still_written(is_closed, tmp_path, monkeypatch):
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    if is_closed:
        stdout.close()
    monkeypatch.setattr(sys, "stdout", stdout)
    audit = AuditCallback(report_dir=tmp_path / "report", probe=False)
    setups.fit(setups.MadePrivateBefore(), callbacks=[audit], max_steps=1)
    assert (tmp_path / "report" / "report.json").exists()


def test_bad_wiring_is_refused_with_the_cause():
    class NotPrivate(setups.WithDataModule):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    with pytest.raises(fdp.InputError, match="steps Adam, and has no Opacus DPOptimizer"):
        setups.fit(NotPrivate(), data=setups.Data(), callbacks=[AuditCallback()], max_steps=1)
    with pytest.raises(fdp.InputError, match="canarys"):
        AuditCallback(canarys=500)


@pytest.mark.parametrize(("epochs", "found"), [(1, []), (3, ["promise"])])
def test_a_run_is_held_to_the_target_that_it_gives_while_it_is_set_up(epochs, found):
    class WithTarget(setups.WithDataModule):
        def configure_optimizers(self):
            return self.engine.make_private_with_epsilon(
                module=self,
                optimizer=torch.optim.SGD(self.parameters(), lr=0.1),
                data_loader=self.trainer.fit_loop._data_source.dataloader(),
                target_epsilon=2.0,
                target_delta=1e-5,
                epochs=1,
                max_grad_norm=1.0,
            )[1]

    search = opacus.privacy_engine.get_noise_multiplier
    audit = AuditCallback(seed=0, **QUICK)
    data = DPLightningDataModule(setups.Data())
    setups.fit(WithTarget(), data=data, callbacks=[audit], max_epochs=epochs)
    assert (checks(audit), audit.report.promise.source) == (found, "target")
    assert opacus.privacy_engine.get_noise_multiplier is search
