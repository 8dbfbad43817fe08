"""The ledger in a report: as plain values for report.json, and as a short table made from those.

Alike releases form one group. A release's *place* is its index in the ledger, from 0, and sets of
places are written as ranges, such as "0-99,200". Only counts and parameters are kept.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from fdp_torch.accounting.ledger import Release, unsettled
from fdp_torch.report.metrics import Report
from fdp_torch.results.releases import most_added_up
from fdp_torch.results.run_report import RunReport
from fdp_torch.runtime.rounding import round_up

Group = dict[str, Any]

HEADINGS = ("Releases", "What", "Records", "Steps", "Batches", "Rate", "σ", "Known")
# A longer table joins the groups that differ only in their numbers, and is then cut.
_MOST_ROWS = 8


def as_ranges(numbers: Iterable[int]) -> str:
    """A set of whole numbers in short.

    >>> as_ranges([7, 0, 1, 2])
    '0-2,7'
    """
    ranges = []
    for _, run in itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]):
        first, *rest = (number for _, number in run)
        ranges.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ",".join(ranges)


def describe_ledger(report: RunReport) -> dict[str, Any] | None:
    """The key ``ledger`` of report.json; None if no release was measured."""
    releases = report.evidence.releases
    if not releases:
        return None
    data_sets = dict.fromkeys(each.data for each in releases)
    numbers = {data: at for at, data in enumerate(data_sets)}
    alike: dict[str, tuple[Group, list[int]]] = {}
    for place, release in enumerate(releases):
        facts = _facts(release)
        alike.setdefault(repr(facts), (facts, []))[1].append(place)
    # All clients of a round continue the same releases.
    continued = {after: as_ranges(after) for after in {each.after for each in releases}}
    return {
        "releases": len(releases),
        "most_for_one_record": most_added_up(releases),
        "epsilon_of_all_outputs": report.epsilon_of_all_outputs,
        "groups": [
            facts | {"count": len(places), "places": as_ranges(places)}
            for facts, places in alike.values()
        ],
        "data": [numbers[release.data] for release in releases],
        "after": [continued[release.after] for release in releases],
        "ends_in": [as_ranges(release.ends_in) for release in releases],
        "unsettled": unsettled(releases),
        "overlaps": _overlaps(list(data_sets)),
    }


def _facts(release: Release) -> Group:
    measured = release.measured
    run = measured.run
    is_stated = release.basis == "stated"
    return {
        "name": release.name,
        "records": release.records or None,
        "steps": run.steps,
        "history": [list(row) for row in run.history],
        "sampler": str(run.sampler),
        "sensitivity": run.sensitivity,
        "is_noise_correlated": run.correlated_noise is not None,
        "parts": [asdict(part) for part in measured.parts],
        "steps_known": "stated" if is_stated else "measured",
        "noise_known": "stated" if is_stated or measured.is_noise_presumed else "measured",
        "batches_known": "stated" if is_stated or run.sampler.is_presumed else "measured",
        "overlap_known": "unknown" if release.may_overlap else "measured",
    }


def _overlaps(data_sets: Sequence[frozenset[int]]) -> list[str]:
    """For each data set, the others with which it shares a record."""
    holders: dict[int, set[int]] = {}
    for number, data in enumerate(data_sets):
        for part in data:
            holders.setdefault(part, set()).add(number)
    return [
        as_ranges(set().union(*(holders[part] for part in data)) - {number})
        for number, data in enumerate(data_sets)
    ]


def watched_releases(report: Report) -> int:
    groups = (report.get("ledger") or {}).get("groups", ())
    return sum(group["count"] for group in groups if group["steps_known"] == "measured")


def release_named(report: Report, place: int | None) -> str:
    """Such as "the 2nd of 5 releases", to follow a step's number; empty if there is only one."""
    if place is None or watched_releases(report) <= 1:
        return ""
    number = place + 1
    is_teen = 11 <= number % 100 <= 13
    ending = "th" if is_teen else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"the {number:,}{ending} of {report['ledger']['releases']:,} releases"


