"""What a report says was tested, and that a check which breaks never ends the training."""

import ast
import copy
import json
import pickle
from pathlib import Path

import pytest
from opacus.utils.uniform_sampler import UniformWithReplacementSampler

import fdp_torch as fdp
from fdp_torch.monitor.checks import CHECKS
from fdp_torch.monitor.checks.noise import NoiseMoments
from fdp_torch.results.kinds import KINDS
from fdp_torch.watch.twins.statements import KINDS as TWIN_KINDS
from tests.catalogue.opacus_setups import Loop, Setup

QUICK = {"look_every": 1000, "significance": 0.001, "method": fdp.Apt()}
LIBRARY = Path(fdp.__file__).parent


def untested(steps=10, setup=Setup(), **options):  # noqa: B008
    loop = Loop(setup, 0)
    monitor = loop.attach(**QUICK | options)
    loop.train(steps)
    report = monitor.report()
    assert not report.findings
    return {e.check: e.reason for e in report.coverage if e.status == "not_tested"}


@pytest.mark.parametrize(
    ("options", "kinds", "words"),
    [
        ({}, set(), ""),
        ({"probe": None}, {"sensitivity"}, "give attach a probe"),
        (
            {"probe": None, "setup": Setup(mode="ghost")},
            {"sensitivity", "clipping_not_per_record", "carried_gradient"},
            "probe",
        ),
        ({"probe": lambda batch: 1 / 0}, {"sensitivity"}, "ZeroDivisionError"),
        ({"probe": lambda batch: None}, {"sensitivity"}, "must call backward"),
        ({"accountant": None}, {"accounting", "stated_epsilon"}, "give attach the accountant"),
        ({"one_step": False}, {"one_step"}, "is off"),
        ({"steps": 8}, {"unequal_rates", "skipped_step"}, "at least 10 steps"),
        (
            {"direct_checks": False},
            {kind for check in CHECKS for kind in check.covers} - {"one_step", "processes_alike"},
            "are off",
        ),
    ],
)
def test_coverage_follows_from_the_set_up(options, kinds, words):
    found = untested(**options)
    assert found.keys() == kinds
    assert all(words in reason for reason in found.values())


def test_a_check_that_raises_is_not_tested(monkeypatch):
    monkeypatch.setattr(NoiseMoments, "examine", lambda *_: (1 / 0 for _ in "x"))
    found = untested()
    assert found.keys() == set(NoiseMoments.covers)
    assert "ZeroDivisionError" in found["noise_scale"]


def test_every_kind_has_a_check():
    covered = {kind for check in CHECKS for kind in check.covers} | {*TWIN_KINDS}
    assert covered == set(KINDS) - {"whole_run", "promise", "preprocessing"}


def test_terminal_page_and_json_show_each_kind_and_the_remedy(tmp_path):
    loop = Loop(Setup(sigma=0.5), 0)
    loop.optimizer.attach_step_hook(
        lambda _: loop.engine.accountant.step(noise_multiplier=1, sample_rate=1 / 8)
    )
    monitor = loop.attach(probe=None, **QUICK)
    loop.train(2)
    report = monitor.report()
    fdp.write_report(report, tmp_path)
    stored, page = (
        json.loads((tmp_path / "report.json").read_text("utf-8")),
        (tmp_path / "report.html").read_text("utf-8"),
    )
    statuses = {entry["check"]: entry["status"] for entry in stored["coverage"]}
    assert [statuses[k] for k in ("noise_scale", "clipping", "sensitivity")] == [
        "failed",
        "passed",
        "not_tested",
    ]
    assert stored["findings"][0]["remedy"] == report.findings[0].remedy != ""
    for text in (report.details(), page.replace("&#39;", "'")):
        assert all(entry["title"] in text for entry in stored["coverage"])
        assert all(
            words in text for words in (report.findings[0].remedy, "learning rate", "set's size")
        )
    order = [
        page.index(words)
        for words in (
            "was accounted",
            "Violation found",
            "to do next",
            "was not tested",
            "The statistics",
        )
    ]
    assert order == sorted(order)


def test_batches_that_are_drawn_by_index_are_followed_once_they_are_named():
    for named in (False, True):
        loop = Loop(Setup(), 0)
        monitor = loop.attach(**QUICK)
        sampler = UniformWithReplacementSampler(num_samples=512, sample_rate=1 / 8, steps=10)
        for indices in sampler:
            if named:
                monitor.note_batch(indices)
            loop.optimizer.zero_grad()
            loop.backward(loop.loader.dataset[indices])
            loop.optimizer.step()
        assert any("note_batch" in entry for entry in monitor.report().not_tested) != named
    with pytest.raises(fdp.InputError, match="from 0 to 511"):
        monitor.note_batch([512])


def test_the_sampler_copies_and_pickles_as_its_own_class_and_gets_it_back():
    loop = Loop(Setup(), 0)
    monitor, sampler = loop.attach(), loop.loader.batch_sampler
    twins = copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler))
    assert [(type(twin), twin.sample_rate) for twin in twins] == [
        (UniformWithReplacementSampler, 1 / 8)
    ] * 2
    monitor.detach()
    assert type(sampler) is UniformWithReplacementSampler


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("monitor", ("opacus", "fdp_torch.adapters", "fdp_torch.report")),
        ("storage", ("fdp_torch.canaries", "fdp_torch.monitor", "fdp_torch.adapters")),
        ("report", ("fdp_torch.adapters",)),
    ],
)
def test_no_import_runs_back_up(folder, forbidden):
    nodes = [
        n
        for p in (LIBRARY / folder).rglob("*.py")
        for n in ast.walk(ast.parse(p.read_text("utf-8")))
    ]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert "fdp_torch.errors" in names
    assert not [name for name in names if name.startswith(forbidden)]
