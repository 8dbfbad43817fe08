"""The ledger in report.json and in the tables, and what a promise is called."""

import json
from dataclasses import replace

import pytest

import fdp_torch as fdp
from fdp_torch.accounting.ledger import Release, as_chain
from fdp_torch.accounting.measured import MeasuredRun, Measurement, Part
from fdp_torch.accounting.samplers import Poisson
from fdp_torch.report.document import describe
from fdp_torch.report.metrics import metrics_of
from fdp_torch.report.page import as_html
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Sensitivity
from fdp_torch.results.findings import Finding
from fdp_torch.results.releases import after_stated_steps
from tests.results.test_decide import DELTA, HISTORY, epsilon, gathered, promised, release

NOBODYS = fdp.Promise(None)


def federated(clients, rounds, name="Net"):
    releases = []
    for start in range(0, clients * rounds, clients):
        after = tuple(range(max(0, start - clients), start))
        one = replace(release(((1.5, 0.1, 5),), after), name=name)
        releases += [replace(one, data=frozenset({at}), records=50 + at) for at in range(clients)]
    return gathered(releases=tuple(releases))


def test_many_releases_stay_short_everywhere():
    report = decide(NOBODYS, federated(100, 20))
    ledger = describe(report)["ledger"]
    assert (ledger["releases"], ledger["most_for_one_record"]) == (2_000, 20)
    assert (ledger["data"][1_234], ledger["after"][1_234]) == (34, "1100-1199")
    assert not any(ledger["overlaps"])
    assert len(json.dumps(ledger)) < 100_000
    assert "2,000 releases of 5 steps" in str(report)
    assert len(str(report)) < 650
    rows = [line.split() for line in report.details().splitlines() if line.startswith("  2,000")]
    assert [row[:6] for row in rows] == [["2,000", "Net", "50", "to", "149", "5"]]
    assert report.metrics()["claimed_epsilon"] == pytest.approx(epsilon((1.5, 0.1, 100)))


def test_a_name_stays_text_on_the_page():
    page = as_html(describe(decide(NOBODYS, federated(2, 2, name="<b>Net"))))
    assert "<td>&lt;b&gt;Net</td>" in page


def test_folds_keep_their_own_promise_and_their_total_is_a_fact():
    report = decide(promised(), gathered(releases=(release(),) * 3))
    assert report.verdict == "no_violation"
    assert report.epsilon_of_all_outputs == pytest.approx(epsilon(*HISTORY * 3), rel=0.01)
    assert "All of them together have ε ≤" in str(report)
    assert decide(promised(), federated(3, 1)).epsilon_of_all_outputs is None


def test_rounds_set_the_stated_epsilon_against_the_composed_one():
    asked = NOBODYS.with_claim((1.2345, DELTA), "asked")
    (finding,) = decide(asked, federated(2, 4)).findings
    assert "up to 4 add up for one record" in finding.message
    assert "where 1.23 is what the script read" in finding.message
    assert "one accountant for each client" in finding.remedy


def test_earlier_steps_count_and_nothing_is_proved_of_them():
    evidence = after_stated_steps(gathered(), HISTORY)
    assert "held before this run" in decide(promised(), evidence).findings[0].remedy
    report = decide(NOBODYS, evidence)
    assert (report.verdict, report.as_run.basis) == ("no_violation", "measured")
    assert report.epsilon_as_run == pytest.approx(epsilon(*HISTORY * 2), rel=0.01)
    known = [group["steps_known"] for group in describe(report)["ledger"]["groups"]]
    assert known == ["stated", "measured"]


@pytest.mark.parametrize("place", [0, 1])
def test_a_sensitivity_is_charged_to_the_release_in_which_it_was_seen(place):
    rows = [(3.0, 0.05, 2), (1.0, 0.05, 2)]
    finding = Finding("clipping", 1, "too wide", reach=2, release=place)
    own = gathered(finding, Sensitivity(((2, 2.0),), place))
    runs = [MeasuredRun(history=(row,), sampler=Poisson(rate=0.05)) for row in rows]
    releases = as_chain([Release(measured=Measurement(run=run)) for run in runs])
    report = decide(NOBODYS, replace(own, releases=tuple(releases)))
    rows[place] = (rows[place][0] / 2, 0.05, 2)
    assert report.epsilon_as_run == pytest.approx(epsilon(*rows), rel=0.01)
    assert f"in the {('1st', '2nd')[place]} of 2 releases" in str(report)


@pytest.mark.parametrize(
    ("source", "word"), [("accounted", "Accounted"), ("given", "Promised"), ("asked", "Promised")]
)
def test_only_what_was_stated_is_called_promised(source, word, tmp_path):
    promise = NOBODYS if source == "accounted" else NOBODYS.with_claim((3.0, 1e-4), source)
    report = decide(promise, gathered())
    assert str(report).startswith(f"{word}: ε = ")
    assert ("claim=" in str(report)) == (source == "accounted")
    for _ in range(2):
        fdp.write_report(report, tmp_path)
    assert (tmp_path / "report.txt").read_text().startswith(word)
    assert not (tmp_path / "fdp_results").exists()
    assert f"What was {word.lower()}" in (tmp_path / "report.html").read_text()
    stored = metrics_of(json.loads((tmp_path / "report.json").read_text()))
    expected = epsilon(*HISTORY) if source == "accounted" else 3.0
    assert (stored["claim_source"], stored["claimed_epsilon"]) == (source, expected)


@pytest.mark.parametrize(("delta", "warnings"), [(0.01, []), (0.02, ["large_delta"])])
def test_a_delta_that_is_named_after_training_is_held_against_the_records(delta, warnings):
    report = decide(NOBODYS.with_claim((3.0, delta), "asked"), federated(2, 2))
    assert [warning.kind for warning in report.warnings] == warnings


def test_a_count_beside_the_gradient_has_a_row_of_its_own():
    parts = (Part("the gradient", 1.6, True), Part("a noisy count", 4.3, False))
    report = decide(NOBODYS, gathered(releases=(release(parts=parts),)))
    rows = [line.split() for line in report.details().splitlines()]
    assert ["part:", "a", "noisy", "count", "4.3", "stated"] in rows
    (finding,) = decide(promised(0.5), report.evidence).findings
    assert "noisy count" in finding.remedy


def test_clients_that_share_no_record_are_not_said_to_add_up_nothing():
    assert "which holds all of its rounds" in decide(NOBODYS, federated(3, 1)).details()
