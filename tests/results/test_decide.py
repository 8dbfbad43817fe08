"""`decide` on plain data, with no training: by examples, and by properties."""

import dataclasses
import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from opacus.accountants import RDPAccountant

import fdp_torch as fdp
from fdp_torch.accounting.ledger import Release
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.accounting.samplers import Irregular, Poisson
from fdp_torch.results import findings as said
from fdp_torch.results.decide import alarms, decide
from fdp_torch.results.evidence import Evidence, FurtherClaim, Sensitivity, Suspect
from fdp_torch.results.findings import Departure, Finding, Remark, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS
from fdp_torch.runtime.rounding import round_down

DELTA = 1e-5
HISTORY = ((1.5, 0.05, 200),)
PREMISES = "noise_scale", "clipping", "sensitivity", "sampling_rate"


def epsilon(*rows):
    return fdp.AccountantClaim(list(rows)).epsilon_at(DELTA)


def release(history=HISTORY, after=(), **errors):
    return Release(measured=Measurement(run=MeasuredRun(history=history), **errors), after=after)


def gathered(*statements, tested=PREMISES, **changes):
    fields = {"releases": (release(),), "accounted": HISTORY, "steps": 200} | changes
    return Evidence(statements=(*map(said.Tested, tested), *statements), delta=DELTA, **fields)


def promised(share=1.0):
    return fdp.Promise((share * epsilon(*HISTORY), DELTA))


def kinds(report):
    return [finding.check for finding in report.findings]


def statuses(report):
    return {entry.check: entry.status for entry in report.coverage}


@pytest.mark.parametrize("claim", ["promised", None])
def test_a_kept_promise_with_tested_premises_is_proved(claim):
    report = decide(promised() if claim else fdp.Promise(None), gathered())
    assert (report.verdict, report.as_run.basis) == ("no_violation", "proved")
    assert (report.epsilon_as_run, report.as_run.assumes) == (epsilon(*HISTORY), ())
    assert statuses(report)["promise"] == "passed"


def test_a_broken_promise_is_found_at_the_report_and_by_the_live_alarm():
    report = decide(promised(0.95), gathered())
    assert kinds(report) == ["promise"]
    assert alarms(promised(0.95), gathered()) == list(report.findings)
    assert alarms(promised(), gathered()) == []


def test_only_the_kindest_run_that_the_measurement_allows_accuses():
    evidence = gathered(releases=(release(noise_slack=1.1),))
    report = decide(promised(0.95), evidence)
    assert (report.verdict, report.as_run.basis) == ("no_violation", "measured")
    assert [note.kind for note in report.notes] == ["precision"]
    assert decide(promised(0.7), evidence).violated


@pytest.mark.parametrize("errors", [{"noise_slack": 2.0}, {"is_partial": True}])
def test_a_rough_measurement_settles_nothing_unless_the_canaries_decide(errors):
    evidence = gathered(releases=(release(**errors),))
    assert [gap.code for gap in decide(promised(), evidence).gaps] == [Code.UNSETTLED]
    inferred = decide(promised(), dataclasses.replace(evidence, is_inferred=True))
    assert (inferred.verdict, inferred.as_run.basis) == ("no_violation", "measured")
    assert statuses(inferred)["promise"] == "not_tested"


def test_releases_that_continue_each_other_add_up():
    evidence = gathered(releases=(release(), release(after=(0,))))
    report = decide(promised(), evidence)
    assert kinds(report) == ["promise"]
    assert report.epsilon_as_run == pytest.approx(epsilon((1.5, 0.05, 400)), rel=0.01)


@pytest.mark.parametrize("premise", PREMISES)
def test_an_untested_premise_passes_but_is_not_proved(premise):
    others = [kind for kind in PREMISES if kind != premise]
    report = decide(promised(), gathered(Untested(premise, Gap.not_offered("off")), tested=others))
    assert (report.verdict, report.as_run.basis) == ("no_violation", "measured")
    assert len(report.as_run.assumes) == 1


