"""The test of preprocessing on functions that stand for scripts, run in this process."""

import os

import numpy as np
import pandas as pd
import pytest

from fdp_torch.results import findings
from fdp_torch.results.causes import diagnose
from fdp_torch.results.coverage import derive_coverage
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.findings import Finding, Untested
from fdp_torch.watch import further_runs
from fdp_torch.watch.preprocessing.audit import audit_preprocessing
from tests.catalogue.watch import tables
from tests.catalogue.watch.tables import CORRECT, FAULTY
from tests.watch.twins.in_process import Twinned

PASSED = findings.Tested("preprocessing")
QUICK = {
    "standardised_after_a_stratified_split",
    "filled_in_by_the_median",
    "principal_components_of_two_files",
    "class_weights_after_a_stratified_split",
    "rare_class_copied",
    "stratified_split",
    "filtered_before_a_split",
    "encoded_labels",
    "scaled_by_another_hospital",
}


def marked(names):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in names]


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables")
    tables.write_files(path)
    contents = {file: file.read_bytes() for file in path.iterdir()}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        # A device test that ran earlier in this process would rule out the far records.
        patch.setattr("fdp_torch.watch.twins.run.has_begun_accelerator", lambda: False)
        yield path
    assert all(file.read_bytes() == content for file, content in contents.items())


class Audited:
    def __init__(self, script, files=(), declared=()):
        twinned = Twinned(script, declared)
        assert not twinned.findings
        earlier = len(twinned.runs)
        self.said = audit_preprocessing(twinned.audit, list(map(os.path.realpath, files)), declared)
        self.runs = len(twinned.runs) - earlier
        self.findings = [each for each in self.said if isinstance(each, Finding)]
        self.gaps = [each.gap for each in self.said if isinstance(each, Untested)]
        assert not any(word in repr(self.said) for word in (*tables.WARDS, "fdpnewword"))


@pytest.mark.parametrize("name", marked(FAULTY))
def test_what_follows_one_record_is_found(name):
    script, check, words = FAULTY[name]
    audited = Audited(script)
    assert [finding.check for finding in audited.findings] == [check], audited.said
    assert words in audited.findings[0].message
    assert PASSED not in audited.said
    coverage = derive_coverage(Evidence(statements=tuple(audited.said)), diagnose(audited.findings))
    assert {entry.check: entry.status for entry in coverage}["preprocessing"] == "failed"


@pytest.mark.parametrize("name", marked(CORRECT))
def test_a_correct_script_passes(name):
    audited = Audited(CORRECT[name])
    assert PASSED in audited.said, audited.said
    assert not audited.findings


def test_a_script_that_reads_no_file_costs_no_run_and_blocks_nothing():
    audited = Audited(lambda: tables.train_on(tables.records(100, seed=0)))
    assert audited.runs == 0
    assert [gap.blocks_pass for gap in audited.gaps] == [False]


@pytest.mark.parametrize("reads_a_file", [True, False])
def test_a_changed_file_makes_up_for_a_data_set_that_cannot_be_changed(reads_a_file, monkeypatch):
    def script():
        table = tables.read() if reads_a_file else tables.records(100, seed=0)
        tables.train(list(tables.tensors(table[tables.LABS].clip(0, 100) / 100, table["ill"])))

    twinned = Twinned(script)
    assert "only as the loader gives it" in twinned.gaps["fitted_on_data"].text
    monkeypatch.setattr(further_runs, "probe_loop", lambda *_: [])
    further = further_runs.make_further_runs(twinned.launch, twinned.runs[0], 0.05, ())
    untested = [each.kind for each in further.of_twins if isinstance(each, Untested)]
    assert untested == ([] if reads_a_file else ["fitted_on_data"])


def test_a_table_of_categories_alone_costs_two_runs():
    np.save("grades.npy", np.random.default_rng(0).integers([9, 9, 9, 2], size=(200, 4)))

    def script():
        table = np.load("grades.npy")
        tables.train(table[:, :3] / 9, table[:, 3])

    audited = Audited(script)
    assert PASSED in audited.said
    assert audited.runs == 2


def scaled_by_a_public_file():
    mean = pd.read_csv("other_hospital.csv")[tables.LABS].mean()
    table = tables.records(300, seed=2)
    tables.train(table[tables.LABS] - mean, table["ill"])


def test_a_file_that_only_scales_the_records_is_private_only_if_it_is_named():
    audited = Audited(scaled_by_a_public_file)
    assert not audited.findings
    assert "name it in --data" in audited.gaps[0].text
    assert not audited.gaps[0].blocks_pass
    assert Audited(scaled_by_a_public_file, files=["other_hospital.csv"]).findings


def test_a_named_file_that_is_never_read_blocks_a_pass():
    (gap,) = Audited(CORRECT["encoded_labels"], files=["x.npy"]).gaps
    assert gap.blocks_pass
    assert "--data names x.npy, which is not read" in gap.text


def test_the_line_is_named():
    def script():
        table = tables.read()
        labs = table[tables.LABS]
        centred = labs - labs.mean()
        tables.train(centred, table["ill"])

    line = script.__code__.co_firstlineno + 3
    assert f"`centred`, at test_audit.py:{line}" in Audited(script).findings[0].message


@pytest.mark.slow
def test_a_private_mean_is_not_accused_and_can_be_declared():
    def script():
        table = tables.read()
        labs = table[tables.LABS].clip(0, 100)
        tables.train(labs - labs.mean() + np.random.laplace(size=4), table["ill"])

    audited = Audited(script)
    assert not audited.findings
    assert audited.gaps[0].blocks_pass
    assert "--declare 'training records'" in audited.gaps[0].text
    assert not any(gap.blocks_pass for gap in Audited(script, declared=["training records"]).gaps)


@pytest.mark.slow
def test_undersampling_is_not_accused_and_does_not_pass():
    def script():
        table = tables.read()
        fewest = table["ill"].value_counts().min()
        tables.train_on(table.groupby("ill").sample(fewest, random_state=0))

    audited = Audited(script)
    assert not audited.findings
    assert "the number of training records by 2" in audited.gaps[0].text


@pytest.mark.parametrize(
    ("name", "expected"), [("scaled_by_another_hospital", 1), ("encoded_labels", 0)]
)
def test_a_file_that_was_read_and_never_changed_is_named(name, expected):
    said = Audited(CORRECT[name]).said
    notes = [each for each in said if getattr(each, "kind", None) == "other_files"]
    assert PASSED in said
    assert ["other_hospital.csv" in note.message for note in notes] == [True] * expected
