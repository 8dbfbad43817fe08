"""A result as plain values: the content of report.json, from which all other forms are made."""

import contextlib
import dataclasses
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import torch

from fdp_torch.bounds import empirical_curve
from fdp_torch.claims import Claim
from fdp_torch.claims.promise import promised_delta
from fdp_torch.report import attackers, bounds_text, one_person, wording
from fdp_torch.report.audited import audited_by
from fdp_torch.report.ledger import describe_ledger
from fdp_torch.report.metrics import FORMAT_VERSION
from fdp_torch.report.records import describe_records
from fdp_torch.results.coverage import untested_topics
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import View
from fdp_torch.sequential.notes import Note, kind_of
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.units import Unit
from fdp_torch.version import __version__

_TRACE_POINTS = 300
_HISTOGRAM_BINS = 50


def _versions() -> dict[str, str]:
    libraries = {}
    for name in "torch", "opacus", "numpy", "scipy":
        with contextlib.suppress(metadata.PackageNotFoundError):
            libraries[name] = metadata.version(name)
    return {"fdp-torch": __version__, "python": platform.python_version(), **libraries}


def _histogram(result: AuditResult) -> dict[str, Any]:
    """Scores that no axis could show are counted in another unit."""
    scores = torch.cat([result.in_scores, result.out_scores])
    # A few outliers must not squeeze everything else into one bin.
    ends = torch.from_numpy(np.quantile(scores.numpy(), [0.001, 0.999], method="nearest"))
    unit = Unit.between(*ends)
    low, high = unit.convert(ends).tolist()
    if low == high:
        margin = max(1.0, abs(low)) / 2
        low -= margin
        high += margin
    edges = np.linspace(low, high, _HISTOGRAM_BINS + 1)
    return {
        "edges": edges.tolist(),
        "in": np.histogram(unit.convert(result.in_scores).numpy(), edges)[0].tolist(),
        "out": np.histogram(unit.convert(result.out_scores).numpy(), edges)[0].tolist(),
        "is_rescaled": bool(unit.origin != 0 or unit.scale != 1),
    }


def _plots(result: AuditResult) -> dict[str, Any]:
    inside = result.in_scores.numpy()
    outside = result.out_scores.numpy()
    alpha, beta = empirical_curve(inside, outside, lower_is_member=result.attack.lower_is_member)
    grid = np.linspace(0, 1, 201) ** 2
    looks = len(result.trace.get("pairs", ()))
    kept = np.unique(np.linspace(0, looks - 1, min(looks, _TRACE_POINTS)).round().astype(int))
    claim = result.claim
    return {
        "measured_curve": {"alpha": alpha.tolist(), "beta": beta.tolist()},
        "claimed_curve": claim and {"alpha": grid.tolist(), "beta": claim(grid).tolist()},
        "histogram": _histogram(result),
        "trace": {name: row.numpy()[kept].tolist() for name, row in result.trace.items()},
    }


def _describe_claim(claim: Claim) -> dict[str, Any]:
    return {**claim.to_dict(), "label": str(claim), "central_mu": claim.central_mu}


def _describe_promise(report: RunReport) -> dict[str, Any]:
    """The claim that the whole run was held to, where the canaries were tested on none or another.

    They are tested during the run, on one training, and a script may state its ε only at the end.
    """
    claim = report.claim
    tested = report.whole_run.claim if report.whole_run else None
    if claim is None or (tested and tested.to_dict() == claim.to_dict()):
        return {}
    audits_delta = report.whole_run.delta if report.whole_run else report.evidence.delta
    delta = promised_delta(claim, audits_delta)
    return {
        "claim": _describe_claim(claim),
        "claimed_epsilon": claim.epsilon_at(delta),
        "tested_claim": tested and _describe_claim(tested),
        "delta": audits_delta,
    }


def _describe_test(result: AuditResult) -> dict[str, Any]:
    claim = result.claim
    return {
        "samples_used": result.samples_used,
        "samples_available": result.samples_available,
        "stop_reason": result.stop_reason,
        "rejected_by": result.rejected_by,
        "claim": claim and _describe_claim(claim),
        "claim_source": claim and "given",
        "claimed_epsilon": claim and claim.epsilon_at(result.delta),
        "method": result.method.to_dict(),
        "significance": result.significance,
        "bounds_significance": result.significance,
        "delta": result.delta,
        "seed": result.seed,
    }


def _no_scores() -> dict[str, Any]:
    return {"mu_lower": 0.0, "evidence": {}, "bounds": [], "warnings": []}


