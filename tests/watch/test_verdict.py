"""The report on a program with several trainings, from evidence that is made by hand."""

from dataclasses import replace

import numpy as np
import pytest

from fdp_torch.results import findings
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.findings import Finding, Remark, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.watch.further_runs import Further
from fdp_torch.watch.ledger.rows import Rows
from fdp_torch.watch.ledger.watched import Audited, Leg, Watched
from fdp_torch.watch.verdict import combined, trainings_in_words


def training(number, *statements):
    return Audited(
        time=number,
        name="a model",
        description="a model",
        rows=Rows(b"", b"", np.arange(8)),
        records=8,
        legs=(Leg(stretch=(0, number)),),
        evidence=Evidence(statements=statements or (findings.Tested("clipping"),)),
    )


def report_on(*trainings):
    return combined([Watched([each]) for each in trainings], Further(), significance=0.05, seed=0)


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
    first = training(0, Finding("unnoised_state", 1, "running statistics"))
    report = report_on(first, training(1, of_the_second))
    assert "unnoised_state" in [finding.check for finding in report.findings]
    assert report.accepting(unnoised_state="They are of public data.").verdict == verdict


def test_one_trainings_fault_does_not_explain_anothers():
    first = training(0, Finding("clipping", 1, "not clipped"))
    report = report_on(first, training(1, Finding("whole_run", 2, "the canaries leak")))
    assert report.accepting(clipping="It is known.").violated


def test_a_kind_has_passed_only_if_it_was_tested_in_every_training():
    both = findings.Tested("noise_scale"), findings.Tested("clipping")
    short = findings.Tested("clipping"), Untested("noise_scale", Gap.not_offered("too few steps"))
    report = report_on(training(0, *both), training(1, *short))
    statuses = {entry.check: entry.status for entry in report.coverage}
    assert (statuses["clipping"], statuses["noise_scale"]) == ("passed", "not_tested")


@pytest.mark.parametrize(("probed", "status"), [(1, "not_tested"), (2, "passed")])
def test_the_probe_of_one_model_does_not_speak_for_a_later_one(probed, status):
    watched = Watched([training(0), training(1), replace(training(2), name="another model")])
    report = combined([watched], Further(setups=probed), significance=0.05, seed=0)
    assert {entry.check: entry.status for entry in report.coverage}["sensitivity"] == status


def test_the_latest_word_on_a_training_counts():
    killed = training(0, Gap.failed("killed", Code.NOT_SCORED))
    assert not report_on(replace(training(0), time=1), killed).gaps
    assert report_on(replace(training(0), time=-1), killed).gaps


def test_many_trainings_are_described_in_a_few_words():
    others = [replace(training(number), description=str(number)) for number in range(100, 150)]
    words = trainings_in_words([Watched([*map(training, range(100)), *others])])
    assert words == "100 trainings of a model; 100; 101; and 48 more"
