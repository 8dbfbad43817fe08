"""A stored study as one `Run` for each of its claims."""

from pathlib import Path
from typing import Any

from fdp_torch.storage.run_state import overrides_in
from fdp_torch.studies.outcomes import STATISTICS
from fdp_torch.studies.shards import Sharding
from fdp_torch.sweep_report.runs import Run, Value, is_number
from fdp_torch.sweep_report.settings import plain_overrides, plain_settings

_SETTINGS = ("mechanism", "method", "significance", "trials", "max_pairs", "seed", "device")


def _settings(study: dict[str, Any], claim: dict[str, Any]) -> dict[str, Value]:
    # The label comes last, so that a number is taken where one tells the claims apart.
    parameters = {key: claim[key] for key in claim if key not in (*STATISTICS, "label")}
    settings = {key: study[key] for key in _SETTINGS}
    return plain_settings(settings | {"claim": parameters | {"label": claim["label"]}})


def _metrics(summary: dict[str, Any], claim: dict[str, Any]) -> dict[str, Value]:
    """What `StudyResult.metrics` gave."""
    figures = {key: claim[key] for key in STATISTICS}
    low, high = figures.pop("rejection_interval")
    if summary["trials"] < 1 or not all(map(is_number, figures.values())):
        raise ValueError("a figure is missing")
    return {
        "claim": str(claim["label"]),
        "trials": int(summary["trials"]),
        "max_pairs": int(summary["max_pairs"]),
        "significance": float(summary["significance"]),
        **figures,
        "rejection_rate_low": float(low),
        "rejection_rate_high": float(high),
    }


def finished_study(folder: str, summary: dict[str, Any]) -> list[Run]:
    """From the content of its summary.json."""
    overrides = plain_overrides(overrides_in(summary.get("command")))
    return [
        Run(
            folder,
            "finished",
            is_study=True,
            note=" ".join(summary["warnings"]) or None,
            overrides=overrides,
            settings=_settings(summary, claim),
            metrics=_metrics(summary, claim),
        )
        for claim in summary["claims"]
    ]


def sharded_studies(directory: Path, folder: str) -> list[Run]:
    """The studies that have shards in ``directory``, as they stand until they are merged."""
    runs = []
    for sharding in Sharding.found_in(directory):
        present = sharding.present()
        if (study := sharding.begun_with) is None:
            damaged = sharding.path(present[0]).name if present else sharding.digest
            runs.append(
                Run(folder, "failed", is_study=True, note=f"the shard {damaged} is damaged")
            )
            continue
        note = f"{len(present)} of its {sharding.count} shards are there, and are not merged"
        runs += [
            Run(folder, "unfinished", is_study=True, note=note, settings=_settings(study, claim))
            for claim in study["claims"]
        ]
    return runs
