"""A stored training or audit as a `Run`."""

from typing import Any

from fdp_torch.report.metrics import Report, audited_in, metrics_of, tested_claim
from fdp_torch.runtime.rounding import round_down, round_up
from fdp_torch.sequential.audited import Audited
from fdp_torch.storage.run_state import RunState, overrides_in
from fdp_torch.sweep_report.runs import DATA_CONTENTS, Run, Value, is_number
from fdp_torch.sweep_report.settings import plain_overrides, plain_settings

# What fdp-train says of its result in a report's details.
_RESULTS = ("test_accuracy", "noise_multiplier", "sample_rate", "planned_steps", "parameters")


def _results(report: Report) -> dict[str, Value]:
    details = report.get("details", {})
    return plain_settings({key: details[key] for key in _RESULTS if key in details})


def _what_was_found(report: Report) -> str | None:
    if report["verdict"] == "violation":
        messages = [finding["message"] for finding in report["findings"]]
        return str(messages[0] if messages else report["summary"])
    if report["verdict"] == "inconclusive" and report["claim"]:
        return str(report.get("doubt") or report["summary"])
    return None if report["bounds"] else str(report["summary"])


def _settings_in(report: Report) -> dict[str, Any]:
    """For a report that has no run.json: what its writer listed, and what the audit tested."""
    details = report.get("details", {})
    settings = {key: details[key] for key in details if key != "test_accuracy"}
    command = report.get("command") or ""
    if command.startswith("fdp-watch"):
        settings["command"] = command
    if claim := tested_claim(report):
        settings["claim.label"] = claim["label"]
    tested = {
        "method.name": report["run"]["method"] if report["run"] else _method_of(report),
        "significance": report["significance"],
        "delta": report.get("delta"),
        # A report's own seed shuffles its scores, and says nothing of the training.
        "seed": report.get("seed") if command.startswith("fdp-audit") else None,
    }
    return settings | {key: value for key, value in tested.items() if key not in settings}


def _method_of(report: Report) -> str | None:
    return report["method"] and report["method"]["name"]


def _settings_of(state: RunState) -> dict[str, Value]:
    settings = plain_settings(state.settings)
    if "data.sha256" in settings:
        settings[DATA_CONTENTS] = settings.pop("data.sha256")
    if "claim.delta" in settings and settings.get("claim.epsilon") is None:
        # Alone it does nothing, and its default differs between releases.
        settings["claim.delta"] = None
    return settings


def _audited(report: Report) -> Audited | None:
    audited = audited_in(report)
    if audited and not all(map(is_number, (audited.epsilon, audited.delta, audited.confidence))):
        raise TypeError("the bound is no number")
    return audited


def finished_run(folder: str, report: Report, state: RunState | None) -> Run:
    """``state`` is None for a report that fdp-train did not write."""
    overrides = plain_overrides(overrides_in(report.get("command")))
    if state and state.settings:
        settings = _settings_of(state)
    else:
        settings = plain_settings(_settings_in(report)) | overrides
    return Run(
        folder,
        "finished",
        note=_what_was_found(report),
        overrides=overrides,
        settings=settings,
        options=plain_settings({"data": state.data} if state else {}),
        metrics=metrics_of(report) | _results(report),
        audited=_audited(report),
    )


def _how_far(state: RunState) -> str:
    if state.step is None or state.steps is None:
        return "it has written no report"
    facts = [f"its last checkpoint is of step {state.step:,} of {state.steps:,}"]
    if state.epsilon is not None:
        facts.append(f"ε = {round_up(state.epsilon)} is spent")
    if state.audited_epsilon is not None:
        shown = round_down(state.audited_epsilon)
        facts.append(f"the audit has shown ε ≥ {shown} so far (95%, as DP-SGD)")
    return "; ".join(facts)


def unfinished_run(folder: str, state: RunState) -> Run:
    """A training that goes on, was killed or has failed. A finding counts before it ends."""
    return Run(
        folder,
        state.state,
        note="; ".join(filter(None, [state.finding, state.cause or _how_far(state)])),
        overrides=plain_overrides(state.overrides),
        settings=_settings_of(state),
        options=plain_settings({"data": state.data}),
        metrics={
            "verdict": "violation" if state.finding else None,
            "steps": state.step,
            "planned_steps": state.steps,
        },
    )
