"""A framework's checkpoint holds a bookmark, and the audit's state lives and dies beside it."""

import json
import shutil
import stat
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import AsyncCheckpointIO
from opacus.optimizers import DPOptimizer
from transformers import TrainerCallback

import fdp_torch as fdp
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.integrations import lightning, transformers
from fdp_torch.integrations.saved_audit import Bookmark, StateFolder
from tests.catalogue.frameworks import lightning_setups, transformers_setups
from tests.catalogue.frameworks.common import broken_opacus, network, plain_loader
from tests.catalogue.missing_internals import hide

# Neither framework restores an accountant.
QUICK = {"report_dir": False, "probe": False, "accountant": False, "significance": 0.001}


class UnderLightning:
    callback = lightning.AuditCallback

    def train(self, callbacks, steps, resume=None, keep=-1, folder="run", **settings):
        torch.manual_seed(steps)
        saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=2, save_top_k=keep)
        return lightning_setups.fit(
            lightning_setups.MadePrivateBefore(),
            callbacks=[*callbacks, saver],
            max_steps=steps,
            ckpt_path=resume,
            enable_checkpointing=True,
            **settings,
        )

    def checkpoint(self, step):
        return Path(f"run/step={step}.ckpt")

    def held(self, checkpoint):
        return torch.load(checkpoint, weights_only=True)["callbacks"]["AuditCallback"]

    def as_released(self, checkpoint, state):
        content = torch.load(checkpoint, weights_only=True)
        content["callbacks"]["AuditCallback"] = state
        torch.save(content, checkpoint)


class Classifier(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network = network()

    def forward(self, input, label):
        return {"loss": torch.nn.functional.cross_entropy(self.network(input), label)}


class UnderTrainer:
    callback = transformers.AuditCallback

    def train(self, callbacks, steps, resume=None, keep=-1, **settings):
        torch.manual_seed(0)
        defaults = {"output_dir": "run", "save_strategy": "steps", "save_steps": 2}
        # On a GPU its resume in mid-epoch repeats a batch, which has a test of its own below.
        defaults["use_cpu"] = True
        return transformers_setups.with_engine(
            Classifier(),
            None,
            data=plain_loader().dataset,
            callbacks=callbacks,
            max_steps=steps,
            resume=resume and str(resume),
            save_total_limit=None if keep < 0 else keep,
            **defaults | settings,
        )

    def checkpoint(self, step):
        return Path(f"run/checkpoint-{step}")

    def held(self, checkpoint):
        (path,) = checkpoint.glob("*audit*")
        return json.loads(path.read_bytes())

    def as_released(self, checkpoint, state):
        (checkpoint / "privacy_audit.json").unlink()
        torch.save(state, checkpoint / "privacy_audit.pt")


@pytest.fixture(params=[UnderLightning, UnderTrainer])
def framework(request):
    return request.param()


def audited(framework, steps, *, options=None, **settings):
    audit = framework.callback(**QUICK | (options or {}))
    framework.train([audit], steps, **settings)
    return audit


def states(folder="run"):
    return sorted(Path(folder, "_privacy_audit", "states").iterdir())


def saved_steps():
    return sorted(int(path.name.split("-")[1]) for path in states())


def test_a_checkpoint_holds_the_id_the_step_and_the_verdict_and_no_more(framework):
    with broken_opacus("halved noise"):
        audited(framework, 2)
    held = framework.held(framework.checkpoint(2))
    assert list(held) == ["format_version", "id", "step", "violations"]
    assert (held["format_version"], held["step"]) == (1, 2)
    assert list(held["violations"]) == ["noise_scale", "one_step"]
    (state,) = states()
    assert stat.S_IMODE(state.stat().st_mode) == 0o600


def test_a_resumed_audit_is_the_one_that_began(framework):
    first = audited(framework, 4, options={"passive": False, "seed": 5})
    renamed = framework.checkpoint(2).rename("run/best")
    report = audited(framework, 6, resume=renamed).report
    report.assert_passed()
    assert (report.steps, report.settings) == (6, first.report.settings)
    # The renamed checkpoint has kept its state.
    assert audited(framework, 3, resume=renamed).report.steps == 3


def test_states_are_pruned_with_their_checkpoints(framework):
    audited(framework, 4, keep=1)
    assert saved_steps() == [4]
    audited(framework, 8, keep=1, resume=framework.checkpoint(4))
    # Lightning keeps the checkpoint that it has resumed from.
    assert saved_steps() == [step for step in (4, 6, 8) if framework.checkpoint(step).exists()]


def lose(path):
    shutil.rmtree(path.parent)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["state"]["scoreboard"]["total"].numpy().tobytes())] ^= 1
    path.write_bytes(content)