@pytest.mark.parametrize("part", ["noise_shape", "repeated_noise", "unequal_rates", "not_poisson"])
def test_a_premise_is_open_while_any_part_of_it_is_untested(part):
    report = decide(promised(), gathered(Untested(part, Gap.not_offered("too few steps"))))
    assert (report.verdict, report.as_run.basis) == ("no_violation", "measured")


def test_a_presumed_sampler_is_a_condition_on_both_sides():
    run = MeasuredRun(history=HISTORY, sampler=Poisson(rate=0.05, is_presumed=True))
    evidence = gathered(releases=(Release(measured=Measurement(run=run)),))
    assert decide(promised(), evidence).as_run.assumes == ("the batches are drawn as described",)
    assert "if the batches are drawn as" in decide(promised(0.5), evidence).findings[0].message


@pytest.mark.parametrize(("share", "basis"), [(1.0, "measured"), (0.5, "proved")])
def test_nothing_is_proved_beside_a_leak_that_the_arithmetic_does_not_explain(share, basis):
    report = decide(promised(share), gathered(Finding("whole_run", 200, "…")))
    assert (report.verdict, report.as_run.basis) == ("violation", basis)


def test_the_lower_bound_of_a_finding_allows_for_the_errors_of_the_measurement():
    run = MeasuredRun(history=((1.0, 0.1, 40),), sampler=Irregular(rate=0.1), worst_mu=2.0)
    evidence = gathered(releases=(Release(measured=Measurement(run=run, noise_slack=1.25)),))
    report = decide(fdp.Promise((1.0, DELTA), neighbours="add_remove"), evidence)
    least = fdp.GaussianDP(2.0 / 1.25).epsilon_at(DELTA)
    assert report.epsilon_as_run == pytest.approx(least)
    assert f"ε ≥ {round_down(least)} " in report.findings[0].message
    assert "our estimates are right within their margins" in report.as_run.assumes


@pytest.mark.parametrize(("kind", "conditions"), [("clipping", 0), ("sensitivity", 1)])
def test_a_sensitivity_that_was_seen_in_one_batch_is_a_condition(kind, conditions):
    as_run = decide(promised(), gathered(Finding(kind, 1, "…", reach=2.0))).as_run
    assert (as_run.basis, len(as_run.assumes)) == ("lower bound", conditions)


@pytest.mark.parametrize(
    ("remark", "basis"),
    [
        (Remark("coupled_records", "…", warning=True), "measured"),
        (Remark("diverged", "…", warning=True), "measured"),
        (Remark("large_delta", "…", warning=True), "proved"),
        (Remark("raw_values", "…"), "proved"),
    ],
)
def test_a_warning_about_the_run_takes_the_proof_away(remark, basis):
    report = decide(promised(), gathered(remark))
    assert (report.verdict, report.as_run.basis) == ("no_violation", basis)


@pytest.mark.parametrize("kind", ["second_model", "unnoised_state", "noise_shape"])
def test_a_test_that_failed_blocks_a_pass_and_says_why(kind):
    gap = Gap.failed("a further run ran out of time", Code.TIMED_OUT)
    report = decide(promised(), gathered(Untested(kind, gap)))
    assert (report.verdict, report.as_run.basis) == ("inconclusive", "measured")
    assert report.doubt == f'the check "{KINDS[kind].title}" could not run: {gap.text}'
    assert gap.text in str(report)


@pytest.mark.parametrize(
    ("gap", "status", "verdict"),
    [
        (Gap.not_offered("no probe", Code.NO_PROBE), "passed", "no_violation"),
        (Gap.failed("the probe raised", Code.NEED_FAILED), "passed", "no_violation"),
        (Gap.undecided("it may be a fault"), "not_tested", "no_violation"),
        (Gap.failed("the check raised"), "not_tested", "inconclusive"),
    ],
)
def test_another_test_makes_up_only_for_one_that_could_not_be_made(gap, status, verdict):
    report = decide(promised(), gathered(Untested("clipping", gap)))
    assert (statuses(report)["clipping"], report.verdict) == (status, verdict)


