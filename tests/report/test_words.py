"""A report says what was shown and no more, in every form."""

import html
import re
from dataclasses import replace

import pytest
import torch
from scipy.stats import norm

import fdp_torch as fdp
from fdp_torch.report import one_person
from fdp_torch.report.details import as_details
from fdp_torch.report.document import describe
from fdp_torch.report.files import deliver
from fdp_torch.report.page import as_html
from fdp_torch.report.terminal import as_text
from fdp_torch.report.wording import verdict_sentence
from fdp_torch.sequential.notes import EARLIER_FINDING, UNFINISHED_RUN, Note
from tests.catalogue.field.training import Training
from tests.sequential.trials import shifted


@pytest.fixture(scope="module")
def run():
    torch.manual_seed(0)
    return Training().audit(12, probe=None).report()


@pytest.fixture(scope="module")
def document(run):
    return describe(run)


@pytest.fixture(scope="module")
def scores():
    return fdp.audit(*shifted(0.5, 200), claim=fdp.GaussianDP(1))


def words_of(page):
    return " ".join(
        html.unescape(re.sub(r"<style.*?</style>|<[^>]+>", " ", page, flags=re.S)).split()
    )


def with_as_run(document, **fields):
    changed = document | {"as_run": document["as_run"] | {"assumes": ()} | fields}
    return changed | {"summary": verdict_sentence(changed)}


@pytest.mark.parametrize(
    ("fields", "shown"),
    [
        ({"basis": "proved"}, "ε ≤ 8.13 at δ = 1e-05: proved for"),
        ({"basis": "measured"}, "ε ≈ 8.13 at δ = 1e-05: measured on"),
        ({"basis": "measured", "assumes": ("a", "b")}, "ε ≤ 8.13 at δ = 1e-05, if a and b: meas"),
        ({"basis": "lower bound", "assumes": ("a",)}, "ε ≥ 8.12 at δ = 1e-05, if a: a lower"),
    ],
)
def test_the_epsilon_as_run_is_rounded_to_its_safe_side(document, fields, shown):
    changed = with_as_run(document, epsilon=8.125, **fields)
    for text in as_text(changed), as_details(changed):
        assert shown in text
        assert ("no proof of privacy" in text) == (fields["basis"] != "proved")


def test_each_quantity_has_one_value_on_the_page(document):
    # Opacus's own figure is a little higher, and the test's level is not the audited bound's.
    page = words_of(as_html(document | {"details": {"accountant_epsilon": 123.4}}))
    promised, as_run = re.search(r"ε = ([\d.]+) at.*?As run, ε . ([\d.]+)", page).groups()
    assert promised == as_run
    assert "123.4" not in page
    for text in page, as_details(document):
        assert text.lower().count("as dp-sgd") == 1
        assert "promised μ" not in text
        assert "approximates the promise" in text


def test_the_first_screen_tells_canaries_from_records_and_says_who_may_see_it(document):
    first = words_of(as_html(document).partition("What to do next")[0])
    assert "artificial gradients" in first
    assert "as private as the data" in first
    assert "Not tested:" in first
    assert re.search(r"95% interval [\d.]+% to [\d.]+%", first)


def test_a_loose_promise_gives_way_to_the_limit_of_the_run(document):
    # Four full batches at σ = 2 are exactly 1-GDP.
    history = [[2.0, 1.0, 4]]
    epsilon = fdp.AccountantClaim(history).epsilon_at(1e-5)
    changed = with_as_run(document, epsilon=epsilon, basis="proved")
    changed["run"] = document["run"] | {"accounted": history}
    loose = fdp.audit(*shifted(0.5, 50), claim=(8.0, 1e-5))
    changed["one_person"] = one_person.describe_shares(changed, loose, loose.claim)
    assert changed["one_person"]["as_run"] == pytest.approx(norm.sf(norm.isf(0.05) - 1), abs=0.002)
    assert re.search(r"no useful limit.*as proved, allows at most 2[67]%", as_details(changed))

    assumed = with_as_run(changed, basis="measured", assumes=("it rains",))
    assert re.search(r"allows at most 2[67]%, if it rains\.", as_details(assumed))

    # With another ε, the accountant's curve is not this run's.
    changed = with_as_run(changed, epsilon=1.0)
    assert one_person.describe_shares(changed, loose, loose.claim)["as_run"] == pytest.approx(
        0.1359, abs=1e-3
    )


def test_the_users_own_scores_are_accused_only_if_membership_was_random():
    inside, outside = shifted(2, 200)
    given = str(fdp.audit(inside, outside, claim=fdp.GaussianDP(0.5)))
    assert "allows, if membership was drawn at random." in given
    assert "confidence, if membership was random and the scores are independent." in given
    called = fdp.audit_mechanism(next, iter(inside), iter(outside), claim=fdp.GaussianDP(0.5))
    assert called.violated
    assert "membership" not in str(called)


def test_every_reason_against_a_pass_is_printed(document):
    gaps = [{"text": text, "blocks_pass": True} for text in ("a run died", "time ran out")]
    changed = document | {"verdict": "inconclusive", "doubt": "a run died", "gaps": gaps}
    assert as_text(changed).splitlines()[1:3] == [
        "Inconclusive: a run died.",
        "Also inconclusive: time ran out.",
    ]


@pytest.mark.parametrize("kind", [EARLIER_FINDING, UNFINISHED_RUN, "remark", "of a later release"])
def test_a_note_that_may_matter_is_neither_cut_nor_denied(scores, kind):
    harmless = (Note("Nothing much. " * 20, "excess_noise"),) * 3
    text = str(replace(scores, notes=(*harmless, Note("Look at this.", kind))))
    assert "Look at this." in text
    assert "needs mending" not in text
    assert "needs mending" in str(replace(scores, notes=harmless))


def test_a_training_that_diverged_says_so(run):
    report = replace(run, warnings=(Note("The training has diverged.", "diverged"),))
    assert "Next: Find out why the training diverged" in str(report)


def test_a_command_points_to_no_python_call_and_to_no_file_that_it_did_not_write(scores, capsys):
    noted = replace(scores, notes=(Note("Nothing much. " * 20, "excess_noise"),) * 3)
    deliver(noted, None)
    printed = capsys.readouterr().out
    assert printed.count("Note:") == 3
    assert "details()" not in printed
    assert "report.txt" not in printed
