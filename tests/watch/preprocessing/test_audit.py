"""The test of preprocessing on functions that stand for scripts, run in this process."""

import os

import pytest

from fdp_torch.results import findings
from fdp_torch.results.findings import Finding, Untested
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


@pytest.mark.parametrize("name", marked(CORRECT))
def test_a_correct_script_passes(name):
    audited = Audited(CORRECT[name])
    assert PASSED in audited.said, audited.said
    assert not audited.findings