@pytest.mark.parametrize("seen", [1, 3, 200])
def test_a_sensitivity_is_charged_only_to_the_steps_in_which_it_was_seen(seen):
    by_step = tuple((step, 2.0) for step in range(1, seen + 1))
    evidence = gathered(Finding("clipping", 1, "…", reach=2.0), Sensitivity(by_step))
    rows = [row for row in [(0.75, 0.05, seen), (1.5, 0.05, 200 - seen)] if row[2]]
    as_run = decide(promised(), evidence).as_run
    assert as_run.basis == "lower bound"
    assert 0.99 * epsilon(*rows) < as_run.epsilon <= epsilon(*rows)


@pytest.mark.parametrize(
    ("finding", "expected"),
    [
        (Finding("second_model", 1, "…"), None),
        (Finding("no_noise", 1, "…"), math.inf),
        (Finding("clipping", 1, "…", reach=math.inf), math.inf),
    ],
)
def test_a_fault_of_unknown_or_infinite_size_leaves_no_finite_epsilon(finding, expected):
    assert decide(promised(), gathered(finding)).epsilon_as_run == expected
    accepted = decide(promised(), gathered(finding), {finding.check: "Known."})
    assert (accepted.verdict, accepted.epsilon_as_run) == ("no_violation", expected)


def test_a_symptom_is_hidden_by_an_earlier_cause_and_not_by_a_later_one():
    symptom = Finding("noise_scale", 2, "…", rank=5)
    for cause, expected in [
        (Finding("no_noise", 1, "…", rank=9), ["no_noise"]),
        (Finding("no_noise", 2, "…", rank=4), ["no_noise"]),
        (Finding("no_noise", 3, "…", rank=0), ["noise_scale", "no_noise"]),
    ]:
        assert kinds(decide(promised(), gathered(symptom, cause))) == expected


def test_a_departure_is_a_finding_only_if_the_promise_rests_on_the_textbook():
    evidence = gathered(Departure("not_poisson", 5, "…"))
    free = decide(promised(), evidence)
    assert (free.verdict, statuses(free)["not_poisson"]) == ("no_violation", "not_tested")
    assert kinds(decide(fdp.Promise(list(HISTORY)), evidence)) == ["not_poisson"]
    assert kinds(decide(promised(), gathered(Departure("noise_scale", 5, "…")))) == ["noise_scale"]


@pytest.mark.parametrize("row", [(1.5, 0.05, 200), (1.0, 0.01, 1000), (0.8, 0.004, 5000)])
def test_a_departure_is_blamed_if_an_accountant_could_have_made_the_promise(row):
    accountant = RDPAccountant()
    accountant.history = [row]
    leaky = release(history=((row[0] / 2, *row[1:]),))
    evidence = gathered(Departure("not_poisson", 5, "…"), releases=(leaky,), accounted=(row,))
    by_rdp = fdp.Promise((accountant.get_epsilon(DELTA), DELTA))
    assert kinds(decide(by_rdp, evidence)) == ["not_poisson"]
    assert kinds(decide(fdp.Promise((1.5 * epsilon(row), DELTA)), evidence)) == ["promise"]


def test_a_suspect_is_named_only_if_the_promise_is_broken():
    evidence = gathered(Suspect(Finding("clipping", 200, "…")))
    assert kinds(decide(promised(), evidence)) == []
    broken = decide(promised(0.5), evidence)
    assert (kinds(broken), statuses(broken)["promise"]) == (["clipping"], "failed")


@pytest.mark.parametrize(("steps", "expected"), [(200, []), (100, ["accounting"])])
def test_a_further_claim_is_held_by_the_same_arithmetic(steps, expected):
    claim = fdp.AccountantClaim([(1.5, 0.05, steps)])
    evidence = gathered(FurtherClaim(claim, "accounting", "its accountant has"))
    assert kinds(decide(fdp.Promise(None), evidence)) == expected


