"""Side by side: what is promised, what each attacker gets, and how independent its scores are."""

from collections.abc import Iterable
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.report.wording import percent
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import SEES, View
from fdp_torch.sequential.result import AuditResult

_INDEPENDENCE = {
    "exact": "exact in a correct run, where each score rests on noise of its own",
    "approximate": "approximate, because the canaries share one model with each other and the data",
    "assumed": "assumed, because nothing is known of how they were made",
}
# The key, label and format of each row of the table.
_ROWS = (
    ("mu", "μ, as Gaussian DP", "{:.3f}"),
    ("tightness", "Share of the promised μ", "{:.0%}"),
    ("epsilon_as_dp_sgd", "ε as DP-SGD", "{:.2f}"),
    ("epsilon", "ε, for any shape", "{:.2f}"),
    ("one_run_mu", "One-run μ", "{:.3f}"),
    ("one_run_epsilon", "One-run ε", "{:.2f}"),
    ("independence", "Independence", "{}"),
)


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
    """A report's ``views``, and the ``independence`` of the ``scores`` that it is about."""
    described = []
    for view in views:
        result, bounds = view.result, {bound.name: bound.value for bound in view.result.bounds}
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
            }
        )
    own = next((view.independence for view in views if view.result is scores), "assumed")
    return {"views": described, "independence": own}


def unheeded_rejections(views: list[dict[str, Any]]) -> list[str]:
    """Warnings for the audits beside a verdict that reject a claim which the verdict does not."""
    return [
        f"The verdict does not rest on {SEES[view['sees']]}, but that audit rejects the claim, "
        f"with a chance of {percent(view['significance'])} of doing so wrongly."
        for view in views
        if view["violated"]
    ]


def side_by_side(report: dict[str, Any]) -> list[list[str]]:
    """A table with its heading row, if more than one attacker was audited."""
    views, claim = report["views"], report["claim"]
    if len(views) < 2:
        return []
    columns = {SEES[view["sees"]].removeprefix("the ").capitalize(): view for view in views}
    if claim:
        promised = dict.fromkeys(("mu", "one_run_mu"), claim["central_mu"])
        promised |= dict.fromkeys(("epsilon", "one_run_epsilon"), report["claimed_epsilon"])
        if report["as_dp_sgd"]:
            promised["epsilon_as_dp_sgd"] = report["claimed_epsilon"]
        columns = {"Promised": promised} | columns
    table = [["The attacker sees", *columns]]
    for key, label, form in _ROWS:
        values = [column.get(key) for column in columns.values()]
        cells = [
            "" if value is None else form.format(value).replace("inf", "∞") for value in values
        ]
        table += [[label, *cells]] if any(cells) else []
    return table


def independence(report: dict[str, Any]) -> str:
    return f"The scores' independence is {_INDEPENDENCE[report['independence']]}."


def independence_sentence(report: dict[str, Any]) -> str:
    """How far the sequential tests' assumption holds, and the bounds that do without it."""
    bounds = {bound["name"]: bound["value"] for bound in report["bounds"]}
    mu, epsilon = bounds["mahloujifar_mu"], bounds["steinke_epsilon"]
    bounds_without = f"The one-run bounds do without it: μ ≥ {mu:.3f} and ε ≥ {epsilon:.2f}."
    return f"{independence(report)} {bounds_without}"


def table_lines(table: list[list[str]]) -> list[str]:
    """A table for the terminal, with its labels on the left."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(["", label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for label, *cells in table
    ]