def drop_a_key(path):
    state = torch.load(path)
    del state["state"]["journal"]["findings"]
    torch.save(state, path)


class Hostile:
    def __reduce__(self):
        return open, ("unpickled", "w")


def replace_with_code(path):
    torch.save(Hostile(), path)


@pytest.mark.parametrize("harm", [lose, flip_a_bit, drop_a_key, replace_with_code])
def test_without_its_state_a_clean_audit_is_inconclusive_for_good(framework, harm, caplog):
    audited(framework, 2)
    harm(*states())
    assert audited(framework, 4, resume=framework.checkpoint(2)).report.inconclusive
    assert ("state is damaged" in caplog.text or ".pt is damaged" in caplog.text) == (harm != lose)
    assert not Path("unpickled").exists()
    later = audited(framework, 5, resume=framework.checkpoint(4)).report
    assert (later.steps, later.inconclusive) == (3, True)
    assert "state was not found" in later.doubt


def test_without_its_state_a_violation_stands_for_good(framework):
    with broken_opacus("halved noise"):
        audited(framework, 2)
    for step in 2, 4:
        lose(states()[0])
        report = audited(framework, step + 2, resume=framework.checkpoint(step)).report
        assert report.findings[0].check == "noise_scale"


def test_a_checkpoint_that_never_had_an_audit_is_inconclusive(framework):
    framework.train([], 2)
    assert audited(framework, 3, resume=framework.checkpoint(2)).report.inconclusive


def test_a_checkpoint_with_the_whole_state_in_it_resumes(framework):
    audited(framework, 2, options={"passive": False, "seed": 0})
    framework.as_released(framework.checkpoint(2), torch.load(*states()))
    lose(*states())
    report = audited(framework, 4, resume=framework.checkpoint(2)).report
    report.assert_passed()
    assert (report.steps, report.settings["passive"]) == (4, False)
    assert "state" not in framework.held(framework.checkpoint(4))


def test_a_state_that_cannot_be_saved_costs_no_checkpoint(framework, caplog):
    Path("run").mkdir()
    Path("run/_privacy_audit").touch()
    assert audited(framework, 2).report.steps == 2
    assert framework.held(framework.checkpoint(2))["step"] == 2
    assert "state was not saved" in caplog.text