def test_accepting_a_finding_does_not_close_a_gap():
    evidence = gathered(Finding("schedule", 1, "…"), Gap.failed("it died", Code.RUN_FAILED))
    assert [warning.kind for warning in decide(promised(), evidence).warnings] == ["failed_run"]
    assert decide(promised(), evidence, {"schedule": "Known."}).inconclusive


def test_a_leak_outside_the_step_does_not_hide_a_broken_promise():
    evidence = gathered(Finding("fitted_on_data", 0, "…"))
    assert kinds(decide(promised(0.5), evidence)) == ["fitted_on_data", "promise"]
    assert kinds(decide(promised(), evidence)) == ["fitted_on_data"]


@pytest.mark.parametrize(
    ("kind", "left"),
    [("unnoised_state", ["promise"]), ("sensitivity", ["promise"]), ("sampling_rate", [])],
)
def test_accepting_a_finding_clears_a_broken_promise_only_if_it_explains_that(kind, left):
    report = decide(promised(0.5), gathered(Finding(kind, 1, "…")))
    assert kinds(report) == [kind]
    assert kinds(report.accepting(**{kind: "Known."})) == left
    assert not report.accepting(**{kind: "Known."}, promise="Known too.").violated
    assert not decide(promised(), gathered(Finding(kind, 1, "…")), {kind: "Known."}).violated


def test_a_further_claim_is_held_beside_a_fault_that_cannot_have_broken_it():
    further = FurtherClaim(fdp.AccountantClaim([(1.5, 0.05, 100)]), "accounting", "it has")
    evidence = gathered(further, Finding("schedule", 1, "…"))
    assert kinds(decide(fdp.Promise(None), evidence, {"schedule": "Known."})) == ["accounting"]


# Few kinds, so that statements often meet on one.
any_kind = st.sampled_from([*PREMISES, "no_noise", "not_poisson", "promise", "second_model"])
any_text = st.sampled_from("abc")
any_gap = st.builds(Gap, st.sampled_from(Code), any_text, st.booleans())
any_lack = any_gap | st.builds(Untested, any_kind, any_gap)
any_finding = st.builds(
    lambda form, kind, step, rank, reach: form(kind, step, f"{reach}", reach=reach, rank=rank),
    st.sampled_from([Finding, Departure]),
    any_kind,
    st.integers(1, 2),
    st.integers(0, 1),
    st.sampled_from([None, 2.0]),
)
any_statements = st.lists(
    any_lack
    | any_finding
    | st.builds(said.Tested, any_kind)
    | st.builds(Remark, any_text, any_text, st.booleans()),
    max_size=8,
)
any_share = st.sampled_from([0.5, 1.0])
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def decision(report):
    remarks = sorted(report.notes), sorted(report.warnings)
    return report.verdict, report.findings, report.gaps, report.coverage, report.as_run, remarks


@seeded
@given(any_statements, any_share, st.randoms(use_true_random=False))
def test_the_order_of_the_statements_does_not_matter(statements, share, random):
    shuffled = random.sample(statements, len(statements))
    first, second = (decide(promised(share), gathered(*each)) for each in (statements, shuffled))
    assert decision(first) == decision(second)


@seeded
@given(any_statements, any_share)
def test_it_changes_nothing_and_says_the_same_of_a_copy(statements, share):
    evidence = gathered(*statements)
    copy = pickle.loads(pickle.dumps(evidence))
    report = decide(promised(share), evidence)
    assert (evidence.statements, evidence.releases) == (copy.statements, copy.releases)
    assert decision(decide(promised(share), copy)) == decision(report)
    assert decision(decide(report.promise, report.evidence)) == decision(report)


@seeded
@given(any_statements, any_share, any_lack)
def test_one_more_gap_never_makes_a_pass_or_a_proof(statements, share, lack):
    before = decide(promised(share), gathered(*statements))
    after = decide(promised(share), gathered(*statements, lack))
    assert after.findings == before.findings
    assert after.inconclusive >= before.inconclusive
    if after.as_run and after.as_run.basis == "proved":
        assert before.as_run.basis == "proved"
