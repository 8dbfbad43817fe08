"""A private part that a library drops gives "not tested", and neither a crash nor a pass."""

import re
from pathlib import Path

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.instrument.probing import sandbox
from fdp_torch.runtime import internals
from fdp_torch.runtime.internals import MissingInternalError, imported
from fdp_torch.runtime.internals.torch_ import add_each
from tests.catalogue.missing_internals import hide
from tests.catalogue.opacus_setups import Loop, Setup
from tests.catalogue.passive import loop_ending, seed_everything

SETUP = Setup(grad_scaler=True, random=True)


def ending_and_report(*, watched):
    seed_everything(0)
    loop = Loop(SETUP, 0)
    monitor = loop.attach(look_every=1000, significance=0.001) if watched else None
    loop.train(3)
    return loop_ending(loop), monitor and monitor.report()


def statuses(report):
    return {entry.check: entry.status for entry in report.coverage}


def test_what_is_gone_can_be_imported_and_derived_from_but_not_used():
    class Derived(imported("torch.utils.no_such_module", "Base")):
        pass

    for use in imported("torch", "_no_such_function"), Derived:
        with pytest.raises(MissingInternalError, match=r"needs torch.*no_such"):
            use()


@pytest.fixture(scope="module")
def whole():
    return ending_and_report(watched=False)[0], statuses(ending_and_report(watched=True)[1])


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("_schema", "clipping"),
        ("_module", "sensitivity"),
        ("_forward_hooks", "noise_scale"),
        ("_scale", "noise_scale"),
        ("_is_last_step_skipped", "carried_gradient"),
        ("_non_persistent_buffers_set", "unnoised_state"),
    ],
)
def test_the_training_ends_alike_and_the_check_has_not_passed(name, kind, whole, monkeypatch):
    monkeypatch.setattr("fdp_torch.instrument.probing.operators._known_traits", {})
    hide(monkeypatch, name)
    ending, report = ending_and_report(watched=True)
    assert (ending, whole[1][kind]) == (whole[0], "passed")
    assert statuses(report)[kind] == "not_tested"
    assert not report.violated
    assert report.inconclusive


def test_without_a_dispatch_mode_no_code_of_the_users_is_run(whole, monkeypatch):
    monkeypatch.setattr(sandbox, "GuardedOperators", imported("torch", "NoSuchMode"))
    ending, report = ending_and_report(watched=True)
    assert (ending, report.inconclusive) == (whole[0], True)
    assert "NoSuchMode" in report.doubt


def test_tensors_are_added_one_by_one_where_torch_cannot_add_all_at_once(monkeypatch):
    monkeypatch.delattr(torch, "_foreach_add_")
    targets = [torch.zeros(2), torch.ones(1)]
    add_each(targets, [torch.ones(2), torch.ones(1)])
    assert torch.cat(targets).tolist() == [1, 1, 2]


def test_no_other_module_imports_a_private_part():
    package = Path(fdp.__file__).parent
    libraries = "torch|numpy|opacus|lightning|pytorch_lightning|transformers|hydra"
    private = re.compile(rf"^ *from ({libraries})\b(\S*\._| import _|\S* import (\w+, )*_)", re.M)
    sources = [*package.rglob("*.py"), *(package.parent / "training").rglob("*.py")]
    found = {path.parent for path in sources if private.search(path.read_text(encoding="utf-8"))}
    assert found == {Path(internals.__file__).parent}