def total_sentence(report: Report) -> str | None:
    """The ε of all folds or trials together, which is a fact and no part of the verdict."""
    ledger = report.get("ledger")
    if not ledger or ledger["epsilon_of_all_outputs"] is None:
        return None
    epsilon = ledger["epsilon_of_all_outputs"]
    amount = f"ε ≤ {round_up(epsilon)}" if epsilon < math.inf else "no ε that can be shown"
    return (
        f"Each model is judged by itself. All of them together have {amount}, as may one that has "
        "learnt from the others' outputs, which is not tested."
    )


def data_sentence(report: Report) -> str:
    """Which records the releases share, for the head of the table."""
    ledger = report["ledger"]
    count = len(ledger["overlaps"])
    sentences = []
    if count == 1:
        sentences.append("The releases are of one data set.")
    elif any(group["overlap_known"] == "unknown" for group in ledger["groups"]):
        sentences.append(f"The releases are of {count:,} data sets, whose overlap is unknown.")
    else:
        shared = "overlap" if any(ledger["overlaps"]) else "share no record"
        sentences.append(f"The releases are of {count:,} data sets that {shared}.")
    most = ledger["most_for_one_record"]
    if ledger["unsettled"]:
        sentences.append(f"Up to {most:,} may add up for one record, but {ledger['unsettled']}.")
    elif most > 1:
        sentences.append(f"Up to {most:,} add up for one record in one model.")
    elif ledger["releases"] > 1:
        # Rounds on batches that are not drawn step by step are measured as one release.
        sentences.append("A record is in one release of a model, which holds all of its rounds.")
    return " ".join(sentences)


def table(report: Report) -> list[tuple[str, ...]]:
    """The rows under `HEADINGS`. There are none if the ε as run already says all."""
    ledger = report.get("ledger")
    if not ledger or (ledger["releases"] == 1 and not ledger["groups"][0]["parts"]):
        return []
    joined = [[group] for group in ledger["groups"]]
    if len(joined) > _MOST_ROWS:
        by_kind: dict[tuple[object, ...], list[Group]] = {}
        for group in ledger["groups"]:
            has_noise = all(sigma for sigma, _, _ in group["history"])
            kind = (group["name"], group["sampler"], _known(group), has_noise, len(group["parts"]))
            by_kind.setdefault(kind, []).append(group)
        joined = list(by_kind.values())
    rows = [row for groups in joined[:_MOST_ROWS] for row in _rows(groups)]
    if rest := sum(group["count"] for groups in joined[_MOST_ROWS:] for group in groups):
        rows.append((f"{rest:,}", "others, in report.json", "", "", "", "", "", ""))
    return rows


def _rows(groups: Sequence[Group]) -> list[tuple[str, ...]]:
    """One row, and one for each part of such a release, such as a count beside the gradient."""
    first = groups[0]
    history = [row for group in groups for row in group["history"]]
    sigmas = _span([sigma for sigma, _, _ in history], ".3g")
    name = "steps from before" if first["steps_known"] == "stated" else first["name"]
    rows: list[tuple[str, ...]] = [
        (
            f"{sum(group['count'] for group in groups):,}",
            name or "the training",
            _span([group["records"] for group in groups if group["records"]], ","),
            _span([group["steps"] for group in groups], ","),
            first["sampler"],
            _span([rate for _, rate, _ in history], ".3g"),
            "correlated" if first["is_noise_correlated"] else sigmas,
            _known(first),
        )
    ]
    for parts in zip(*(group["parts"] for group in groups), strict=True):
        sigmas = _span([part["noise_multiplier"] for part in parts], ".3g")
        known = "measured" if all(part["is_measured"] for part in parts) else "stated"
        rows.append(("", f"part: {parts[0]['name']}", "", "", "", "", sigmas, known))
    return rows


def _known(group: Group) -> str:
    if group["steps_known"] == "stated":
        return "stated"
    stated = [fact for fact in ("noise", "batches") if group[f"{fact}_known"] == "stated"]
    return f"{' and '.join(stated)} as stated" if stated else "measured"


def _span(values: Sequence[float], form: str) -> str:
    if not values:
        return "unknown"
    ends = dict.fromkeys(format(value, form) for value in (min(values), max(values)))
    return " to ".join(ends)


def table_lines(report: Report) -> list[str]:
    """The `table` as text, under its `data_sentence`."""
    rows = table(report)
    if not rows:
        return []
    rows = [HEADINGS, *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [f"Ledger: {data_sentence(report)}", *(f"  {line}" for line in lines)]
