"""The short report, and accepting findings."""

import dataclasses
import html
import json
import math
from pathlib import Path

import pytest
import torch
from scipy.stats import norm

import fdp_torch as fdp
from fdp_torch.report.document import describe
from fdp_torch.results.gaps import Gap
from fdp_torch.sequential.notes import Note
from tests.catalogue.field.training import Training
from tests.sequential.trials import shifted


def run(**options):
    torch.manual_seed(0)
    return Training(**options).audit(12, probe=None).report()


@pytest.fixture(scope="module")
def clean():
    return run()


@pytest.fixture(scope="module")
def shuffled():
    return run(poisson_sampling=False)


def test_a_clean_run_answers_three_questions_in_few_plain_lines(clean):
    noted = dataclasses.replace(clean, notes=(Note("A long note. " * 20, "excess_noise"),) * 5)
    for report in clean, noted:
        lines = str(report).splitlines()
        assert len(lines) <= 10
        assert len(str(report)) <= 800
        starts = [line.split(":")[0].split(".")[0] for line in lines]
        assert starts[:2] == ["Accounted", "No violation found in what was tested"]
        assert (starts.count("Not tested"), starts[-2]) == (1, "Next")
        assert not {"wealth", "pairs"} & set(str(report).split())
    assert (
        "at δ = 1e-05, for adding or removing one record. To test a target, give claim=" in lines[0]
    )
    assert "5 more notes" in lines[-1]
    assert noted.details().count("A long note.") == 100


def test_a_fixed_seed_is_a_condition_beside_epsilon_and_no_verdict(clean, tmp_path):
    secret, seeded = (dataclasses.replace(clean, seeded_noise=each) for each in (False, True))
    assert "fixed seed" not in str(secret) + secret.details()
    (line,) = (line for line in str(seeded).splitlines() if "fixed seed" in line)
    assert line.startswith("As run, ε ≤")
    document = fdp.write_report(seeded, tmp_path)
    assert (document["verdict"], document["as_run"]["basis"]) == ("no_violation", "measured")
    assert document["seeded_noise"]
    for name in "report.html", "report.txt":
        assert "fixed seed" in (tmp_path / name).read_text("utf-8")


def test_a_finding_is_named_and_points_to_its_entry(shuffled):
    assert "[not_poisson]" in str(shuffled)
    assert str(shuffled).splitlines()[-2].endswith("See docs/findings.md#not_poisson.")


def test_an_accepted_finding_is_shown_and_fails_nothing(shuffled, tmp_path):
    reason = "<b>Known</b> & accounted for."
    report = shuffled.accepting(not_poisson=reason)
    report.assert_passed()
    assert reason in str(report)
    assert "may not hold" in str(report)
    document = fdp.write_report(report, tmp_path)
    assert [(each["check"], each["reason"]) for each in document["accepted"]] == [
        ("not_poisson", reason)
    ]
    assert "&lt;b&gt;Known&lt;/b&gt; &amp;" in (tmp_path / "report.html").read_text("utf-8")
    assert shuffled.violated


def test_accepting_one_finding_excuses_neither_another_nor_a_doubt(shuffled):
    assert shuffled.accepting(clipping="Known.").violated
    assert (
        dataclasses.replace(shuffled, gaps=(Gap.failed("a doubt"),))
        .accepting(not_poisson="Known.")
        .inconclusive
    )


@pytest.mark.parametrize(
    ("reasons", "words"),
    [({"not_poison": "Known."}, "did you mean not_poisson"), ({"not_poisson": " "}, "the reason")],
)
def test_a_slip_in_accepting_is_refused(shuffled, reasons, words):
    with pytest.raises(fdp.InputError, match=words):
        shuffled.accepting(**reasons)


@pytest.mark.parametrize(
    ("claim", "promised"),
    [
        (fdp.GaussianDP(1.5), norm.sf(norm.isf(0.05) - 1.5)),
        (fdp.ApproxDP(2, 0.01), 0.05 * math.e**2 + 0.01),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_figures_for_one_person_are_those_of_the_formulas(claim, promised, sign):
    inside, outside = shifted(1, 4000)
    shares = describe(fdp.audit(sign * inside, sign * outside, claim=claim))["one_person"]
    assert shares["promised"] == pytest.approx(promised, abs=0.002)
    assert shares["shown"] == pytest.approx(norm.sf(norm.isf(0.05) - 1), abs=0.03)


KEYS_OF_VERSION_1 = """
    accepted as_dp_sgd as_run assumptions attack bounds bounds_significance claim claimed_epsilon
    command coverage delta details doubt epsilon_as_run epsilon_if_gaussian epsilon_lower evidence
    findings format_version independence method mu_lower neighbours not_tested note_kinds notes
    one_person p_value plots rejected_by run samples_available samples_used scores seed
    significance stop_reason summary taken_on_trust tightness unit unseen unseen_kinds verdict
    versions views warnings
"""
KEYS = {1: set(KEYS_OF_VERSION_1.split())}
KEYS[2] = KEYS[1] | {"seeded_noise", "gaps", "audited", "membership", "sees", "warning_kinds"}
KEYS[2] |= {"claim_source", "ledger"}


def test_the_json_has_its_versions_keys_and_keeps_the_released_ones(clean, tmp_path):
    stored = Path(__file__).parents[1] / "formats" / "format_1" / "finished" / "report.json"
    released, now = json.loads(stored.read_bytes()), fdp.write_report(clean, tmp_path)
    assert now.keys() == KEYS[now["format_version"]]
    assert released.keys() <= KEYS[1] <= now.keys()
    assert now["run"].keys() == released["run"].keys() | {"passive"}


def test_a_sorted_stream_is_inconclusive_for_that_cause(tmp_path):
    auditor = fdp.Auditor(claim=fdp.GaussianDP(1))
    auditor.update(*(sorted(side.tolist()) for side in shifted(1, 2000)))
    result = auditor.result()
    document = fdp.write_report(result, tmp_path)
    assert document["verdict"] == "inconclusive"
    for name in "report.txt", "report.html":
        assert f"Inconclusive: {result.dependence}" in html.unescape(
            (tmp_path / name).read_text("utf-8")
        )
