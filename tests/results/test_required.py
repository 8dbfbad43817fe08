"""The gate that fails unless the named checks were tested."""

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.cli.watch import exit_status
from fdp_torch.results.decide import decide
from fdp_torch.results.findings import Finding, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.run_report import requiring
from tests.results.test_decide import gathered, promised

NO_PROBE = Untested("sensitivity", Gap.not_offered("give attach a probe", Code.NO_PROBE))


def without_a_probe(*statements):
    return decide(promised(), gathered(NO_PROBE, *statements, tested=["clipping", "noise_scale"]))


@pytest.mark.parametrize("names", [(), "clipping", ["clipping", "promise"], "clipping, promise"])
def test_checks_that_were_tested_pass(names):
    report = without_a_probe()
    report.assert_passed(require=names)
    assert requiring(report, names).verdict == "no_violation"


@pytest.mark.parametrize(
    ("name", "reason"),
    [("sensitivity", "give attach a probe"), ("schedule", "this audit does not make it")],
)
def test_a_check_that_was_not_tested_fails_with_the_reason(name, reason):
    report = without_a_probe()
    text = f"the required check {name} was not tested: {reason}"
    with pytest.raises(AssertionError, match=f"^Not passed: {text}"):
        report.assert_passed(require=["clipping", name])
    gated = requiring(report, ["clipping", name])
    assert (gated.verdict, gated.doubt) == ("inconclusive", text)


def test_a_violation_comes_first_and_an_accepted_check_has_run():
    report = without_a_probe(Finding("clipping", 1, "too wide"))
    with pytest.raises(AssertionError, match=r"(?s)^Violation found.*required check sensitivity"):
        report.assert_passed(require=["sensitivity"])
    assert requiring(report, ["sensitivity"]).violated
    report.accepting(clipping="Known.").assert_passed(require=["clipping"])


def test_an_audit_of_scores_makes_only_its_own_test():
    scores = torch.randn(2, 400, generator=torch.Generator().manual_seed(0))
    result = fdp.audit(*scores, claim=fdp.GaussianDP(1.0), method=fdp.Betting())
    result.assert_passed(require=["whole_run"])
    with pytest.raises(AssertionError, match="required check clipping"):
        result.assert_passed(require=["clipping"])


@pytest.mark.parametrize(
    ("names", "advice"),
    [(["sensitivty"], "did you mean sensitivity"), ("", "the checks are"), (True, "'True'")],
)
def test_an_unknown_name_is_refused(names, advice):
    with pytest.raises(fdp.InputError, match=advice):
        without_a_probe().assert_passed(require=names)


def test_the_command_refuses_an_unknown_name_before_the_script_starts(tmp_path, capsys):
    script = tmp_path / "train.py"
    script.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    options = ["--output-dir", str(tmp_path / "out"), "--require", "clipping,sensitivty"]
    assert exit_status([*options, str(script)]) == 2
    assert "did you mean sensitivity" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [script]
