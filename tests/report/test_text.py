import dataclasses
import re

import pytest

import fdp_torch as fdp
from fdp_torch.report.details import as_details
from fdp_torch.report.document import describe
from fdp_torch.report.terminal import as_text
from tests.sequential.trials import Midpoint, randomised_response, shifted


def text(scores, **settings):
    return as_details(describe(fdp.audit(*scores, **settings)))


def test_a_bound_beyond_a_claim_that_stands_is_explained():
    inside, outside = shifted(0, 5000)
    found = text((3 * inside, outside), claim=fdp.GaussianDP(0.5), method=fdp.Apt())
    assert found.splitlines()[1].startswith("No violation found")
    (warning,) = (line for line in found.splitlines() if line.startswith("Warning"))
    for part in ("lower bounds lie beyond it", "by inverting the betting", "APT tests"):
        assert part in warning


def test_a_gaussian_figure_beyond_a_claim_of_another_shape_is_only_noted():
    found = text(randomised_response(1, 1000), claim=fdp.ApproxDP(1.05))
    assert "Note: Figures for a Gaussian curve lie beyond" in found
    assert "Warning" not in found


@pytest.mark.parametrize("mu", [0.5, 1.3])
def test_a_report_that_agrees_with_itself_has_no_remark(mu):
    found = text(shifted(1, 500), claim=fdp.GaussianDP(mu))
    assert ("by the betting test" in found) == (mu < 1)
    assert "If the curve is Gaussian, that is ε" in found
    assert not {"Warning:", "Note:"} & set(found.split())


def test_an_accountants_claim_is_answered_in_its_own_terms():
    found = text(shifted(1, 2000), claim=fdp.AccountantClaim([(2, 1, 4)]))
    assert found.startswith("Promised: ε = 4.38 at")
    assert re.search(r"Audited: ε ≥ [34]\.\d+ at δ = 1e-05, as DP-SGD", found)
    assert "For a curve of any shape, ε ≥" in found


@pytest.mark.parametrize("parametric", [True, False])
def test_a_users_classifier_is_named_with_all_that_took_part(parametric):
    method = fdp.Betting(classifier=Midpoint(), parametric=parametric)
    result = fdp.audit(*shifted(1, 100), claim=fdp.GaussianDP(0.1), method=method)
    for found in str(result), result.details():
        assert "Midpoint (betting)" in found
        assert ("Laplace models" in found) == parametric


def test_a_note_is_hidden_by_its_kind_and_not_by_its_words():
    result = fdp.audit(*shifted(1, 50))
    (routine,) = result.notes
    document = describe(dataclasses.replace(result, notes=(routine, "".join(routine))))
    assert document["note_kinds"] == ["routine", "remark"]
    assert as_text(document).count(routine) == 1