def test_the_checkpoint_at_a_preemption_has_its_audit():
    class Preempt(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            jit = next(
                c for c in audit._trainer.callback_handler.callbacks if hasattr(c, "jit_manager")
            )
            jit.jit_manager.is_checkpoint_requested = state.global_step == 3

    audit, framework = transformers.AuditCallback(**QUICK), UnderTrainer()
    framework.train([Preempt(), audit], 8, save_strategy="no", enable_jit_checkpoint=True)
    report = audited(framework, 5, resume=framework.checkpoint(3)).report
    report.assert_passed()
    assert report.steps == 5


def test_a_checkpoint_that_is_saved_by_hand_after_training_has_its_audit():
    framework = UnderLightning()
    framework.train([lightning.AuditCallback(**QUICK)], 3).save_checkpoint("elsewhere/final.ckpt")
    report = audited(framework, 5, resume="elsewhere/final.ckpt").report
    assert (report.steps, len(report.looks), report.inconclusive) == (5, 2, False)


def test_a_remote_checkpoints_state_stays_on_this_machine(tmp_path):
    framework, remote = UnderLightning(), f"memory://{tmp_path.name}"
    audited(framework, 4, folder=remote, keep=1)
    (state,) = Path().rglob("*.pt")
    assert state.name.endswith("-4-step=4.ckpt.pt")
    audited(framework, 5, folder=remote, resume=f"{remote}/step=4.ckpt").report.assert_passed()


def test_checkpoints_that_are_written_in_the_background_keep_their_states():
    audited(UnderLightning(), 6, plugins=[AsyncCheckpointIO()])
    assert saved_steps() == [2, 4, 6]


def test_pruning_spares_other_audits_and_what_is_on_its_way():
    folder = StateFolder(Path("run"))
    for audit, step, name in ("b", 1, "other"), ("a", 1, "gone"), ("a", 2, "last"):
        folder.save(Bookmark(audit, step), name, {})
    folder.save(Bookmark("a", 3), "last", {})
    folder.save(Bookmark("a", 4), "coming", {})
    Path("run/last").touch()
    folder.prune("a", all_are_written=False)
    assert [path.stem for path in states()] == ["a-3-last", "a-4-coming", "b-1-other"]
    folder.prune("a", all_are_written=True)
    assert [path.stem for path in states()] == ["a-3-last", "b-1-other"]


@pytest.mark.parametrize(
    "change",
    [{"id": "../x"}, {"step": "2"}, {"step": -1}, {"violations": ["?"]}, {"violations": 1}],
)
def test_a_damaged_bookmark_is_named(change):
    stored = {"format_version": 1, "id": "0123abcd", "step": 2, "violations": ["clipping"]}
    assert Bookmark.from_dict(stored) == Bookmark("0123abcd", 2, ("clipping",))
    with pytest.raises(fdp.InputError, match="is damaged"):
        Bookmark.from_dict(stored | change)


def test_a_resume_in_mid_epoch_gets_no_warning(framework, monkeypatch):
    # Forty batches an epoch, so that some that are passed over have the size of a later one.
    monkeypatch.setattr("tests.catalogue.frameworks.common.RECORDS", 1280)
    monkeypatch.setattr("tests.catalogue.frameworks.common.RATE", 1 / 40)
    options = {"look_every": 1000}
    audited(framework, 30, options=options)
    for step in 20, 30:
        report = audited(framework, 42, options=options, resume=framework.checkpoint(step)).report
        assert (report.steps, report.findings, report.warnings) == (42, (), ())


@pytest.mark.parametrize("ignore_data_skip", [False, True])
def test_a_batch_that_the_trainer_repeats_after_a_resume_is_found(ignore_data_skip, monkeypatch):
    """As on a GPU, neither noise nor dropout draws from the generator of the sampler."""
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda _, features: features)
    noise = torch.Generator().manual_seed(1)
    monkeypatch.setattr(DPOptimizer, "generator", property(lambda _: noise, lambda *_: None), False)
    trained_on = []
    forward = Classifier.forward

    def noting(self, input, label):
        if torch.is_grad_enabled() and not in_sandbox():
            trained_on.append(input.sum().item())
        return forward(self, input, label)

    monkeypatch.setattr(Classifier, "forward", noting)
    framework = UnderTrainer()
    audited(framework, 2)
    resumed = audited(
        framework, 6, resume=framework.checkpoint(2), ignore_data_skip=ignore_data_skip
    )
    found = [finding.check for finding in resumed.report.findings]
    expected = (6, []) if ignore_data_skip else (5, ["replayed_batches"])
    assert len(trained_on) == 6
    assert (len(set(trained_on)), found) == expected


@pytest.mark.parametrize(
    ("framework", "name"),
    [
        (UnderLightning(), "filepath"),
        (UnderTrainer(), "_get_output_dir"),
        (UnderTrainer(), "resume_from_checkpoint"),
    ],
)
def test_a_resume_is_inconclusive_if_a_private_part_is_missing(framework, name, monkeypatch):
    hide(monkeypatch, name)
    audited(framework, 2).report.assert_passed()
    report = audited(framework, 4, resume=framework.checkpoint(2)).report
    assert (report.steps, report.inconclusive) == (2, True)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (None, None),
        ("_combined_loader", "repeated_record"),
        ("_sampler_iter", "repeated_record"),
        ("_loggers", "sensitivity"),
        ("_on_before_batch_transfer", "sensitivity"),
    ],
)
def test_what_needs_a_missing_part_of_lightning_is_not_tested(name, kind, monkeypatch):
    hide(monkeypatch, name)
    report = audited(UnderLightning(), 7, options={"probe": True}).report
    untested = {entry.check for entry in report.coverage if entry.status == "not_tested"}
    assert untested & {"repeated_record", "sensitivity"} == {kind} - {None}
    assert not report.violated
