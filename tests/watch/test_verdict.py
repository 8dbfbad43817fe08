"""The report on a program with several trainings, from reports that are made by hand."""

import pytest

import fdp_torch as fdp
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.findings import Finding, Remark
from fdp_torch.results.gaps import Gap
from fdp_torch.watch.further_runs import Further
from fdp_torch.watch.real_run import Watched
from fdp_torch.watch.verdict import combined


@pytest.mark.parametrize(
    ("of_the_second", "verdict"),
    [
        (Finding("noise_scale", 1, "too little noise"), "violation"),
        (Gap.failed("a check failed"), "inconclusive"),
        (Finding("unnoised_state", 1, "running statistics"), "no_violation"),
        (Remark("remark", "Nothing is wrong."), "no_violation"),
    ],
)
def test_accepting_one_trainings_finding_does_not_clear_another_training(of_the_second, verdict):
    statements = Finding("unnoised_state", 1, "running statistics"), of_the_second
    trainings = [
        ("a model", decide(fdp.Promise(None), Evidence(statements=(statement,))))
        for statement in statements
    ]
    report = combined([Watched(trainings)], Further(), significance=0.05, seed=0)
    assert [finding.check for finding in report.findings] == ["unnoised_state"]
    assert report.accepting(unnoised_state="They are of public data.").verdict == verdict
