"""Every result has one shape."""

import dataclasses

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.runtime.rounding import round_down
from tests.report.test_audited import of_a_model, watched
from tests.sequential.trials import shifted


def streamed(inside=(), outside=()):
    auditor = fdp.Auditor(claim=fdp.GaussianDP(1.5))
    auditor.update(inside, outside)
    return auditor.result()


def black_box():
    random = np.random.default_rng(0)
    return fdp.audit_mechanism(lambda x: x + random.normal(), 3, 0, claim=(0.5, 1e-5))


RESULTS = {
    "scores": (lambda: fdp.audit(*shifted(1, 300), claim=fdp.GaussianDP(0.2)), "violation"),
    "no claim": (lambda: fdp.audit(*shifted(1, 300)), "inconclusive"),
    "stream": (lambda: streamed(*shifted(1, 300)), "no_violation"),
    "empty stream": (streamed, "inconclusive"),
    "black box": (black_box, "violation"),
    "monitor": (watched, "no_violation"),
    "model": (lambda: of_a_model(shifted(2, 300)), "inconclusive"),
    "pipeline": (lambda: fdp.RunReport(findings=(), views=(), significance=0.05), "no_violation"),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_answers_the_same_questions(kind):
    make, verdict = RESULTS[kind]
    result = make()
    metrics = result.metrics()
    assert result.verdict == metrics["verdict"] == verdict
    assert metrics.keys() == streamed().metrics().keys()
    assert all(isinstance(value, str | int | float | None) for value in metrics.values())
    assert "\n" not in repr(result)
    assert len(repr(result)) < 100
    if verdict == "no_violation":
        result.assert_passed()
    else:
        with pytest.raises(AssertionError, match=f"^{verdict.capitalize()}"):
            result.assert_passed()

    forms = [str(result), repr(result), result.details(), result._repr_html_()]
    if kind in ("empty stream", "pipeline"):
        assert (result.audited_epsilon, result.epsilon_lower, result.bounds) == (None, 0, ())
        assert "ε ≥" not in "".join(forms)
        return
    assert result.audited_epsilon == metrics["audited_epsilon"] > 0
    assert result.epsilon_lower == metrics["epsilon_lower"]
    assert result.bounds[0].value == metrics["steinke_epsilon"]
    figure = f"ε ≥ {round_down(result.audited_epsilon)}"
    assert all(figure in form and result.audited.label in form for form in forms)
    assert str(result).count("≥") == 1


def test_a_notebook_shows_users_text_as_text():
    result = dataclasses.replace(fdp.audit(*shifted(1, 50)), notes=("<script>x</script>",))
    cell = result._repr_html_()
    assert "&lt;script&gt;" in cell
    assert "<script" not in cell
    assert "data:image/svg+xml" in cell