def _describe_scores(result: AuditResult) -> dict[str, Any]:
    attack = result.attack
    notes = list(result.notes)
    if attack.lower_is_member:
        text = 'Members score lower, as with losses, so low scores were read as "member".'
        notes.append(Note(text, "lower_is_member"))
    return _describe_test(result) | {
        "scores": {"in": len(result.in_scores), "out": len(result.out_scores)},
        "mu_lower": result.mu_lower,
        "epsilon_lower": result.epsilon_lower,
        "epsilon_if_gaussian": result.epsilon_if_gaussian,
        "as_dp_sgd": result.as_dp_sgd and dataclasses.asdict(result.as_dp_sgd),
        "tightness": result.tightness,
        "p_value": result.p_value,
        "evidence": result.evidence,
        "bounds": bounds_text.describe_bounds(result),
        "attack": {
            **dataclasses.asdict(attack),
            "tpr_at_fpr": {str(rate): found for rate, found in attack.tpr_at_fpr.items()},
            "tpr_intervals": {str(rate): list(ends) for rate, ends in attack.tpr_intervals.items()},
        },
        "warnings": list(result.warnings),
        "notes": notes,
        "plots": _plots(result),
    }


def _describe_untested(result: AuditResult) -> dict[str, Any]:
    """A stream with no pairs, or whose pairs were set aside as plainly no independent draws."""
    return _no_scores() | {
        **_describe_test(result),
        "doubt": result.dependence or "the audit has been given no scores",
        "notes": list(result.notes),
    }


def _describe_run(report: RunReport) -> dict[str, Any]:
    return {
        "steps": report.steps,
        "canaries": report.settings["canaries"],
        "method": report.settings["method"]["name"],
        "score": report.settings["score"],
        "passive": report.settings["passive"],
        "accounted": [list(entry) for entry in report.history],
        "budget": report.budget,
        "looks": list(report.looks),
        "one_step_pairs": report.one_step_pairs,
        "timeline": list(report.timeline),
    }


def _describe_outcome(report: RunReport) -> dict[str, Any]:
    if report.whole_run:
        scores = _describe_scores(report.whole_run)
    else:
        scores = _no_scores()
        scores |= {key: report.settings.get(key) for key in ("claim", "method", "seed")}
    return scores | {
        "samples_used": report.samples_used,
        "significance": report.significance,
        "findings": [finding.to_dict() for finding in report.findings],
        "accepted": [f.to_dict() | {"reason": reason} for f, reason in report.accepted],
        "doubt": report.doubt if report.inconclusive else None,
        "gaps": [gap.to_dict() for gap in report.gaps],
        "warnings": [*report.warnings, *scores["warnings"]],
        "coverage": [entry.to_dict() for entry in report.coverage],
        "unseen": list(report.unseen),
        "unseen_kinds": [kind_of(entry) for entry in report.unseen],
        "notes": list(report.notes),
        "not_tested": list(report.not_tested),
        "run": _describe_run(report) if report.settings else None,
        "taken_on_trust": untested_topics(report.coverage) if report.settings else [],
        "claim_source": report.promise.source if report.claim else scores.get("claim_source"),
        "ledger": describe_ledger(report),
        "neighbours": report.promise.neighbours,
        "unit": "user" if report.promise.owners is not None else "record",
        "epsilon_as_run": report.epsilon_as_run,
        "as_run": report.as_run and dataclasses.asdict(report.as_run),
        "seeded_noise": report.seeded_noise,
    }


def describe(
    result: AuditResult | RunReport, beside: Sequence[RunReport | View] = ()
) -> dict[str, Any]:
    """Everything that a report says of ``result``. docs/formats.md lists the keys."""
    views = attackers.views_of([result, *beside])
    if isinstance(result, RunReport):
        scores = result.whole_run
        body = _describe_outcome(result)
    elif not result.samples_available:
        scores = None
        body = _describe_untested(result)
    else:
        scores = result
        body = _describe_scores(result)
    if not isinstance(result, RunReport):
        body |= {"run": None}
        body |= {key: [] for key in ("findings", "coverage", "unseen", "not_tested")}
    if isinstance(result, RunReport) and result.records:
        body["records"] = describe_records(result.records)
    body |= attackers.describe_views(views, scores)
    audited = audited_by(result)
    body["audited"] = audited and dataclasses.asdict(audited)
    is_clear = not (result.violated or body.get("accepted"))
    if is_clear and not result.inconclusive and scores and scores.claim:
        warnings, notes = bounds_text.beyond_the_claim(body)
        body["warnings"] += warnings
        body["notes"] += notes
    claim = scores.claim if scores else None
    if isinstance(result, RunReport):
        body |= _describe_promise(result)
        claim = result.claim or claim
    if is_clear:
        body["warnings"] += attackers.unheeded_rejections(body["views"])
    body |= {
        "verdict": result.verdict,
        "note_kinds": [kind_of(note) for note in body["notes"]],
        "warning_kinds": [kind_of(warning) for warning in body["warnings"]],
    }
    return {
        "format_version": FORMAT_VERSION,
        "verdict": result.verdict,
        "summary": wording.verdict_sentence(body),
        **body,
        "one_person": one_person.describe_shares(body, scores, claim),
        "assumptions": wording.assumptions(body),
        "versions": _versions(),
    }
