"""Side by side: what each attacker gets, and how independent its scores are."""

from collections.abc import Iterable
from typing import Any

from fdp_torch.bounds.fixed_sample import CONFIDENCE
from fdp_torch.claims import GaussianDP
from fdp_torch.errors import InputError
from fdp_torch.report.metrics import Report
from fdp_torch.report.wording import confidence, percent
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import SEES, View
from fdp_torch.runtime.console import aligned
from fdp_torch.runtime.rounding import round_down
from fdp_torch.sequential.audited import ANY_SHAPE, AS_DP_SGD, ONE_RUN
from fdp_torch.sequential.result import AuditResult

_INDEPENDENCE = {
    "exact": "exact in a correct run, where each score rests on noise of its own",
    "approximate": "approximate, because all the scores come from one model",
    "assumed": "assumed, because nothing is known of how they were made",
}
# The rows of the comparison: a view's key, the name of that bound in a report, and its label.
_ROWS = (
    ("mu", "mu_lower", "μ, as Gaussian DP"),
    ("epsilon_as_dp_sgd", AS_DP_SGD, "ε as DP-SGD"),
    ("epsilon", ANY_SHAPE, "ε, for any shape"),
    ("one_run_epsilon", ONE_RUN, "One-run ε (Steinke et al.)"),
    ("one_run_mu", "mahloujifar_mu", "One-run μ (Mahloujifar et al.)"),
    ("one_run_epsilon_if_gaussian", "mahloujifar_epsilon", "That μ as ε, if the curve is Gaussian"),
)
COMPARED = frozenset(name for _, name, _ in _ROWS)


def views_of(audits: Iterable[AuditResult | RunReport | View]) -> list[View]:
    """The attackers of these audits of one run, the best informed first."""
    found: list[View] = []
    for audit in audits:
        if isinstance(audit, RunReport | View):
            found += [audit] if isinstance(audit, View) else audit.views
        elif not isinstance(audit, AuditResult):
            raise InputError(f"a report is made of an audit's result, not {type(audit).__name__}")
    if len({view.sees for view in found}) < len(found):
        raise InputError("the audits in one report must be of different attackers")
    return sorted(found, key=lambda view: list(SEES).index(view.sees))


def describe_views(views: list[View], scores: AuditResult | None) -> dict[str, Any]:
    """A report's ``views``, and what is known of how its own ``scores`` were made."""
    described = []
    for view in views:
        result = view.result
        bounds = {bound.name: bound.value for bound in view.result.bounds}
        one_run_curve = GaussianDP(bounds["mahloujifar_mu"])
        described.append(
            {
                "sees": view.sees,
                "independence": view.independence,
                "violated": result.violated,
                "significance": result.significance,
                "pairs": result.samples_available,
                "mu": result.mu_lower,
                "tightness": result.tightness,
                "epsilon_as_dp_sgd": result.as_dp_sgd and result.as_dp_sgd.epsilon,
                "epsilon": result.epsilon_lower,
                "one_run_mu": bounds["mahloujifar_mu"],
                "one_run_epsilon": bounds["steinke_epsilon"],
                "one_run_epsilon_if_gaussian": one_run_curve.epsilon_at(result.delta),
            }
        )
    own = next((view for view in views if view.result is scores), None)
    if own is not None:
        return {
            "views": described,
            "sees": own.sees,
            "independence": own.independence,
            "membership": "assumed" if own.sees == "real_records" else "drawn",
        }
    membership = scores.membership if scores else "drawn"
    return {"views": described, "sees": None, "independence": "assumed", "membership": membership}


def unheeded_rejections(views: list[dict[str, Any]]) -> list[str]:
    """Warnings for the audits beside a verdict that reject a claim which the verdict does not."""
    return [
        f"The verdict does not rest on {SEES[view['sees']]}, but that audit rejects the claim, "
        f"with a chance of {percent(view['significance'])} of doing so wrongly."
        for view in views
        if view["violated"]
    ]


def side_by_side(report: Report) -> list[list[str]]:
    """A table of lower bounds with its heading row, if more than one attacker was audited."""
    views = report["views"]
    if len(views) < 2 or not report["bounds"]:
        return []
    titles = [SEES[view["sees"]].removeprefix("the ").capitalize() for view in views]
    table = [["The attacker sees", *titles]]
    for key, name, label in _ROWS:
        cells = [_cell(report, view, key, name) for view in views]
        if any(cells):
            table.append([label, *cells])
    table.append(["Independence", *(view["independence"] for view in views)])
    return table


def _cell(report: Report, view: dict[str, Any], key: str, name: str) -> str:
    if view["sees"] == report["sees"] and name == report["audited"]["bound"]:
        # It would repeat, or at the level of the test be a second value for the audited ε.
        return "audited above"
    return "" if view[key] is None else round_down(view[key])


def comparison_caption(report: Report) -> str:
    level = confidence(1 - max(view["significance"] for view in report["views"]))
    return (
        f"Lower bounds, with ε at δ = {report['delta']:g}. The one-run bounds have "
        f"{confidence(CONFIDENCE)} confidence each, and assume that membership was random. The "
        f"others have {level} or more, and also assume that the scores are independent."
    )


def comparison_lines(report: Report) -> list[str]:
    """`side_by_side` as text, under its caption."""
    table = side_by_side(report)
    if not table:
        return []
    return [comparison_caption(report), *(f"  {line}" for line in aligned(table))]


def independence(report: Report) -> str:
    return f"The scores' independence is {_INDEPENDENCE[report['independence']]}."
