"""A report as one self-contained HTML page."""

import base64
import functools
from collections.abc import Iterator
from typing import Any

import jinja2

from fdp_torch.report import (
    answers,
    attackers,
    bounds_text,
    figures,
    ledger,
    one_person,
    terminal,
    wording,
)
from fdp_torch.report.details import as_details
from fdp_torch.report.metrics import VIRTUAL_CANARIES, Report
from fdp_torch.results.kinds import STATISTICAL_CHECKS
from fdp_torch.runtime.rounding import round_down

_MOST_PHASES = 3
_SCORES = {VIRTUAL_CANARIES: "virtual canaries"}
# fdp-train's details hold Opacus's looser bound on the ε that heads the page.
_SHOWN_ELSEWHERE = ("accountant_epsilon",)


def _number(value: Any) -> Any:
    return f"{value:.4g}" if isinstance(value, float) else value


def _sentence(text: str) -> str:
    """With a capital, unless it begins with a symbol or with a name from the user's code."""
    first = text.split(" ")[0].replace("'", "").replace("-", "")
    return text[0].upper() + text[1:] if first.isascii() and first.isalpha() else text


def _subject(report: Report) -> Iterator[tuple[str, str]]:
    run = report["run"]
    as_run = report.get("as_run")
    if as_run:
        yield "The run", as_run["run"]
    # What the loop has stated stands beside the measurement only where it may differ.
    if run and run["accounted"] and not ledger.table(report) and (not as_run or report["findings"]):
        phases = [f"{n:,} steps at a rate of {q:.3g}, σ = {s:.3g}" for s, q, n in run["accounted"]]
        if len(phases) > _MOST_PHASES:
            phases[_MOST_PHASES:] = [f"and {len(phases) - _MOST_PHASES} more"]
        yield "As accounted", "; ".join(phases)
    if run:
        yield "Watched", "passively" if run["passive"] else "with canaries added to the model"
    if scores := report.get("scores"):
        label = "Canaries" if report["sees"] and "records" not in report else "Scores"
        kind = f", scored by {_SCORES.get(run['score'], run['score'])}" if run else ""
        yield label, f"{scores['in']:,} members and {scores['out']:,} others{kind}"


def _checks_by_share(report: Report) -> dict[float, list[str]]:
    titles: dict[float, list[str]] = {}
    for part, share in (report.get("run") or {}).get("budget", {}).items():
        if part in STATISTICAL_CHECKS:
            titles.setdefault(share, []).append(wording.PARTS[part])
    return titles


@functools.cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fdp_torch.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        percent=wording.percent,
        confidence=wording.confidence,
        round_down=round_down,
        number=_number,
        sentence=_sentence,
    )
    return environment.get_template(name)


def _pictures(report: Report) -> Iterator[tuple[str, str, str]]:
    """Each figure's title, caption and SVG in base 64. With scores, the first is the main one."""
    for title, caption, drawing in figures.drawings(report):
        yield title, caption, _encoded(drawing, report)


def _encoded(drawing: figures.Drawing, report: Report) -> str:
    return base64.b64encode(figures.render(drawing, report, "svg")).decode()


def _roc_picture(report: Report) -> tuple[str, str, str] | None:
    if "records" not in report:
        return None
    caption = "The left edge shows the members that are found with no false accusation."
    return "ROC curve, on log scales", caption, _encoded(figures.draw_roc, report)


def as_notebook_cell(report: Report) -> str:
    """The terminal's lines beside the main figure. Its styles reach nothing else on the page."""
    return _template("notebook.html").render(
        verdict=report["verdict"],
        lines=terminal.as_text(report).splitlines(),
        details=as_details(report),
        picture=_roc_picture(report) or (next(_pictures(report)) if "plots" in report else None),
    )


def as_html(report: Report) -> str:
    """The page for a document of `report.document.describe`."""
    pictures = list(_pictures(report))
    main_picture = pictures.pop(0) if "plots" in report else None
    details = report.get("details", {})
    ledger_rows = ledger.table(report)
    side_by_side = attackers.side_by_side(report)
    further_bounds = bounds_text.further_bounds(report)
    if side_by_side:
        further_bounds = [each for each in further_bounds if each["name"] not in attackers.COMPARED]
    return _template("page.html").render(
        report,
        main_picture=main_picture,
        pictures=pictures,
        roc_picture=_roc_picture(report),
        details={key: value for key, value in details.items() if key not in _SHOWN_ELSEWHERE},
        verdict_sentence=wording.short_verdict(report),
        further_doubts=wording.further_doubts(report),
        cautions=answers.cautions(report),
        other_notes=[note for note, kind in answers.other_notes(report) if kind != "attack"],
        untested_line=terminal.untested_line(report),
        who_may_see=answers.who_may_see(report),
        promise_word=answers.promise_word(report),
        promise=answers.promise(report),
        total_sentence=ledger.total_sentence(report),
        ledger_headings=ledger.HEADINGS,
        ledger_rows=ledger_rows,
        data_sentence=ledger_rows and ledger.data_sentence(report),
        at_step=functools.partial(wording.at_step, report),
        as_run_sentence=wording.as_run_sentence(report, "the run that is described below"),
        audited_sentence=bounds_text.audited_sentence(report),
        one_person_sentences=one_person.sentences(report),
        next_step=answers.next_step(report),
        entry=answers.entry,
        subject=list(_subject(report)),
        test_sentence=wording.test_sentence(report),
        classifiers_sentence=wording.classifiers_sentence(report),
        evidence_sentence=wording.evidence_sentence(report),
        whole_run_lead=wording.whole_run_lead(report),
        independence_sentence=report["bounds"] and attackers.independence(report),
        side_by_side=side_by_side,
        comparison_caption=side_by_side and attackers.comparison_caption(report),
        further_bounds=further_bounds,
        tightness_clause=report["bounds"] and bounds_text.tightness_clause(report),
        symbols=bounds_text.SYMBOLS,
        interval=wording.interval,
        parts=wording.PARTS,
        direct_checks=STATISTICAL_CHECKS,
        checks_by_share=_checks_by_share(report),
        method_name=report["method"] and wording.METHODS[report["method"]["name"]],
    )
