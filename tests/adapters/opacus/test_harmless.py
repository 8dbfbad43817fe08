"""The monitor neither ends a training nor gives its records away."""

import io
import pickle

import pytest
import torch
from torch.utils._pytree import tree_leaves

import fdp_torch as fdp
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.runtime.seeding import seed_global_generators
from tests.catalogue.field import sensitivity, updates
from tests.catalogue.field.training import Training
from tests.catalogue.opacus_setups import Loop, Setup
from tests.catalogue.passive import ending


def test_a_fault_of_the_monitors_own_makes_the_audit_inconclusive_and_no_more(monkeypatch):
    endings = []
    for is_watched in False, True:
        seed_global_generators(0, torch.device("cpu"))
        loop = Loop(Setup(), 0)
        monitor = loop.attach(passive=True) if is_watched else None
        loop.train(2)
        with monkeypatch.context() as patch:
            patch.setattr(TensorReader, "read", lambda *_: 1 / 0)
            loop.train(2)
        endings.append(ending(loop.model.parameters()))
    assert endings[0] == endings[1]
    with pytest.raises(AssertionError, match=r"^Inconclusive: the monitor failed at step 3"):
        monitor.report().assert_passed()


def test_what_on_step_raises_is_the_users_own():
    loop = Loop(Setup(), 0)
    loop.attach(on_step=lambda scores: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        loop.train(1)


def test_a_stream_that_cannot_be_written_is_a_warning(tmp_path):
    (tmp_path / "file").touch()
    loop = Loop(Setup(), 0)
    monitor = loop.attach(stream_to=tmp_path / "file" / "steps.bin")
    loop.train(2)
    assert [warning.kind for warning in monitor.report().warnings] == ["stream"]


@pytest.mark.parametrize("physical_batch_size", [1, 2, None])
def test_the_model_pickles_between_any_two_physical_batches(physical_batch_size):
    loop = Loop(Setup(batch_size=8, physical_batch_size=physical_batch_size), 0)
    loop.attach()
    backward, sizes = loop.backward, []
    loop.backward = lambda batch: (backward(batch), sizes.append(pickle.dumps(loop.model)))
    loop.train(2)
    assert not any(b"fdp_torch" in content for content in sizes)


def test_an_exceptions_own_words_reach_no_report_or_log(caplog):
    def probe(batch):
        raise ValueError("cannot parse 'Jane Doe'")

    loop = Loop(Setup(), 0)
    monitor = loop.attach(probe=probe)
    loop.train(2)
    text = f"{monitor.report().details()} {caplog.text} {monitor.state_dict()}"
    assert "ValueError in probe, test_harmless.py" in text
    assert "Jane" not in text


def test_a_finding_on_a_changed_record_quotes_none_of_its_tokens():
    torch.manual_seed(0)
    (finding,) = sensitivity.ghost_norm_ignores_repeats(True).audit(3).findings
    assert finding.replay["change"] == "every token set to one value"


def test_the_saved_state_holds_nothing_by_record():
    states = []
    for build in Training, lambda: updates.skipped_for_their_loss(False):
        torch.manual_seed(0)
        states.append(build().audit(12).state_dict())
    # Skipped batches add their count, and neither their indices nor their magnitudes.
    assert len(tree_leaves(states[1]["state"]["checks"])) == len(
        tree_leaves(states[0]["state"]["checks"])
    )
    assert not [x for x in tree_leaves(states[1]) if torch.is_tensor(x) and x.numel() == 512]
    torch.save(states[1], buffer := io.BytesIO())
    assert torch.load(io.BytesIO(buffer.getvalue()), weights_only=True).keys() == states[1].keys()


def test_a_monitors_report_asserts():
    loop = Loop(Setup(), 0)
    monitor = loop.attach()
    loop.train(40)
    report = monitor.report()
    assert type(report) is fdp.RunReport
    assert (report.views[0].sees, report.doubt, report.assert_passed()) == ("steps", None, None)
    loop.optimizer.attach_step_hook(None)
    loop.train(2)
    with pytest.raises(AssertionError, match="Violation found at step 41"):
        monitor.report().assert_passed()
